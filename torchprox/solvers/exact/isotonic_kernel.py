"""Pooling adjacent violators, in linear time."""

import numpy as np

from torchprox.solvers.direct.pool_kernel import pool
from torchprox.solvers.native.jit import kernel


@kernel
def pool_rows(first: int, stop: int, y: np.ndarray, breaks: np.ndarray) -> None:
    """Set `breaks[row, j]` where the non-decreasing fit to `y[row]` rises after entry j."""
    means, starts = np.empty(y.shape[1]), np.empty(y.shape[1] + 1, np.int64)
    for row in range(first, stop):
        for block in range(1, pool(y[row], means, starts)):
            breaks[row, starts[block] - 1] = True
