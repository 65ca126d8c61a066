"""The sorted ℓ1 norm (SLOPE): zeros, and clusters of equal magnitude."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox.operators.base import Prox
from torchprox.operators.checks import reject, require_nonnegative
from torchprox.operators.inputs import Numeric
from torchprox.solvers.direct.rows import by_kernel, magnitude_order
from torchprox.solvers.exact.isotonic import isotonic
from torchprox.solvers.segments import segment_mean


class SortedL1(Prox):
    """Thresholds larger coordinates more, which gives zeros and ties in magnitude.

        g(z) = Σ wⱼ|z|₍ⱼ₎,  where |z|₍₁₎ ≥ |z|₍₂₎ ≥ …

    `support` marks the non-zero coordinates, and `dimension` counts their distinct magnitudes.

    Args:
        weights: One non-negative weight a coordinate, from the largest to the smallest.
    """

    is_homogeneous = is_polyhedral = True
    weights: Tensor

    def __init__(self, weights: Numeric) -> None:
        super().__init__()
        self.register_argument("weights", weights, event_dim=1)
        require_nonnegative("weights", self.weights)
        reject(self.weights.diff() > 0, self.weights[..., 1:], "weights must not increase")

    def _check_event(self, shape: torch.Size) -> str | None:
        size = self.weights.shape[-1]
        return None if shape[0] == size else f"a last axis of size {size}, to match weights"

    def _rising_weights(self, like: Tensor) -> Tensor:
        return self.weights.to(like).flip(-1)

    def _direct(self, beta: Tensor, lam: float, weights: Tensor) -> Tensor | None:
        if (beta.requires_grad and torch.is_grad_enabled()) or len(weights) != beta.shape[-1]:
            return None
        return by_kernel("sorted_l1", beta, magnitude_order(beta), weights.double().numpy(force=True), lam, work=1)

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        sizes, order = beta.abs().sort(-1)
        thresholds = lam * self._rising_weights(beta)
        pooled = isotonic(sizes - thresholds).relu()
        theta = beta.detach().sign() * pooled.scatter(-1, order, pooled)
        return torch.where(thresholds[..., -1:] == 0, beta, theta)

    def _penalty(self, z: Tensor) -> Tensor:
        return (z.abs().sort(-1).values * self._rising_weights(z)).sum(-1)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        sizes = self._prox(beta, lam).abs().sort(-1).values
        clusters = (sizes.diff() > 0).sum(-1) + (sizes[..., 0] > 0)
        return torch.where(lam[..., 0] * self.weights.to(beta)[..., 0] == 0, beta.shape[-1], clusters)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        sizes, order = theta.abs().sort(-1)
        weights = self._rising_weights(theta).expand_as(theta)
        # Weights averaged over a cluster keep its members equal, so that they are pooled again.
        shared = segment_mean(weights, sizes.diff() > 0)
        return theta + lam * theta.sign() * shared.scatter(-1, order, shared)

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.where(self.weights.to(beta)[..., :1] > 0, 0.0, beta)

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        steps = stage.parameter(-pad(self.weights, (0, 1)).diff(), 1, nonneg=True)
        return sum(steps[k] * stage.cp.sum_largest(stage.cp.abs(z), k + 1) for k in range(z.size))

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        bounds = stage.parameter(scale[..., None] * self.weights.to(scale).cumsum(-1), 1)
        return stage.require(*(stage.cp.sum_largest(stage.cp.abs(y), k + 1) <= bounds[k] for k in range(y.size)))
