"""Runs of tied neighbours along the last axis, in plain torch operations."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def segment_mean(x: Tensor, breaks: Tensor) -> Tensor:
    """Replace each entry by the mean of its run; `breaks[..., j]` separates entries j and j + 1."""
    return group_mean(x, pad(breaks.cumsum(-1), (1, 0)))


def group_mean(x: Tensor, labels: Tensor) -> Tensor:
    """Replace each entry by the mean of those with its label, which is less than the length."""
    labels, zeros = labels.expand(x.shape), torch.zeros_like(x)
    totals = zeros.scatter_add(-1, labels, x)
    sizes = zeros.scatter_add(-1, labels, torch.ones_like(x))
    return (totals / sizes.clamp(min=1)).gather(-1, labels)


def difference_transpose(s: Tensor) -> Tensor:
    """Dᵀs, where (Dz)_j = z_{j+1} − z_j."""
    return -pad(s, (1, 1)).diff()
