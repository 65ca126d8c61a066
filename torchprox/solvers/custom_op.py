"""Registering kernels with torch, so that tracing and `vmap` treat each as one opaque call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def batch_first(size: int, in_dims: tuple[Any, ...], args: tuple[Any, ...]) -> list[Any]:
    """Give every tensor among a `vmap` rule's arguments the mapped axis, in front."""
    return [
        (arg.expand(size, *arg.shape) if dim is None else arg.movedim(dim, 0)) if isinstance(arg, Tensor) else arg
        for arg, dim in zip(args, in_dims, strict=True)
    ]


def rowwise_op(name: str, fake: Callable[..., Any]) -> Callable[[Callable[..., Tensor]], Any]:
    """Register a function as the custom op `torchprox::name`.

    All of its tensor arguments, and its result, must have the same leading batch axes; `vmap` then
    becomes one call with one more axis. `fake` returns an empty tensor like the result.
    """

    def register(function: Callable[..., Tensor]) -> Any:
        op = torch.library.custom_op(f"torchprox::{name}", function, mutates_args=())
        op.register_fake(fake)
        op.register_vmap(lambda info, in_dims, *args: (op(*batch_first(info.batch_size, in_dims, args)), 0))
        return op

    return register


def host_rows(x: Tensor) -> Any:
    """The last axis of `x` as the rows of a contiguous NumPy matrix."""
    return x.detach().reshape(x.shape[:-1].numel(), x.shape[-1]).contiguous().cpu().numpy()
