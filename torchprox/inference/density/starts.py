"""Choosing where a chain starts."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import effectful
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchprox.inference.density.placement import is_latent
from torchprox.inference.density.transforms import transform_of
from torchprox.inference.notices import notify
from torchprox.priors.proximal import ProximalSite

ATTEMPTS, _ATTEMPTS_FROM_THE_PRIOR = 100, 20
# A prior that spreads over more than this on a log scale says nothing about where to start.
_VAGUE = 5.0


@effectful(type="restate_init")
def restate_init(restated: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """Called in a model, it lets `init` name sites that are not latent: `restated` gives values for those that are."""


def starting_value(name: str, value: Any, shape: torch.Size) -> Tensor:
    """`init[name]` as a tensor of its site's shape."""
    value = torch.as_tensor(value.to_numpy(copy=True) if hasattr(value, "to_numpy") else value).detach()
    if not value.isfinite().all():
        raise ValueError(f"init[{name!r}] is not finite")
    try:
        return value.expand(shape)
    except RuntimeError:
        shapes = f"{tuple(value.shape)}, but the site has shape {tuple(shape)}"
        raise ValueError(f"init[{name!r}] has shape {shapes}") from None


class Start(Messenger):
    """Gives each latent site its value from `init`, or else the median of three draws from its prior.

    The median is dispersed like the prior and in its units, but stays out of a heavy tail. A value
    given for a proximal site is θ, and β starts at its preimage under the λ of the same run.
    Later attempts look further afield, for a model that most of its prior makes impossible.

    Attributes:
        is_drawing_discrete: Whether the run is at a discrete site, which is drawn from its prior.
    """

    def __init__(self, init: Mapping[str, Any], attempt: int = 0) -> None:
        self.unused, self.attempt = dict(init), attempt
        self.unconstrained: dict[str, Tensor] = {}
        self.spreads: dict[str, Tensor] = {}
        self.is_vague = self.is_drawing_discrete = False

    def _pyro_restate_init(self, msg: Any) -> None:
        self.unused = msg["args"][0](self.unused)

    def _pyro_post_sample(self, msg: Any) -> None:
        self.is_drawing_discrete = False

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg) and fn.subsample_size is not None and fn.subsample_size < fn.size:
            raise ValueError(f"plate {name!r} is subsampled, which MCMC does not allow")
        self.is_drawing_discrete = is_latent(msg) and fn.has_enumerate_support
        if self.is_drawing_discrete or not is_latent(msg):
            return
        if fn.support.is_discrete:
            raise ValueError(f"site {name!r} is discrete and cannot be enumerated, so it cannot be sampled")
        transform = transform_of(msg)
        free, self.spreads[name] = self._random(fn, transform)
        given = self._given(msg, transform(free))
        if given is not None:
            free = transform.inv(given)
            if not (transform.codomain.check(given).all() and free.isfinite().all()):
                raise ValueError(f"init puts {name!r} outside the interior of its support, {fn.support}")
        self.unconstrained[name] = free
        msg["value"], msg["done"] = transform(free), True

    def _random(self, fn: Any, transform: Any) -> tuple[Tensor, Tensor]:
        """An unconstrained value, and the prior's spread."""
        try:
            with warnings.catch_warnings(action="ignore"):  # about draws that are only looked at
                values = fn.sample((31,))
            draws = transform.inv(values).detach()
        except RuntimeError:  # an improper prior, or invalid parameters
            values = draws = torch.rand(31, *transform.inverse_shape(fn.shape())) * 4 - 2
        ordered = draws.sort(0).values
        free, spread = draws[:3].median(0).values, (ordered[23] - ordered[7]) / 1.35
        vague = ~(free.isfinite() & spread.isfinite())
        if transform.codomain.event_dim or not torch.equal(values, draws):
            vague |= (spread > _VAGUE) | ((spread == 0) & (free.abs() > 10))
        if vague.any():
            self.is_vague, free = True, torch.where(vague, torch.rand_like(free) * 4 - 2, free)
        spread = torch.where(~vague & (spread > 0), spread, 1.0)
        if self.attempt < _ATTEMPTS_FROM_THE_PRIOR:
            return free, spread
        if self.attempt % 4 == 0:
            return (torch.rand_like(free) * 4 - 2) * 0.1 ** (self.attempt // 4 % 3), spread
        # All of a site's entries move together, since they often have to clear the same bound.
        shift = torch.randn(()).item() * (self.attempt - _ATTEMPTS_FROM_THE_PRIOR) / 8
        return torch.where(vague, 0.0, ordered[15]) + spread * (shift + 0.1 * torch.randn_like(free)), spread

    def _given(self, msg: Any, like: Tensor) -> Tensor | None:
        name, proximal = msg["name"], ProximalSite.of(msg)
        theta_name = name.removesuffix("_beta")
        if name in self.unused:
            if proximal is not None:
                self.unused.pop(theta_name, None)  # β is the more exact of the two
            return self._take(name, like)
        if proximal is None or theta_name not in self.unused:
            return None
        theta = self._take(theta_name, like)
        beta = proximal.prox.preimage(theta, proximal.lam).detach()
        if (proximal.prox(beta, proximal.lam) - theta).norm() > 1e-3 * beta.norm():
            notify(f"The prior cannot produce init[{theta_name!r}], so the chain starts from a nearby point.")
        return beta

    def _take(self, name: str, like: Tensor) -> Tensor:
        return starting_value(name, self.unused.pop(name), like.shape).to(like)

    def require_all_used(self) -> None:
        if self.unused:
            raise ValueError(f"init names {list(self.unused)}, but the latent sites are {list(self.unconstrained)}")
