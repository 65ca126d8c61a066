"""Bounds on each coordinate."""

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from torchprox.operators.checks import length_needed, reject
from torchprox.operators.inputs import Numeric
from torchprox.operators.sets.convex_set import ConvexSet
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.direct.rows import by_kernel, is_filled
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, bounded
from torchprox.solvers.threshold import unshared


class Box(ConvexSet):
    """Clips to {z : low ≤ z ≤ high}.

    `support` marks the coordinates strictly between their bounds.

    Args:
        low: One bound, or one a coordinate; it may be `-inf`.
        high: The same, and may be `inf`.
    """

    low: Tensor
    high: Tensor
    # Clipping minimises any convex function of one entry over an interval.
    chaining = Chaining(keeps=Feature.ORDER | Feature.SIGNS | Feature.EACH_ENTRY)

    def __init__(self, low: Numeric, high: Numeric) -> None:
        super().__init__()
        self.register_argument("low", low, event_dim=None)
        self.register_argument("high", high, event_dim=None)
        try:
            low, high = torch.broadcast_tensors(self.low, self.high.to(self.low.device))
        except RuntimeError:
            shapes = f"{tuple(self.low.shape)} and {tuple(self.high.shape)}"
            raise ValueError(f"low and high must broadcast, but have shapes {shapes}") from None
        empty = (low > high) | (low == torch.inf) | (high == -torch.inf)
        reject(empty, low, "the set is empty: low must be at most high, with a finite number between them")

    def _check_event(self, shape: torch.Size) -> str | None:
        return length_needed(shape, low=self.low, high=self.high)

    def _direct(self, beta: Tensor, lam: float, low: float | Tensor, high: float | Tensor) -> Tensor | None:
        if not (isinstance(low, float) and isinstance(high, float) and low <= high and low < 1e30 and high > -1e30):
            return None
        if not beta.requires_grad:
            return by_kernel("clip", beta, low, high, is_entrywise=True)
        # Unlike `clamp`, `hardtanh` passes no gradient on a bound.
        widest = torch.finfo(beta.dtype).max
        return hardtanh(unshared(beta), max(low, -widest), min(high, widest)) if is_filled(beta) else None

    def _project(self, beta: Tensor) -> Tensor:
        low, high = self.low.to(beta), self.high.to(beta)
        return torch.where(beta <= low, low, torch.where(beta >= high, high, beta))

    def _stand_in(self, beta: Tensor) -> Tensor:
        low, high = self.low.detach().to(beta), self.high.detach().to(beta)
        return beta.clamp(low - low.abs() - 1, high + high.abs() + 1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return (beta > self.low.to(beta)) & (beta < self.high.to(beta))

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._support(beta, lam)

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).sum(-1)

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        low, high = self.low.to(z), self.high.to(z)
        nearest_zero = self._project(torch.zeros_like(z))
        return (z * torch.where(z > 0, high, torch.where(z < 0, low, nearest_zero))).sum(-1)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return [bounded(LinearMap.identity(beta.shape[-1], beta), self.low.to(beta), self.high.to(beta))]
