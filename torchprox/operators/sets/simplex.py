"""Non-negative vectors with a fixed sum."""

import torch
from torch import Tensor

from torchprox.operators.checks import reject
from torchprox.operators.inputs import Numeric
from torchprox.operators.sets.convex_set import ConvexSet
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, bounded, equal
from torchprox.solvers.threshold import simplex_level


class Simplex(ConvexSet):
    """Projects onto {z : z ≥ 0, Σz = total}, which is also known as sparsemax.

    `support` marks the positive coordinates.

    Args:
        total: The sum.
    """

    total: Tensor

    def __init__(self, total: Numeric = 1) -> None:
        super().__init__()
        self.register_argument("total", total)
        reject(self.total < 0, self.total, "the set is empty: total must not be negative")

    def _direct(self, beta: Tensor, lam: float, total: float) -> Tensor | None:
        return by_kernel("simplex", beta, total, work=0.15) if total >= 0 else None

    def _project(self, beta: Tensor) -> Tensor:
        # The projection ignores a common shift, and a large one would swamp the total.
        beta = beta - beta.detach().amax(-1, keepdim=True)
        return (beta - simplex_level(beta, self._per_entry(self.total, beta))).relu()

    def _stand_in(self, beta: Tensor) -> Tensor:
        top = beta.detach().amax(-1, keepdim=True)
        is_lone = (beta == torch.inf).sum(-1, keepdim=True) == 1
        below_top = torch.where(is_lone & (beta == top), 0.0, beta - top)
        return below_top.clamp(min=-2 * self._per_entry(self.total.detach(), beta) - 1)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return ((self._project(beta) > 0).sum(-1) - 1).clamp(min=0)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        # Zeros go well below the level, where rounding in the sum cannot revive them.
        return torch.where(theta > 0, theta, -self._per_entry(self.total, theta) / theta.shape[-1])

    def _conjugate_prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return torch.minimum(beta, simplex_level(beta, lam * self._per_entry(self.total, beta)))

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        return self.total.to(z) * z.amax(-1)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        size = beta.shape[-1]
        return [
            bounded(LinearMap.identity(size, beta), low=beta.new_zeros(1)),
            equal(LinearMap.dense(beta.new_ones(1, size)), self._per_entry(self.total, beta)),
        ]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return theta > tolerance
