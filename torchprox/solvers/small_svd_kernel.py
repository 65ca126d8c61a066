"""One-sided Jacobi SVD of many small matrices at once.

Pairs of columns are rotated until all are orthogonal. The matrices are interleaved, so that every inner
loop runs over the batch and becomes vector instructions; LAPACK would take them one at a time. A pair
that is already orthogonal is left alone, so no matrix's result depends on its neighbours.
"""

import numpy as np

from torchprox.solvers.jit import kernel

LANES = 32
_SWEEPS = 40


@kernel
def _rotate(p: np.ndarray, q: np.ndarray, rows: int, work: np.ndarray, eps: float) -> int:
    """Make columns p and q, shaped (rows + columns) · LANES, orthogonal over their first `rows` entries."""
    pp, qq, pq, cos, sin = work[0], work[1], work[2], work[3], work[4]
    work[:3] = 0
    for i in range(rows):
        x, y = p[i * LANES : (i + 1) * LANES], q[i * LANES : (i + 1) * LANES]
        for lane in range(len(x)):
            pp[lane] += x[lane] * x[lane]
            qq[lane] += y[lane] * y[lane]
            pq[lane] += x[lane] * y[lane]
    turned = 0
    for lane in range(len(pp)):
        needed = (pq[lane] * pq[lane] > eps * eps * pp[lane] * qq[lane]) & (min(pp[lane], qq[lane]) > eps * eps / 64)
        gap, twice = qq[lane] - pp[lane], pq[lane] + pq[lane]
        tan = twice / (gap + np.copysign(np.sqrt(gap * gap + twice * twice), gap))
        sin[lane] = tan if needed else 0
        turned += needed
    if turned:
        for lane in range(len(pp)):
            cos[lane] = 1 / np.sqrt(1 + sin[lane] * sin[lane])
            sin[lane] *= cos[lane]
        for i in range(len(p) // LANES):
            x, y = p[i * LANES : (i + 1) * LANES], q[i * LANES : (i + 1) * LANES]
            for lane in range(len(x)):
                a, b = x[lane], y[lane]
                x[lane], y[lane] = cos[lane] * a - sin[lane] * b, sin[lane] * a + cos[lane] * b
    return turned


@kernel
def svd_blocks(first: int, stop: int, x: np.ndarray, u: np.ndarray, values: np.ndarray, vh: np.ndarray) -> None:
    """Decompose blocks `first` to `stop` of LANES matrices, each with at least as many rows as columns."""
    count, rows, columns = x.shape
    eps = x.dtype.type(2 * np.finfo(x.dtype).eps)
    stack = np.empty((columns, (rows + columns) * LANES), x.dtype)  # the matrix above the identity
    work, sizes = np.empty((5, LANES), x.dtype), np.empty(LANES, x.dtype)
    for block in range(first, stop):
        lanes = min(LANES, count - block * LANES)
        stack[:] = 0
        for lane in range(lanes):
            matrix = x[block * LANES + lane]
            size = x.dtype.type(0)
            for entry in matrix.flat:
                size = max(size, abs(entry))
            sizes[lane] = size if size > 0 else 1
            for j in range(columns):
                stack[j, (rows + j) * LANES + lane] = 1
                for i in range(rows):
                    stack[j, i * LANES + lane] = matrix[i, j] / sizes[lane]
        for _ in range(_SWEEPS):
            turned = 0
            for j in range(columns):
                for k in range(j + 1, columns):
                    turned += _rotate(stack[j], stack[k], rows, work, eps)
            if not turned:
                break
        for lane in range(lanes):
            index = block * LANES + lane
            for j in range(columns):
                square = 0.0
                for i in range(rows):
                    square += stack[j, i * LANES + lane] ** 2
                norm = np.sqrt(square) if square > eps * eps / 64 else 0.0
                values[index, j], inverse = norm * sizes[lane], 1 / norm if norm else 0.0
                for i in range(rows):
                    u[index, i, j] = stack[j, i * LANES + lane] * inverse
                for i in range(columns):
                    vh[index, j, i] = stack[j, (rows + i) * LANES + lane]
