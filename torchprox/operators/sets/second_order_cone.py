"""The second-order (Lorentz) cone."""

import torch
from torch import Tensor

from torchprox.operators.sets.convex_set import ConvexSet
from torchprox.solvers.threshold import nonzero, safe_norm


class SecondOrderCone(ConvexSet):
    """Projects onto {(x, t) : ‖x‖₂ ≤ t}, where t is the last coordinate.

    `support` is one flag: θ is strictly inside.
    """

    _homogeneous = True

    def _project(self, beta: Tensor) -> Tensor:
        x, t = beta[..., :-1], beta[..., -1:]
        norm = safe_norm(x)
        height = ((norm + t) / 2).relu()
        return torch.where(norm < t, beta, torch.cat([x * (height / nonzero(norm)), height], -1))

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return safe_norm(beta[..., :-1])[..., 0] < beta[..., -1]

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        off_apex = safe_norm(beta[..., :-1])[..., 0] > -beta[..., -1]
        return (beta.shape[-1] - 1 + self._support(beta, lam)) * off_apex
