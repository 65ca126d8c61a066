"""Between a series' level and its increments.

The increments are the first value and then the jumps, or for order 1 the first value, the first slope and the bends.
"""

import numpy as np
import torch
from torch import Tensor


def bent_line(bends: Tensor, times: Tensor) -> Tensor:
    """The line from zero whose slope changes by `bends` at each time but the last."""
    return torch.nn.functional.pad((bends.cumsum(-1) * times.diff()).cumsum(-1), (1, 0))


def summed(increments: Tensor, times: Tensor, order: int) -> Tensor:
    return increments[..., :1] + bent_line(increments[..., 1:], times) if order else increments.cumsum(-1)


def increments_through(level: Tensor, places: Tensor, times: Tensor, order: int) -> np.ndarray:
    """The increments of a level that has these values at `places` and changes only there, beyond their rounding."""
    error = 16 * max(torch.finfo(level.dtype).eps, 1e-12) * float(level.abs().max())
    values, at = level.double().cpu().numpy(), places.cpu().numpy()
    gaps = np.diff(times.cpu().numpy()[at]) if order else np.ones(1)
    slopes = np.diff(values) / gaps
    changes, increments = np.diff(slopes, order), np.zeros(len(times))
    increments[: order + 1] = [values[0], slopes[0]][: order + 1]
    increments[at[1 : len(at) - order] + order] = changes * (abs(changes) > error / gaps.min())
    return increments
