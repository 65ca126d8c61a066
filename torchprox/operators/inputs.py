"""Turning what a caller passes into the tensors that an operator's hooks expect."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchprox.operators.checks import require_nonnegative
from torchprox.solvers.native.custom_op import PLAIN

Numeric: TypeAlias = Any
"""A number, a nested sequence of numbers, an array, a tensor or an `nn.Parameter`."""

# NumPy's call costs less than torch's. But on more entries its BLAS starts threads, and these and torch's then spin
# on each other's cores, for milliseconds a call.
_MOST_FOR_NUMPY = 8_192


def is_finite(x: Tensor) -> bool:
    """Whether even the squares add up to a finite number."""
    if x.numel() <= _MOST_FOR_NUMPY:
        array = x.numpy(force=True)
        return math.isfinite(np.vdot(array, array))
    flat = x.detach().reshape(-1)
    return math.isfinite(flat.dot(flat))


def as_constant(value: Any, dims: int) -> Any:
    """A plain CPU tensor with this many axes that wants no gradient, as a float if it has none; otherwise None."""
    if type(value) not in PLAIN or not value.is_cpu or value.ndim != dims:
        return None
    if value.requires_grad and torch.is_grad_enabled():
        return None
    return value if dims else float(value.item())


def without_autocast(hook: Callable[[Tensor, Tensor], Tensor], x: Tensor, lam: Tensor) -> Tensor:
    if x.is_meta or not torch.is_autocast_enabled(x.device.type):
        return hook(x, lam)
    with torch.autocast(x.device.type, enabled=False):
        return hook(x, lam)


def as_tensor(name: str, value: Numeric, dtype: torch.dtype | None) -> Tensor:
    try:
        if hasattr(value, "__array__"):  # keeps the precision it came in, and copies odd strides away
            tensor = torch.as_tensor(value.__array__().copy())
            return tensor if tensor.is_floating_point() or dtype is None else tensor.to(dtype)
        return torch.tensor(value, dtype=dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be numeric, but got {value!r}") from error


def checked_lam(lam: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(lam, int | float):
        if not 0 <= lam < math.inf:
            raise ValueError(f"lam must be finite and not negative, but got {lam}")
        return torch.full((), lam, dtype=like.dtype, device=like.device)
    if not isinstance(lam, Tensor):
        lam = as_tensor("lam", lam, like.dtype)
    require_nonnegative("lam", lam)
    return lam.to(like)


def pad_axes(x: Tensor, dims: int) -> Tensor:
    return x.reshape(x.shape + (1,) * (dims - x.dim()))
