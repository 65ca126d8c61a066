"""Sums and means over runs and groups along the last axis, in plain torch operations.

On a GPU `index_add` and `scatter_add`, and so the gradients of `index_select` and `gather`, add in no fixed order.
Indexing and `index_put` sort first, so they serve on devices, and the same seed gives the same draws.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def add_up(entries: Tensor, index: Tensor, size: int) -> Tensor:
    """`size` sums, each of the entries that `index` gives that place."""
    if entries.is_cpu:
        return entries.new_zeros((*entries.shape[:-1], size)).index_add(-1, index, entries)
    zeros = entries.new_zeros((size, *entries.shape[:-1]))
    return zeros.index_put((index,), entries.movedim(-1, 0), accumulate=True).movedim(0, -1)


def pick(x: Tensor, index: Tensor) -> Tensor:
    return x.index_select(-1, index) if x.is_cpu else x[..., index]


def segment_mean(x: Tensor, breaks: Tensor) -> Tensor:
    """Replace each entry by the mean of its run; `breaks[..., j]` separates entries j and j + 1."""
    return group_mean(x, pad(breaks.cumsum(-1), (1, 0)))


def group_mean(x: Tensor, labels: Tensor) -> Tensor:
    """Replace each entry by the mean of those with its label, which is less than the length."""
    if not x.is_cpu:
        starts = x.shape[-1] * torch.arange(x.shape[:-1].numel(), device=x.device).reshape(*x.shape[:-1], 1)
        index, flat = (labels + starts).flatten(), x.flatten()
        totals, sizes = (add_up(each, index, len(flat)) for each in (flat, torch.ones_like(flat)))
        return pick(totals / sizes.clamp(min=1), index).reshape(x.shape)
    labels, zeros = labels.expand(x.shape), torch.zeros_like(x)
    totals = zeros.scatter_add(-1, labels, x)
    sizes = zeros.scatter_add(-1, labels, torch.ones_like(x))
    return (totals / sizes.clamp(min=1)).gather(-1, labels)


def consecutive_pairs(x: Tensor) -> Tensor:
    """The edges (0, 1), (1, 2), … of a chain along the last axis."""
    return torch.arange(x.shape[-1] - 1, device=x.device)[:, None] + torch.arange(2, device=x.device)


def difference_transpose(s: Tensor) -> Tensor:
    """Dᵀs, where (Dz)_j = z_{j+1} − z_j."""
    return -pad(s, (1, 1)).diff()
