"""The elastic net."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.checks import indicator_of_zero, reject
from torchprox.operators.inputs import Numeric, checked_lam
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.direct.rows import by_kernel, is_filled
from torchprox.solvers.threshold import kept, nonzero, shrunk, soft_threshold


class ElasticNet(Prox):
    """Soft thresholding followed by ridge shrinkage.

        g(z) = ratio · ‖z‖₁ + (1 − ratio) · ½‖z‖²

    `support` marks the non-zero coordinates.

    Args:
        ratio: The share of the ℓ1 norm, from 0 to 1.
    """

    ratio: Tensor
    chaining = Chaining(needs=Feature.EACH_ENTRY, keeps=Feature.ORDER | Feature.SIGNS)

    def __init__(self, ratio: Numeric) -> None:
        super().__init__()
        self.register_argument("ratio", ratio)
        reject((self.ratio < 0) | (self.ratio > 1), self.ratio, "ratio must be between 0 and 1")

    def dead_zones(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        radii = self._per_entry(checked_lam(lam, beta) * self.ratio.to(beta), beta)
        return torch.arange(beta.shape[-1], device=beta.device), radii

    def _direct(self, beta: Tensor, lam: float, ratio: float) -> Tensor | None:
        if not 1e-6 < ratio <= 1:
            return None
        factor = 1 / (1 + lam * (1 - ratio))
        if not beta.requires_grad:
            return by_kernel("shrink", beta, lam * ratio, factor, is_entrywise=True)
        return shrunk(beta, lam * ratio).mul_(factor) if is_filled(beta) else None

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        ratio = self._per_entry(self.ratio, beta)
        return soft_threshold(beta, lam * ratio) / (1 + lam * (1 - ratio))

    def _penalty(self, z: Tensor) -> Tensor:
        ratio = self._per_entry(self.ratio, z)
        return (ratio * z.abs() + (1 - ratio) * z.square() / 2).sum(-1)

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        return kept(beta.abs(), lam * self._per_entry(self.ratio, beta))

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).sum(-1)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        ratio = self._per_entry(self.ratio, theta)
        return theta + lam * (ratio * theta.sign() + (1 - ratio) * theta)

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.zeros_like(beta)

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        ratio = self.ratio.to(z)
        excess = soft_threshold(z, ratio[..., None])
        return torch.where(ratio < 1, excess.square().sum(-1) / (2 * nonzero(1 - ratio)), indicator_of_zero(excess, z))

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return stage.parameter(self.ratio, 0, nonneg=True) * stage.cp.norm1(z) + stage.half_square(z, 1 - self.ratio)

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        excess, ratio = stage.cp.Variable(y.shape), self.ratio.to(scale)
        stage.require(stage.cp.abs(y - excess) <= stage.parameter(scale * ratio, 0))
        return stage.half_square(excess, torch.ones(()), over=scale * (1 - ratio))
