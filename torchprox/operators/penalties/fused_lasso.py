"""The fused lasso: piecewise constant sequences."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox.operators.checks import require_nonnegative
from torchprox.operators.inputs import Numeric, checked_lam
from torchprox.operators.iterative import MAX_ITERATIONS, Iterative
from torchprox.operators.traits import Chaining, Cost, Feature
from torchprox.solvers.exact.chain_tv import chain_tv
from torchprox.solvers.segments import consecutive_pairs, difference_transpose
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, absolute


class FusedLasso(Iterative):
    """Makes neighbours exactly equal, in time linear in the length.

        g(z) = Σ|z_{j+1} − z_j| + sparsity · ‖z‖₁

    `support` marks the n − 1 gaps at which θ jumps. `dimension` counts the segments, leaving out those
    that `sparsity` has set to zero.

    Args:
        sparsity: The weight of the ℓ1 term.
        solver: `"auto"` or `"exact"` (a CPU kernel, whatever the device), `"admm"` or `"cvxpylayers"`.
        max_iterations: The limit for the last two.
    """

    is_homogeneous = is_polyhedral = True
    chaining = Chaining(needs=Feature.ORDER)
    _exact_cost = Cost.LIGHT
    _always_prefers_exact = True
    sparsity: Tensor

    def __init__(self, sparsity: Numeric = 0, *, solver: str = "auto", max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__(solver, max_iterations)
        self.register_argument("sparsity", sparsity)
        require_nonnegative("sparsity", self.sparsity)

    def fused_pairs(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        return consecutive_pairs(beta), checked_lam(lam, beta)[..., None]

    def _exact(self, beta: Tensor, lam: Tensor) -> Tensor:
        return chain_tv(beta, lam, lam * self._per_entry(self.sparsity, beta))

    def _penalty(self, z: Tensor) -> Tensor:
        return z.diff().abs().sum(-1) + self.sparsity.to(z) * z.abs().sum(-1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._prox(beta, lam).diff().abs() > 0

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        theta = self._prox(beta, lam)
        starts = pad((theta.diff() != 0) | (lam == 0), (1, 0), value=True)
        return starts & ((theta != 0) | (lam * self._per_entry(self.sparsity, beta) == 0))

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).sum(-1)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        sparsity = self._per_entry(self.sparsity, theta)
        return theta + lam * (difference_transpose(theta.diff().sign()) + sparsity * theta.sign())

    def _limit(self, beta: Tensor) -> Tensor:
        mean = beta.mean(-1, keepdim=True).expand_as(beta)
        return torch.where(self._per_entry(self.sparsity, beta) > 0, 0.0, mean)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        size = beta.shape[-1]
        return [
            absolute(LinearMap.band((-1.0, 1.0), size, beta), lam),
            absolute(LinearMap.identity(size, beta), lam * self._per_entry(self.sparsity, beta)),
        ]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return theta.diff().abs() > tolerance
