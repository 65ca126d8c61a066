"""Checks that an operator, a base and a λ fit together."""

from typing import Any

import torch
from torch.distributions import Distribution, constraints

from torchprox.operators import Prox


def require_operator_and_base(prox: Any, base: Any) -> None:
    if not isinstance(prox, Prox):
        raise TypeError(f"prox must be an operator such as L1(), but got {prox!r}")
    if not isinstance(base, Distribution):
        raise TypeError(f"base must be a Pyro distribution, but got {base!r}")
    if not callable(base):
        raise TypeError(f"base must come from pyro.distributions, not torch.distributions, but got {base!r}")
    if len(base.event_shape) < prox.event_dim:
        raise ValueError(
            f"{type(prox).__name__} acts on {prox.event_dim} axes, but base has event shape "
            f"{tuple(base.event_shape)}; write base.expand([...]).to_event({prox.event_dim})"
        )
    if wanted := prox._check_event(base.event_shape[len(base.event_shape) - prox.event_dim :]):
        raise ValueError(f"{type(prox).__name__} needs {wanted}, but base has event shape {tuple(base.event_shape)}")


def require_nonnegative_support(lam: Distribution) -> None:
    if not callable(lam):
        raise TypeError(f"lam must come from pyro.distributions, not torch.distributions, but got {lam!r}")
    support = lam.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.real:
        raise ValueError(f"lam must not be negative, but {lam!r} can be")


def as_lam(lam: Any) -> Any:
    """A number, tensor or distribution for λ, checked as far as can be done before it is used."""
    if isinstance(lam, Distribution):
        require_nonnegative_support(lam)
    elif isinstance(lam, int | float):
        if not 0 <= lam < torch.inf:
            raise ValueError(f"lam must be finite and not negative, but got {lam}")
    elif not isinstance(lam, torch.Tensor):
        try:
            return torch.as_tensor(lam, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"lam must be a number, a tensor or a distribution, but got {lam!r}") from None
    return lam
