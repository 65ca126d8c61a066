"""Steps that call LAPACK, on batches of matrices. Each docstring gives the operands; then the integers.

Ours are row-major, so it sees every matrix transposed. A factorisation that fails gives NaN.
"""

import math

import numpy as np

from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, call_fortran, recast, shifted
from torchprox.solvers.tape.machine import Step
from torchprox.solvers.tape.products import fill

_N, _T, _U, _L, _V = (ord(letter) for letter in "NTULV")


@small_kernel
def _copy(x: Pointer, out: Pointer, size: int) -> bool:
    """Also says whether x is finite, without which LAPACK may not return."""
    finite = True
    for i in range(size):
        out[i] = x[i]
        finite &= abs(x[i]) < math.inf
    return finite


@Step
def lu(w: Pointer, p: Pointer) -> None:
    """Aᵀ, state; batch, n, dgetrf. The transposed factors, then the pivots, then a flag for each singular matrix."""
    batch, n, pivots = p[5], p[6], recast(shifted(w, p[4]), np.int32)
    for j in range(batch):
        out = shifted(w, p[2] + j * n * n)
        _copy(shifted(w, p[3] + j * n * n), out, n * n)
        w[p[2] + batch * n * (n + 1) + j] = call_fortran(p[7], (n, n, out, n, pivots)) != 0
        for i in range(n):
            w[p[2] + batch * n * n + j * n + i] = pivots[i]


@Step
def solve_lu(w: Pointer, p: Pointer) -> None:
    """Transposed factors, pivots, Bᵀ, state; batch, n, m, whether to solve with Aᵀ, dgetrs. The transposed solution."""
    n, m, pivots = p[8], p[9], recast(shifted(w, p[6]), np.int32)
    for j in range(p[7]):
        out, given = shifted(w, p[2] + j * n * m), shifted(w, p[4] + j * n)
        _copy(shifted(w, p[5] + j * n * m), out, n * m)
        for i in range(n):
            pivots[i] = given[i] if 1 <= given[i] <= n else i + 1
        call_fortran(p[11], (_T if p[10] else _N, n, m, shifted(w, p[3] + j * n * n), n, pivots, out, n))


@Step
def eigh(w: Pointer, p: Pointer) -> None:
    """A, state of 66n; batch, n, whether to read the upper half, dsyev. Eigenvectors as rows, then eigenvalues."""
    batch, n, half = p[5], p[6], _L if p[7] else _U
    for j in range(batch):
        out, values = shifted(w, p[2] + j * n * n), shifted(w, p[2] + batch * n * n + j * n)
        finite = _copy(shifted(w, p[3] + j * n * n), out, n * n)
        if not finite or call_fortran(p[8], (_V, half, n, out, n, values, shifted(w, p[4]), 66 * n)):
            fill(out, n * n, math.nan)
            fill(values, n, math.nan)
