"""Shrinking entries and vectors towards zero, with finite derivatives of every order at zero."""

import torch
from torch import Tensor


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """sign(x) · max(|x| − threshold, 0); a threshold of zero is the identity, in its derivative too."""
    size = x.detach().abs()
    return torch.where(kept(size, threshold), x - x.detach().sign() * threshold, 0.0)


def kept(size: Tensor, threshold: Tensor) -> Tensor:
    """Whether something of this size survives the threshold."""
    return size > torch.where(threshold > 0, threshold, -1.0)


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with derivative zero at zero."""
    zero = x == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def safe_norm(x: Tensor, event_dim: int = 1) -> Tensor:
    """The Euclidean norm over the last `event_dim` axes, which are kept."""
    return safe_sqrt(x.square().sum(tuple(range(-event_dim, 0)), keepdim=True))


def nonzero(x: Tensor) -> Tensor:
    """`x` with ones in place of zeros, to divide by."""
    return torch.where(x == 0, 1.0, x)


def shrink_factor(norm: Tensor, threshold: Tensor) -> Tensor:
    """max(1 − threshold / norm, 0): what shrinks a vector of this norm by `threshold`."""
    return torch.where(kept(norm, threshold), 1 - threshold / nonzero(norm), 0.0)


def simplex_level(x: Tensor, total: Tensor) -> Tensor:
    """The τ, of shape (..., 1), with Σ max(x − τ, 0) = total along the last axis."""
    ordered = x.sort(-1, descending=True).values
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    levels = (ordered.cumsum(-1) - total) / counts
    above = (ordered > levels).sum(-1, keepdim=True).clamp(min=1)
    return levels.gather(-1, above - 1)


def clip_magnitudes(x: Tensor, total: Tensor) -> Tensor:
    """Lower the largest magnitudes along the last axis to one level, removing `total` from them in all."""
    level = simplex_level(x.abs(), total).clamp(min=0)
    return torch.where((x.abs() >= level) & (total > 0), x.detach().sign() * level, x)
