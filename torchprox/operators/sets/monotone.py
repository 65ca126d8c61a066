"""Non-decreasing sequences."""

from torch import Tensor

from torchprox.operators.sets.convex_set import ConvexSet
from torchprox.solvers.isotonic import isotonic


class Monotone(ConvexSet):
    """Projects onto {z : z₁ ≤ z₂ ≤ … ≤ zₙ}, which is isotonic regression.

    `support` marks the n − 1 gaps at which θ rises. The time is linear in n on the CPU; on other
    devices time and memory are quadratic, and nothing is read back to the host.
    """

    _homogeneous = True

    def _project(self, beta: Tensor) -> Tensor:
        return isotonic(beta)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return isotonic(beta).diff() > 0

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return 1 + self._support(beta, lam).sum(-1)
