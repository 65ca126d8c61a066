"""The ℓ1 ball."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.infinities import towards_infinity
from torchprox.operators.sets.ball import Ball
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.threshold import clip_magnitudes, simplex_level


class L1Ball(Ball):
    """Projects onto {z : ‖z‖₁ ≤ radius}, which sets small coordinates of an outside point to zero.

    `support` marks the non-zero coordinates.

    Args:
        radius: The bound on the norm.
    """

    def _outside(self, beta: Tensor) -> Tensor:
        return beta.abs().sum(-1) > self.radius.to(beta)

    def _direct(self, beta: Tensor, lam: float, radius: float) -> Tensor | None:
        return by_kernel("l1_ball", beta, radius, False, work=0.4) if radius >= 0 else None

    def _project(self, beta: Tensor) -> Tensor:
        sizes = beta.abs() - beta.detach().abs().amax(-1, keepdim=True)
        shrunk = (sizes - simplex_level(sizes, self._per_entry(self.radius, beta))).relu()
        return torch.where(self._outside(beta)[..., None], beta.detach().sign() * shrunk, beta)

    def _stand_in(self, beta: Tensor) -> Tensor:
        vertex = towards_infinity(beta.detach()) * (2 * self._per_entry(self.radius.detach(), beta) + 1)
        return torch.where(beta.isinf().any(-1, keepdim=True), vertex, beta)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        face = ((self._project(beta) != 0).sum(-1) - 1).clamp(min=0)
        return torch.where(self._outside(beta), face, beta.shape[-1])

    def _conjugate_prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return clip_magnitudes(beta, lam * self._per_entry(self.radius, beta))

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        return self.radius.to(z) * z.abs().amax(-1)

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return stage.require(stage.cp.norm1(z) <= stage.parameter(self.radius, 0))

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return theta.abs() > tolerance

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        return stage.parameter(self.radius, 0, nonneg=True) * stage.cp.norm_inf(y)
