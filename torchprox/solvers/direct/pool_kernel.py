"""Pooling adjacent violators in one row."""

import numpy as np

from torchprox.solvers.native.jit import hidden_kernel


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
