"""One linear inequality."""

import torch
from torch import Tensor

from torchprox.operators.checks import indicator_of_zero, reject
from torchprox.operators.inputs import Numeric
from torchprox.operators.sets.convex_set import ConvexSet
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, bounded
from torchprox.solvers.threshold import nonzero, safe_norm


class Halfspace(ConvexSet):
    """Projects onto {z : aᵀz ≤ b}.

    `support` is one flag: the inequality is slack.

    Args:
        a: The outward normal.
        b: The bound.
    """

    a: Tensor
    b: Tensor

    def __init__(self, a: Numeric, b: Numeric) -> None:
        super().__init__()
        self.register_argument("a", a, event_dim=1)
        self.register_argument("b", b)
        empty = (self.a == 0).all(-1) & (self.b.to(self.a.device) < 0)
        reject(empty, self.b, "the set is empty: where a is zero, b must not be negative")

    def _check_event(self, shape: torch.Size) -> str | None:
        size = self.a.shape[-1]
        return None if shape[0] == size else f"a last axis of size {size}, to match a"

    def _excess(self, beta: Tensor) -> Tensor:
        return (self.a.to(beta) * beta).sum(-1) - self.b.to(beta)

    def _direct(self, beta: Tensor, lam: float, a: Tensor, b: float) -> Tensor | None:
        normal = a.double().numpy(force=True)
        return by_kernel("halfspace", beta, normal, b) if len(normal) == beta.shape[-1] else None

    def _project(self, beta: Tensor) -> Tensor:
        a = self.a.to(beta)
        return beta - a * (self._excess(beta).relu() / nonzero(a.square().sum(-1)))[..., None]

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._excess(beta) < 0

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return beta.shape[-1] - (self._excess(beta) > 0).long()

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        a = self.a.to(z)
        multiple = ((a * z).sum(-1) / nonzero(a.square().sum(-1))).relu()
        return multiple * self.b.to(z) + indicator_of_zero(z - multiple[..., None] * a, z)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return [bounded(LinearMap.dense(self.a.to(beta)[..., None, :]), high=self.b.to(beta)[..., None])]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return self._excess(theta) < -(tolerance * safe_norm(self.a.to(theta)))[..., 0]
