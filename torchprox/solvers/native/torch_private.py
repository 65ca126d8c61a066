"""Every private name of torch that torchprox uses. Its test says which one a new release has changed."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload as OpOverload
from torch.distributions import Distribution
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map as tree_map

# Whether a transform of `torch.func`, such as `vmap` or `grad`, is running.
is_transforming = torch._C._are_functorch_transforms_active
# How many `TorchDispatchMode`s are running.
dispatch_depth = torch._C._len_torch_dispatch_stack
# Whether a tensor is mapped by autograd's own vectorisation, which is older than `torch.func`'s.
is_legacy_batched = torch._C._functorch.is_legacy_batchedtensor
# The same as `torch.jit.is_tracing`, without two calls in Python.
is_jit_tracing = torch._C._is_tracing
# A shared library through which the symbols of all that torch links can be found.
library_path = torch._C.__file__


def is_mapped(x: Tensor) -> bool:
    """Whether `vmap` has given `x` a hidden axis."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(x):
        if functorch.is_batchedtensor(x):
            return True
        x = functorch.get_unwrapped(x)
    return False


def fx_graph_in_progress() -> torch.fx.Graph | None:
    """The graph that `make_fx` is recording, if it is."""
    mode: Any = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY)
    return None if mode is None else mode.tracer.graph


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Hide the block from dispatch modes and from `torch.func`."""
    with _disable_current_modes(), torch._C._DisableFuncTorch():
        yield


def schema(op: OpOverload) -> torch.FunctionSchema:
    return op._schema


def is_validating() -> bool:
    """The global switch of `torch.distributions`, which has a setter but no getter."""
    return Distribution._validate_args


def set_validation(distribution: Distribution, on: bool | None) -> None:
    """Set one distribution's own switch; with None it follows the global one."""
    vars(distribution).pop("_validate_args", None)
    if on is not None:
        distribution._validate_args = on


def convert_module(module: torch.nn.Module, function: Any) -> None:
    """What `module.to` does, for any function of a tensor."""
    module._apply(function)


class LightDispatchMode(TorchDispatchMode):
    """A mode that does not import `torch._dynamo` on first use, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def decomposition(op: OpOverload) -> Any:
    """A function that does the same with simpler operations, or None."""
    return getattr(op, "prim_impl", None) or torch._decomp.decomposition_table.get(op)


def has_tangents() -> bool:
    """Whether forward-mode derivatives are being taken, so that any tensor may carry a hidden tangent."""
    return torch.autograd.forward_ad._current_level >= 0


def is_composite(op: OpOverload) -> bool:
    """Whether torch itself runs the operation as other ones, which `op.decompose` does too."""
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    return op.namespace == "aten" and has(op.name(), "CompositeImplicitAutograd") and not has(op.name(), "CPU")
