"""The prior θ = prox(β, λ), as sites of a Pyro model."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from torchprox.operators import Prox
from torchprox.priors.checks import as_lam, require_operator_and_base
from torchprox.priors.deformation import DeformationPrior
from torchprox.priors.spline import IncreasingSpline

Lam = float | Tensor | Distribution


@dataclasses.dataclass(frozen=True)
class ProximalSite:
    """What a prior leaves in its sites' `infer`, for samplers and summaries. `beta` is None at β's own site."""

    prox: Prox
    lam: float | Tensor
    beta: Tensor | None = None

    @staticmethod
    def of(site: Mapping[str, Any]) -> "ProximalSite | None":
        return (site.get("infer") or {}).get("proximal")


class ProximalPrior(nn.Module):
    """A prior with exact structure: draw β from `base`, and set θ = prox(β, λ).

    `prior(name)` inside a Pyro model makes the sites `name_lam` (if λ is random), `name_beta` and the
    deterministic `name`, and returns θ. Inside a plate, each member gets its own β and its own random λ.
    `prior.to(device)` moves the operator, the base and λ.

    Args:
        prox: The operator.
        base: The distribution of β. Its event must cover the axes that the operator acts on; any
            further event axes are separate problems.
        lam: A number, a tensor, an `nn.Parameter` or a distribution. `None` means
            `DeformationPrior(prox, base)`. It is ignored for a set.
    """

    def __init__(self, prox: Prox, base: Distribution, lam: Lam | None = None) -> None:
        super().__init__()
        require_operator_and_base(prox, base)
        self.prox, self.base = prox, base
        if prox.is_set:
            lam = 1.0
        self.lam: Lam = DeformationPrior(prox, base) if lam is None else as_lam(lam)

    def forward(self, name: str, base: Distribution | None = None, lam: Lam | None = None) -> Tensor:
        """Sample θ at the site `name`; `base` and `lam` replace the prior's own for this call."""
        if not isinstance(name, str):
            raise TypeError(f"a prior is called with the name of its site, but got {type(name).__name__}")
        if base is None:
            base = self.base
        else:
            require_operator_and_base(self.prox, base)
        lam = self.lam if lam is None or self.prox.is_set else as_lam(lam)
        if isinstance(lam, Distribution):
            lam = self._aligned(pyro.sample(f"{name}_lam", lam), lam, base)  # type: ignore[arg-type]
        beta = pyro.sample(f"{name}_beta", base, infer={"proximal": ProximalSite(self.prox, lam)})  # type: ignore
        theta = self.prox(beta, lam)
        return pyro.sample(
            name,
            dist.Delta(theta, event_dim=len(base.event_shape), validate_args=False).mask(False),
            obs=theta,
            infer={"_deterministic": True, "proximal": ProximalSite(self.prox, lam, beta)},  # type: ignore
        )

    def sample(self, shape: int | tuple[int, ...] = ()) -> Tensor:
        """Independent draws of θ, outside any model."""
        with torch.no_grad():
            return self.prox(*self._sample_inputs(shape))

    def _sample_inputs(self, shape: int | tuple[int, ...]) -> tuple[Tensor, float | Tensor]:
        """Independent draws of β and λ, ready for the operator's methods."""
        shape = torch.Size([shape] if isinstance(shape, int) else shape)
        outer = len(self.base.event_shape) - self.prox.event_dim
        fixed = [*self.prox._batch_shapes().values(), *([self.lam.shape] if isinstance(self.lam, Tensor) else [])]
        batches = [self.base.batch_shape, *(each[: max(len(each) - outer, 0)] for each in fixed)]
        if not isinstance(self.lam, Distribution):
            return self.base.expand(torch.broadcast_shapes(*batches)).sample(shape), self.lam
        batch = torch.broadcast_shapes(*batches, self.lam.batch_shape)
        lam = self._aligned(self.lam.expand(batch).sample(shape), self.lam, self.base)
        return self.base.expand(batch).sample(shape), lam

    def _aligned(self, value: Tensor, lam: Distribution, base: Distribution) -> Tensor:
        """A draw of λ with an axis for each of the base's event axes that the operator takes as a batch."""
        missing = len(base.event_shape) - self.prox.event_dim - len(lam.event_shape)
        if missing < 0:
            raise ValueError(
                f"lam is one number a problem, but has event shape {tuple(lam.event_shape)}; "
                "for one threshold a coordinate, use L1(weights)"
            )
        split = value.dim() - len(lam.event_shape)
        return value.reshape(value.shape[:split] + (1,) * missing + value.shape[split:])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.base = _converted(self.base, fn, {})
        if not isinstance(self.lam, nn.Parameter):
            self.lam = _converted(self.lam, fn, {})
        return self

    def extra_repr(self) -> str:
        return f"base={self.base}, lam={self.lam}"


def _converted(value: Any, fn: Callable[[Tensor], Tensor], done: dict[int, Any]) -> Any:
    """A copy of a distribution with `fn` applied to every tensor in it. Transforms can form cycles."""
    if isinstance(value, Tensor):
        return fn(value)
    if type(value) in (list, tuple):
        return type(value)(_converted(part, fn, done) for part in value)
    if isinstance(value, Constraint) and not vars(value):  # singletons, which are compared by identity
        return value
    if not isinstance(value, Distribution | Transform | Constraint | IncreasingSpline):
        return value
    if id(value) not in done:
        twin = done[id(value)] = copy.copy(value)
        vars(twin).update({key: _converted(part, fn, done) for key, part in vars(twin).items()})
    return done[id(value)]
