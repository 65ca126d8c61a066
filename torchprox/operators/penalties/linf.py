"""The largest magnitude."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.threshold import clip_magnitudes, simplex_level


class LInf(Prox):
    """Clips the largest magnitudes to one common value.

        g(z) = maxⱼ |zⱼ|

    `support` marks the coordinates that stay below the largest magnitude.
    """

    is_homogeneous = is_polyhedral = True

    def _direct(self, beta: Tensor, lam: float) -> Tensor | None:
        return by_kernel("l1_ball", beta, lam, True, work=0.4)

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return clip_magnitudes(beta, lam)

    def _penalty(self, z: Tensor) -> Tensor:
        return z.abs().amax(-1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return beta.abs() < simplex_level(beta.abs(), lam)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        level = simplex_level(beta.abs(), lam)
        free = (beta.abs() < level).sum(-1) + (level[..., 0] > 0)
        return torch.where(lam[..., 0] == 0, beta.shape[-1], free)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        largest = theta.abs() == theta.abs().amax(-1, keepdim=True)
        return theta + lam * theta.sign() * largest / largest.sum(-1, keepdim=True)

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.zeros_like(beta)

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return stage.cp.norm_inf(z)

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        return stage.require(stage.cp.norm1(y) <= stage.parameter(scale, 0))
