"""What all sets share."""

from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.checks import indicator_of_zero


class ConvexSet(Prox):
    """The indicator of a closed convex set. A subclass defines `_project`; λ plays no part."""

    is_set = True

    def _project(self, beta: Tensor) -> Tensor:
        raise NotImplementedError

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        theta = self._project(beta)
        # A λ that is being learned gets a gradient of zero rather than none.
        return theta + 0 * lam if lam.requires_grad else theta

    def _penalty(self, z: Tensor) -> Tensor:
        return indicator_of_zero(z - self._project(z), z, self.event_dim)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta

    def _limit(self, beta: Tensor) -> Tensor:
        return self._project(beta)
