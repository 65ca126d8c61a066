"""Calling `kernels` on plain CPU tensors, with as little Python as will do."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.host import host_rows, like_rows
from torchprox.solvers.native.threads import over_rows

_ZEROS = {torch.float32: np.float32(0), torch.float64: 0.0}
# No kernel is worth a second thread for less.
_LITTLE_WORK = 10_000


@functools.cache
def _kernel(name: str) -> Any:
    from torchprox.solvers.direct import kernels

    return getattr(kernels, name)


def by_kernel(name: str, x: Tensor, *arguments: Any, work: float = 0.1, is_entrywise: bool = False) -> Tensor | None:
    """A kernel's result along the last axis, or None if x is empty, is not finite or wants a gradient.

    `work` is for each entry.
    """
    if x.requires_grad and torch.is_grad_enabled():
        return None
    try:
        x = x.resolve_neg().contiguous() if x.is_neg() or not x.is_contiguous() else x
        address, size = x.data_ptr(), x.numel()
    except RuntimeError:  # a tensor that keeps its entries in some other way
        return None
    if not (address and size):
        return None
    out, n = torch.empty_like(x), 1 if is_entrywise else x.shape[-1]
    batch = (address, out.data_ptr(), n, _ZEROS[x.dtype])
    if size * work < _LITTLE_WORK:
        return out if _kernel(name)(0, size // n, batch, *arguments) else None
    return out if all(over_rows(_kernel(name), size // n, n * work, batch, *arguments)) else None


def is_filled(x: Tensor) -> bool:
    """Whether `x` has entries, and their squares add up to a finite number."""
    try:
        x = x.contiguous()
        address, size = x.data_ptr(), x.numel()
    except RuntimeError:
        return False
    return bool(address and size) and all(over_rows(_kernel("finite"), size, 0.02, (address, 0, 1, _ZEROS[x.dtype])))


def magnitude_order(x: Tensor) -> np.ndarray:
    """For each row, the places of its entries by rising magnitude. NumPy sorts several times faster than torch."""
    rows = x.numpy(force=True).reshape(-1, x.shape[-1])
    parts = over_rows(lambda first, stop: np.abs(rows[first:stop]).argsort(), *rows.shape)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def level_and_slopes(x: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """The τ with Σ max(x − τ, 0) = total, and its derivative in x."""
    rows = host_rows(x)
    totals, levels, slopes = host_rows(total.double()), np.empty((len(rows), 1)), np.empty_like(rows)
    over_rows(_kernel("level_rows"), len(rows), rows.shape[1] / 10, rows, totals, levels, slopes)
    return like_rows(levels, x), like_rows(slopes, x)
