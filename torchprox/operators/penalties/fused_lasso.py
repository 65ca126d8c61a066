"""The fused lasso: piecewise constant sequences."""

import torch
from torch import Tensor

from torchprox.operators.base import Numeric, Prox
from torchprox.operators.checks import require_nonnegative
from torchprox.solvers.chain_tv import chain_tv
from torchprox.solvers.segments import difference_transpose
from torchprox.solvers.threshold import soft_threshold


class FusedLasso(Prox):
    """Makes neighbours exactly equal, in time linear in the length.

        g(z) = Σ|z_{j+1} − z_j| + sparsity · ‖z‖₁

    `support` marks the n − 1 gaps at which θ jumps. `dimension` counts the segments, leaving out those
    that `sparsity` has set to zero.

    Args:
        sparsity: The weight of the ℓ1 term.
    """

    _homogeneous = True
    sparsity: Tensor

    def __init__(self, sparsity: Numeric = 0) -> None:
        super().__init__()
        self.register_argument("sparsity", sparsity)
        require_nonnegative("sparsity", self.sparsity)

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return soft_threshold(chain_tv(beta, lam), lam * self._per_entry(self.sparsity, beta))

    def _penalty(self, z: Tensor) -> Tensor:
        return z.diff().abs().sum(-1) + self.sparsity.to(z) * z.abs().sum(-1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._prox(beta, lam).diff() != 0

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        theta = self._prox(beta, lam)
        free = (theta != 0) | (lam * self._per_entry(self.sparsity, beta) == 0)
        starts = (theta.diff() != 0) | (lam == 0)
        return (starts & free[..., 1:]).sum(-1) + free[..., 0]

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        sparsity = self._per_entry(self.sparsity, theta)
        return theta + lam * (difference_transpose(theta.diff().sign()) + sparsity * theta.sign())

    def _limit(self, beta: Tensor) -> Tensor:
        mean = beta.mean(-1, keepdim=True).expand_as(beta)
        return torch.where(self._per_entry(self.sparsity, beta) > 0, 0.0, mean)
