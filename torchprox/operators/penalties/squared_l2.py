"""The ridge penalty."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.inputs import is_finite
from torchprox.operators.traits import Chaining


class SquaredL2(Prox):
    """Shrinks every coordinate by 1 / (1 + λ), and switches none off.

    g(z) = ½‖z‖²
    """

    chaining = Chaining(is_ridge=True)

    def _direct(self, beta: Tensor, lam: float) -> Tensor | None:
        return beta / (1 + lam) if beta.numel() and is_finite(beta) else None

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return beta / (1 + lam)

    def _penalty(self, z: Tensor) -> Tensor:
        return z.square().sum(-1) / 2

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return torch.full(beta.shape[:-1], beta.shape[-1], device=beta.device)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta * (1 + lam)

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.zeros_like(beta)

    _conjugate_prox = _prox
    _conjugate_penalty = _penalty

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return stage.half_square(z, torch.ones(()))

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        return stage.half_square(y, torch.ones(()), over=scale)
