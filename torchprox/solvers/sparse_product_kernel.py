"""Matrix products that skip zeros. `factor` has one row for each column of the sparse matrix."""

import numba
import numpy as np

from torchprox.solvers.jit import kernel


@kernel
def count_nonzero(x: np.ndarray) -> int:
    count = 0
    for entry in x.ravel():
        count += entry != 0
    return count


@kernel
def sparse_times(x: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    """Add x @ factor to `out`."""
    for row in range(x.shape[0]):
        total = out[row]
        for j in range(x.shape[1]):
            entry = x[row, j]
            if entry != 0:
                line = factor[j]
                for k in range(len(line)):
                    total[k] += entry * line[k]


@numba.njit(fastmath={"reassoc", "contract"})  # a sum may be reordered into vector lanes
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = a.dtype.type(0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def times_where(x: np.ndarray, factor: np.ndarray, mask: np.ndarray, out: np.ndarray) -> None:
    """Write x @ factorᵀ to `out` wherever `mask` is not zero."""
    for row in range(x.shape[0]):
        for j in range(mask.shape[1]):
            if mask[row, j] != 0:
                out[row, j] = _dot(x[row], factor[j])
