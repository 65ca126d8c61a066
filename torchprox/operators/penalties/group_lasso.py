"""The group lasso: whole groups are zero together."""

from typing import Any

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.checks import indicator
from torchprox.operators.inputs import Numeric, checked_lam
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.direct.rows import by_kernel
from torchprox.solvers.segments import add_up
from torchprox.solvers.threshold import kept, nonzero, safe_sqrt, shrink_factor


class GroupLasso(Prox):
    """Shrinks each group towards zero, and sets small groups to zero.

        g(z) = Σ over groups of ‖z_group‖₂

    `support` marks the non-zero groups, in the order of the rows or of the sorted labels.

    Args:
        groups: A label (a number or a string) for each coordinate of a vector. Without it, z is a
            matrix and its rows are the groups.
        nonnegative: Also require z ≥ 0. The map then clips at zero before it shrinks.
    """

    is_homogeneous = True
    groups: Tensor | None

    def __init__(self, groups: Numeric | None = None, nonnegative: bool = False) -> None:
        super().__init__()
        self.nonnegative = nonnegative
        self.event_dim = 2 if groups is None else 1
        self.num_groups = 0
        if groups is not None:
            groups, self.num_groups = _numbered(groups)
        self.register_buffer("groups", groups)

    @property
    def chaining(self) -> Chaining:  # type: ignore[override]
        return Chaining(needs=None if self.groups is None else Feature.DIRECTION, keeps=Feature.SIGNS)

    def _check_event(self, shape: torch.Size) -> str | None:
        if self.groups is None or shape == self.groups.shape:
            return None
        return f"a last axis of size {len(self.groups)}, to match groups"

    def group_norms(self, z: Tensor) -> Tensor:
        """The length of each group, along the last axis."""
        if self.groups is None:
            return safe_sqrt(z.square().sum(-1))
        return safe_sqrt(add_up(z.square(), self.groups.to(z.device), self.num_groups))

    def spread(self, values: Tensor) -> Tensor:
        """One value a group, made to broadcast against z."""
        return values[..., None] if self.groups is None else values[..., self.groups.to(values.device)]

    def _clipped(self, beta: Tensor) -> Tensor:
        return beta.relu() if self.nonnegative else beta

    _stand_in = _clipped

    def dead_zones(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        labels = torch.arange(beta.shape[-2])[:, None] if self.groups is None else self.groups
        return labels.to(beta.device), self._per_entry(checked_lam(lam, beta), beta)

    def _direct(self, beta: Tensor, lam: float) -> Tensor | None:
        if (groups := self.groups) is None:
            return by_kernel("shrink_rows", self._clipped(beta), lam)
        labels = groups.numpy(force=True)
        if len(labels) != beta.shape[-1]:
            return None
        return by_kernel("shrink_groups", self._clipped(beta), labels, lam, work=0.4)

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        beta = self._clipped(beta)
        return beta * self.spread(shrink_factor(self.group_norms(beta), self._per_problem(lam)[..., None]))

    def _penalty(self, z: Tensor) -> Tensor:
        total = self.group_norms(z).sum(-1)
        if self.nonnegative:
            return total + indicator((z >= 0).flatten(-self.event_dim).all(-1), z)
        return total

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self.group_norms(self._clipped(beta)) > self._per_problem(lam)[..., None]

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        free = kept(self.spread(self.group_norms(self._clipped(beta))), lam).expand_as(beta)
        return free & (beta > 0) if self.nonnegative else free

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).flatten(-self.event_dim).sum(-1)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta + lam * theta / nonzero(self.spread(self.group_norms(theta)))

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.zeros_like(beta)

    def extra_repr(self) -> str:
        return f"groups={self.num_groups or 'rows'}, nonnegative={self.nonnegative}"

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        if self.nonnegative:
            stage.require(z >= 0)
        return stage.cp.sum(self._stated_norms(z, stage))

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        norms = self._stated_norms(stage.cp.pos(y) if self.nonnegative else y, stage)
        return stage.require(norms <= stage.parameter(scale, 0))

    def _stated_norms(self, z: Any, stage: Any) -> Any:
        if self.groups is None:
            return stage.cp.norm(z, 2, axis=1)
        labels = stage.constant(self.groups)
        return stage.cp.hstack([stage.cp.norm(z[labels == group]) for group in range(self.num_groups)])


def _numbered(groups: Numeric) -> tuple[Tensor, int]:
    """Each label's position among the sorted distinct labels, and how many of those there are."""
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    try:
        if any(label != label for label in labels):
            raise ValueError(f"groups must not contain NaN, but got {labels!r}")
        numbers = {label: k for k, label in enumerate(sorted(set(labels)))}
    except TypeError:
        raise ValueError(f"groups must be one label a coordinate, all of one kind, but got {groups!r}") from None
    return torch.tensor([numbers[label] for label in labels], dtype=torch.long), len(numbers)
