"""Isotonic regression: find the pooled runs without gradients, then average them with."""

import torch
from torch import Tensor

from torchprox.solvers.native.custom_op import rowwise_op
from torchprox.solvers.native.host import host_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.segments import segment_mean


def _no_breaks(y: Tensor) -> Tensor:
    return y.new_zeros((*y.shape[:-1], y.shape[-1] - 1), dtype=torch.bool)


def merged_breaks(y: Tensor) -> Tensor:
    """The breaks in log n rounds of tensor operations, in linear memory and with no host read, for accelerators.

    Two fitted halves merge by lowering the left to a level v and raising the right to it, by as much in all.
    """
    n, rounds = y.shape[-1], (y.shape[-1] - 1).bit_length()
    fit = torch.cat([y, y.amax(-1, keepdim=True).expand(*y.shape[:-1], 2**rounds - n)], -1)
    for half in (2**k for k in range(rounds)):
        pairs = fit.unflatten(-1, (2**rounds // (2 * half), 2 * half))
        values, order = pairs.sort(-1)
        centred, is_left = values - pairs[..., half, None], order < half
        # With v just above each value: how many entries would move, and their sum.
        count, total = (
            (x * is_left).sum(-1, keepdim=True) + torch.where(is_left, -x, x).cumsum(-1)
            for x in (torch.ones_like(centred), centred)
        )
        last = ((total > count * centred).sum(-1, keepdim=True) - 1).clamp(min=0)
        level = pairs[..., half, None] + total.gather(-1, last) / count.gather(-1, last).clamp(min=1)
        level = level.clamp(*pairs[..., half - 1 : half + 1].aminmax(dim=-1, keepdim=True))  # against rounding
        fit = torch.cat([pairs[..., :half].minimum(level), pairs[..., half:].maximum(level)], -1).flatten(-2)
    return fit[..., :n].diff() > 0


@rowwise_op("isotonic_breaks", fake=_no_breaks)
def isotonic_breaks(y: Tensor) -> Tensor:
    if y.device.type != "cpu":
        return merged_breaks(y)
    from torchprox.solvers.exact.isotonic_kernel import pool_rows

    rows, breaks = host_rows(y), _no_breaks(y)
    over_rows(pool_rows, len(rows), rows.shape[1], rows, host_rows(breaks))
    return breaks


def isotonic(y: Tensor) -> Tensor:
    """The nearest non-decreasing sequence along the last axis."""
    return segment_mean(y, isotonic_breaks(y.detach()))
