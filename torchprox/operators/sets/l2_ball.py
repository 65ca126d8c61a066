"""The Euclidean ball."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.infinities import towards_infinity
from torchprox.operators.sets.ball import Ball
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.threshold import nonzero, safe_norm


class L2Ball(Ball):
    """Projects onto {z : ‖z‖₂ ≤ radius}.

    `support` is one flag: θ is strictly inside.

    Args:
        radius: The bound on the norm.
    """

    chaining = Chaining(keeps=Feature.ORDER | Feature.SIGNS | Feature.DIRECTION)

    def _direct(self, beta: Tensor, lam: float, radius: float) -> Tensor | None:
        return by_kernel("l2_ball", beta, radius) if radius >= 0 else None

    def _project(self, beta: Tensor) -> Tensor:
        norm, radius = safe_norm(beta), self._per_entry(self.radius, beta)
        return beta * torch.where(norm < radius, 1.0, radius / nonzero(norm))

    def _stand_in(self, beta: Tensor) -> Tensor:
        ray = towards_infinity(beta)
        size = ray.detach().abs().amax(-1, keepdim=True).nan_to_num(1.0, 1.0).clamp(min=1)
        return ray / size * (2 * self._per_entry(self.radius.detach(), beta) + 1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return safe_norm(beta)[..., 0] < self.radius.to(beta)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return (beta.shape[-1] - 1 + self._support(beta, lam)) * (self.radius.to(beta) > 0)

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        return self.radius.to(z) * safe_norm(z)[..., 0]

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return stage.require(stage.cp.norm(z) <= stage.parameter(self.radius, 0))

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return (safe_norm(theta) + tolerance)[..., 0] < self.radius.to(theta)

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        return stage.parameter(self.radius, 0, nonneg=True) * stage.cp.norm(y)
