"""Cholesky factors and triangular solves, for the sizes at which LAPACK spends most of its time on other things.

Each docstring gives the operands; then the integers. A factorisation that fails gives NaN.
"""

import math

from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, call_fortran, shifted
from torchprox.solvers.tape.machine import Step
from torchprox.solvers.tape.products import fill, update
from torchprox.solvers.tape.vectors import WIDTH, load, spread, store, summed

# Larger matrices go to the library.
LARGEST = 256
_N, _T, _U, _L, _R = (ord(letter) for letter in "NTULR")


@small_kernel
def _mix(out: Pointer, j: float, x: Pointer, k: float, size: int) -> None:
    """out = j·out + k·x."""
    for i in range(0, size - WIDTH + 1, WIDTH):
        store(out, i, WIDTH, spread(j) * load(out, i, WIDTH) + spread(k) * load(x, i, WIDTH))
    i, rest = size - size % WIDTH, size % WIDTH
    store(out, i, rest, spread(j) * load(out, i, rest) + spread(k) * load(x, i, rest))


@small_kernel
def _factorise(u: Pointer, n: int) -> int:
    """In place, four rows at a time. Returns the order of the first minor that is not positive, or zero."""
    for top in range(0, n, 4):
        corner, above = shifted(u, top * n + top), shifted(u, top)
        update(corner, above, n // n, n, above, n, min(n - top, 4), top, n - top, -1.0)
        for i in range(min(n - top, 4)):
            row = shifted(corner, i * n)
            for k in range(i):
                _mix(row, 1.0, shifted(corner, k * n), -corner[k * n + i], n - top)
            if not row[i] > 0:
                return top + i + 1
            _mix(row, 1 / math.sqrt(row[i]), row, 0.0, n - top)
            fill(row, i, 0.0)
    return 0


@Step
def cholesky(w: Pointer, p: Pointer) -> None:
    """A; batch, n, the strides of A along and down its lower half, dpotrf. The upper factors, then LAPACK's codes."""
    n = p[5]
    fill(shifted(w, p[2]), p[4] * n * n, 0.0)
    for j in range(p[4]):
        out, a = shifted(w, p[2] + j * n * n), shifted(w, p[3] + j * n * n)
        for row in range(n):
            for i in range(row, n):
                out[row * n + i] = a[row * p[6] + i * p[7]]
        w[p[2] + p[4] * n * n + j] = failed = (
            _factorise(out, n) if n <= LARGEST else call_fortran(p[8], (_L, n, out, n))
        )
        fill(out, n * n if failed else 0, math.nan)


@Step
def solve(w: Pointer, p: Pointer) -> None:
    """A, B; batch, n, m, whether A is upper, stored transposed and of unit diagonal, dtrsm. A⁻¹B for B of n × m."""
    n, m, way = p[6], p[7], -1 if p[8] else 1
    half, form, diagonal = _L if p[8] != p[9] else _U, _T if p[9] else _N, _U if p[10] else _N
    down, along = (way, way * n) if p[9] else (way * n, way)
    for i in range(p[5] * n * m):
        w[p[2] + i] = w[p[4] + i]
    for j in range(p[5]):
        x, a = shifted(w, p[2] + j * n * m), shifted(w, p[3] + j * n * n)
        if n > LARGEST:
            call_fortran(p[11], (_R, half, form, diagonal, m, n, 1.0, a, n, x, m))
            continue
        if p[8]:  # read backwards, it is a lower one
            x, a = shifted(x, (n - 1) * m), shifted(a, n * n - 1)
        for top in range(0, n, 4):
            rows = min(n - top, 4)
            update(shifted(x, way * top * m), shifted(a, top * down), down, along, x, way * m, rows, top, m, -1.0)
            for i in range(top, top + rows):
                row = shifted(x, way * i * m)
                for k in range(top, i):
                    _mix(row, 1.0, shifted(x, way * k * m), -a[i * down + k * along], m)
                if not p[10]:
                    _mix(row, 1 / a[i * (down + along)], row, 0.0, m)


@Step
def solve_vector(w: Pointer, p: Pointer) -> None:
    """As `solve`, for m = 1."""
    n = p[6]
    for i in range(p[5] * n):
        w[p[2] + i] = w[p[4] + i]
    for j in range(p[5]):
        x = shifted(w, p[2] + j * n)
        for count in range(n):
            i = n - 1 - count if p[8] else count
            line = shifted(w, p[3] + (j * n + i) * n)
            first, stop = (i + 1, n) if p[8] != p[9] else (0, i)
            scale = 1.0 if p[10] else 1 / line[i]
            if p[9]:
                x[i] *= scale
                _mix(shifted(x, first), 1.0, shifted(line, first), -x[i], stop - first)
            else:
                known = spread(0.0)
                for k in range(first, stop, WIDTH):
                    known = known + load(line, k, stop - k) * load(x, k, stop - k)
                x[i] = (x[i] - summed(known)) * scale
