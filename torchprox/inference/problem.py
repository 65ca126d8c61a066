"""A model with its data, which is what a sampler works on."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, cast, runtime_checkable

import torch

from torchprox.priors.reproducible import turn
from torchprox.solvers.native.torch_private import tree_leaves


class Problem:
    """A Pyro model that takes no arguments.

    Attributes:
        data: The arguments that it was bound to. A checkpoint knows its run by them.
        device: Where it runs, or None until that has been found out.
        keeps_idle: Whether masked latent entries that nothing depends on are sampled too, as in some checkpoints.
    """

    data: tuple[Any, ...] = ()
    device: torch.device | None = None
    keeps_idle = False

    def __call__(self) -> Any:
        raise NotImplementedError

    def own_sampler(self) -> Any:
        """The `Sampler` that was written for this very model, or None."""
        return None

    def require_suited(self, attrs: Mapping[str, Any]) -> None:
        """Raise if the draws of a posterior with these `attrs` would mean something else for these data."""

    def former(self) -> "Problem | None":
        """The same under the default priors of an earlier release, if those differ, so that its checkpoints resume."""
        return None


@runtime_checkable
class BindsData(Protocol):
    """A model that reads its data once, and not at every run."""

    def bind_data(self, *args: Any, **kwargs: Any) -> Problem: ...


def device_among(arguments: Any) -> torch.device | None:
    """The device of the first tensor, however nested, that is not on the CPU."""
    return next((x.device for x in tree_leaves(arguments) if isinstance(x, torch.Tensor) and not x.is_cpu), None)


class _Call(Problem):
    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        self.data = (*args, *kwargs.values())
        self.device = device_among(self.data)

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)


def bound(model: Callable[..., Any], args: tuple[Any, ...] = (), kwargs: Mapping[str, Any] | None = None) -> Problem:
    """Any Pyro model and its arguments, as a problem."""
    if isinstance(model, Problem) and not args and not kwargs:
        return model
    if issubclass(type(model), BindsData):  # not a wrapper that passes attributes on, and may change the model
        with turn():
            return cast(BindsData, model).bind_data(*args, **kwargs or {})
    return _Call(model, args, kwargs or {})
