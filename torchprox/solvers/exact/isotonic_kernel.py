"""Pooling adjacent violators, in linear time."""

import numpy as np

from torchprox.solvers.native.jit import hidden_kernel, kernel


@hidden_kernel
def pool(y: np.ndarray, means: np.ndarray, starts: np.ndarray) -> int:
    """Fill in the value and the first entry of each run of the non-decreasing fit, and return how many there are."""
    blocks = 0
    for j in range(len(y)):
        mean, start = np.float64(y[j]), j
        while blocks and means[blocks - 1] >= mean:
            blocks -= 1
            # Unlike a sum divided by a count, this leaves the mean of equal values unrounded.
            mean += (means[blocks] - mean) * ((start - starts[blocks]) / (j + 1 - starts[blocks]))
            start = starts[blocks]
        means[blocks], starts[blocks] = mean, start
        blocks += 1
    starts[blocks] = len(y)
    return blocks


@kernel
def pool_rows(first: int, stop: int, y: np.ndarray, breaks: np.ndarray) -> None:
    """Set `breaks[row, j]` where the non-decreasing fit to `y[row]` rises after entry j."""
    means, starts = np.empty(y.shape[1]), np.empty(y.shape[1] + 1, np.int64)
    for row in range(first, stop):
        for block in range(1, pool(y[row], means, starts)):
            breaks[row, starts[block] - 1] = True
