"""The ℓ1 norm: exact zeros."""

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.checks import length_needed, require_nonnegative
from torchprox.operators.inputs import Numeric, checked_lam
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.direct.rows import by_kernel, is_filled
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, absolute
from torchprox.solvers.threshold import kept, shrunk, soft_threshold


class L1(Prox):
    """Soft thresholding, which sets small coordinates to zero.

        g(z) = Σ wⱼ|zⱼ|

    `support` marks the non-zero coordinates.

    Args:
        weights: The non-negative wⱼ, all one by default. A zero leaves its coordinate alone.
    """

    is_homogeneous = is_polyhedral = True
    chaining = Chaining(needs=Feature.SIGNS, keeps=Feature.ORDER | Feature.SIGNS)
    weights: Tensor

    def __init__(self, weights: Numeric | None = None) -> None:
        super().__init__()
        self.register_argument("weights", 1.0 if weights is None else weights, event_dim=None)
        require_nonnegative("weights", self.weights)

    def _check_event(self, shape: torch.Size) -> str | None:
        return length_needed(shape, weights=self.weights)

    def dead_zones(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        radii = self._per_entry(checked_lam(lam, beta), beta) * self.weights.to(beta)
        return torch.arange(beta.shape[-1], device=beta.device), radii

    def _direct(self, beta: Tensor, lam: float, weights: float | Tensor) -> Tensor | None:
        if not (isinstance(weights, float) and 1e-6 < weights < 1e6):
            return None
        if not beta.requires_grad:
            return by_kernel("shrink", beta, lam * weights, 1.0, is_entrywise=True)
        return shrunk(beta, lam * weights) if is_filled(beta) else None

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return soft_threshold(beta, lam * self.weights.to(beta))

    def _penalty(self, z: Tensor) -> Tensor:
        return (self.weights.to(z) * z.abs()).sum(-1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return beta.abs() > lam * self.weights.to(beta)

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        return kept(beta.abs(), lam * self.weights.to(beta))

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).sum(-1)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta + lam * self.weights.to(theta) * theta.sign()

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.where(self.weights.to(beta) > 0, 0.0, beta)

    def _conjugate_prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return beta.clamp(-self.weights.to(beta), self.weights.to(beta))

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return [absolute(LinearMap.identity(beta.shape[-1], beta), lam * self.weights.to(beta))]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return theta != 0
