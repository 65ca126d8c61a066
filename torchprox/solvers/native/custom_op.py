"""Registering kernels with torch, so that tracing and `vmap` treat each as one opaque call."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.solvers.native.torch_private import (
    dispatch_depth,
    has_tangents,
    is_jit_tracing,
    is_legacy_batched,
    is_transforming,
)

# The function behind each op, for an interpreter of traced graphs that wants to skip the dispatcher.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
PLAIN = (Tensor, torch.nn.Parameter)


def batch_first(size: int, in_dims: tuple[Any, ...], args: tuple[Any, ...]) -> list[Any]:
    """Give every tensor among a `vmap` rule's arguments the mapped axis, in front."""
    return [
        (arg.expand(size, *arg.shape) if dim is None else arg.movedim(dim, 0)) if isinstance(arg, Tensor) else arg
        for arg, dim in zip(args, in_dims, strict=True)
    ]


def is_eager(*values: Any) -> bool:
    """Whether nothing is tracing or transforming, and the tensors among `values` hold plain data."""
    if torch.compiler.is_compiling() or is_transforming() or dispatch_depth() or is_jit_tracing():
        return False
    for x in values:
        if isinstance(x, Tensor) and (type(x) not in PLAIN or x.is_meta or is_legacy_batched(x)):
            return False
    return True


def is_plain(x: Tensor, *others: Tensor) -> bool:
    """Whether `x`, and the others on its device, are data on the CPU with no derivative but a backward one."""
    if torch.compiler.is_compiling() or is_transforming() or dispatch_depth() or is_jit_tracing() or has_tangents():
        return False
    return type(x) in PLAIN and x.is_cpu and not is_legacy_batched(x) and (not others or is_eager(*others))


def rowwise_op(name: str, fake: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register a function as the custom op `torchprox::name`.

    All of its tensor arguments and results must have the same leading batch axes; `vmap` then becomes
    one call with one more axis. `fake` returns empty tensors like the results.

    What comes back calls the op, which is its attribute `op`, or in eager mode the function itself:
    going through the dispatcher costs more than a small kernel does. So gradients are the caller's
    business, for which there is `Derivative`.
    """

    def register(function: Callable[..., Any]) -> Any:
        op = torch.library.custom_op(f"torchprox::{name}", function, mutates_args=())
        op.register_fake(fake)
        FUNCTIONS[getattr(torch.ops.torchprox, name).default] = function
        op.register_vmap(lambda info, in_dims, *args: (op(*batch_first(info.batch_size, in_dims, args)), 0))

        def call(*args: Any) -> Any:
            return function(*args) if is_eager(*args) else op(*args)

        call.op = op  # type: ignore[attr-defined]
        return call

    return register


class Derivative(torch.autograd.Function):
    """Carries an op's derivative through autograd and `torch.func`, which ignores `register_autograd`.

    A subclass that names its op in `of` gives the op itself the same derivative, for traced graphs.
    """

    generate_vmap_rule = True
    of: Any = None

    def __init_subclass__(cls) -> None:
        if "forward" not in cls.__dict__:  # a base of others, or the node class that torch makes
            return
        # `apply` inspects the signature in every call, which takes longer than a small kernel unless it is stored.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]
        if cls.of is not None:
            cls.of.op.register_autograd(cls.backward, setup_context=cls.setup_context)
