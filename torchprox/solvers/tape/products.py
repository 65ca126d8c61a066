"""Steps that multiply matrices. Each docstring gives the operands; then the integers."""

import numpy as np

from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, call_fortran, called_kernel, recast, shifted, summing_kernel
from torchprox.solvers.tape.machine import Step
from torchprox.solvers.tape.vectors import WIDTH, Vector, load, pointer_to, spread, store, summed

_N, _T = ord("N"), ord("T")
Four = tuple[Pointer, Pointer, Pointer, Pointer]


@small_kernel
def fill(out: Pointer, size: int, value: float) -> None:
    for i in range(size):
        out[i] = value


@small_kernel
def _next_four(flags: Pointer, skip: bool, row: int, rows: int) -> tuple[int, int, int, int, int]:
    """How many of the next four rows with a flag there are, and those rows; the last is repeated to make four."""
    a = b = c = d = count = 0
    while row < rows and count < 4:
        if not skip or flags[row] != 0:
            a, b, c, d, count = (
                row if count < 1 else a,
                row if count < 2 else b,
                row if count < 3 else c,
                row,
                count + 1,
            )
        row += 1
    return count, a, b, c, d


@small_kernel
def _add_four(out: Pointer, k: Four, x: Four, i: int, count: int) -> None:
    total = load(out, i, count) + k[0] * load(x[0], i, count) + k[1] * load(x[1], i, count)
    store(out, i, count, total + k[2] * load(x[2], i, count) + k[3] * load(x[3], i, count))


@called_kernel
def combine_strided(
    out: Pointer, weights: Pointer, matrix: Pointer, rows: int, size: int, stride: int, skip: bool
) -> None:
    """out = weights · matrix, four rows to a pass; with `skip`, rows of weight zero are not read."""
    fill(out, size, 0.0)
    whole, (count, a, b, c, d) = size - size % WIDTH, _next_four(weights, skip, np.int64(0), rows)
    while count:
        x = (
            shifted(matrix, a * stride),
            shifted(matrix, b * stride),
            shifted(matrix, c * stride),
            shifted(matrix, d * stride),
        )
        kb, kc, kd = weights[b] if b > a else 0.0, weights[c] if c > b else 0.0, weights[d] if d > c else 0.0
        k = spread(weights[a]), spread(kb), spread(kc), spread(kd)
        for i in range(0, whole, WIDTH):
            _add_four(out, k, x, i, WIDTH)
        if whole < size:
            _add_four(out, k, x, whole, size - whole)
        count, a, b, c, d = _next_four(weights, skip, d + 1, rows)


@small_kernel
def _dot_four(sums: Four, y: Pointer, x: Four, i: int, count: int) -> Four:
    v = load(y, i, count)
    a, b = sums[0] + v * load(x[0], i, count), sums[1] + v * load(x[1], i, count)
    return a, b, sums[2] + v * load(x[2], i, count), sums[3] + v * load(x[3], i, count)


@called_kernel
def _dots(
    out: Pointer, y: Pointer, matrix: Pointer, rows: int, size: int, stride: int, flags: Pointer, skip: bool
) -> None:
    """out = matrix · y, four rows to a pass; with `skip`, it is zero where a flag is."""
    fill(out, rows, 0.0)
    whole, zero, (count, a, b, c, d) = size - size % WIDTH, spread(0.0), _next_four(flags, skip, np.int64(0), rows)
    while count:
        x = (
            shifted(matrix, a * stride),
            shifted(matrix, b * stride),
            shifted(matrix, c * stride),
            shifted(matrix, d * stride),
        )
        sums = _dot_four((zero, zero, zero, zero), y, x, whole, size - whole)
        for i in range(0, whole, WIDTH):
            sums = _dot_four(sums, y, x, i, WIDTH)
        out[a], out[b], out[c], out[d] = summed(sums[0]), summed(sums[1]), summed(sums[2]), summed(sums[3])
        count, a, b, c, d = _next_four(flags, skip, d + 1, rows)


@Step
def combine_rows(w: Pointer, p: Pointer) -> None:
    """x, B; batch, k, n. xB for each vector x."""
    k, n = p[6], p[7]
    for j in range(p[5]):
        combine_strided(
            shifted(w, p[2] + j * n), shifted(w, p[3] + j * k), shifted(w, p[4] + j * k * n), k, n, n, p[5] < 0
        )


@Step
def dot_rows(w: Pointer, p: Pointer) -> None:
    """x, Bᵀ; batch, k, n. xB for each vector x."""
    k, n = p[6], p[7]
    for j in range(p[5]):
        _dots(shifted(w, p[2] + j * n), shifted(w, p[3] + j * k), shifted(w, p[4] + j * k * n), n, k, k, w, p[5] < 0)


@Step
def combine_data(w: Pointer, p: Pointer) -> None:
    """A; m, k, n, then B's address, its stride, and whether it is in single precision. AB for a finite B."""
    k, n = p[5], p[6]
    for j in range(p[4]):
        out, x = shifted(w, p[2] + j * n), shifted(w, p[3] + j * k)
        if p[9]:
            combine_strided(out, x, pointer_to(p[7], np.float32), k, n, p[8], p[4] > 0)
        else:
            combine_strided(out, x, pointer_to(p[7], np.float64), k, n, p[8], p[4] > 0)


@Step
def dot_data(w: Pointer, p: Pointer) -> None:
    """A, flags; as for `combine_data` but with Bᵀ, then whether there are flags. AB, or zero where a flag is."""
    k, n = p[6], p[7]
    for j in range(p[5]):
        out, x, flags = shifted(w, p[2] + j * n), shifted(w, p[3] + j * k), shifted(w, p[4] + j * n)
        if p[10]:
            _dots(out, x, pointer_to(p[8], np.float32), n, k, p[9], flags, p[11] != 0)
        else:
            _dots(out, x, pointer_to(p[8], np.float64), n, k, p[9], flags, p[11] != 0)


@summing_kernel
def _sparse_dot(x: Pointer, columns: Pointer, weights: Pointer, first: int, stop: int) -> float:
    total = other = 0.0
    for i in range(first, stop - 1, 2):
        total, other = total + weights[i] * x[columns[i]], other + weights[i + 1] * x[columns[i + 1]]
    return total + other + (weights[stop - 1] * x[columns[stop - 1]] if (stop - first) & 1 else 0.0)


@Step
def sparse_rows(w: Pointer, p: Pointer) -> None:
    """A; m, k, n, then a sparse Bᵀ: where each of its rows starts and the last ends, columns, weights. AB."""
    k, n, starts = p[5], p[6], shifted(p, 7)
    columns, weights = shifted(starts, n + 1), recast(shifted(starts, n + 1 + starts[n]), np.float64)
    for j in range(p[4]):
        out, x = shifted(w, p[2] + j * n), shifted(w, p[3] + j * k)
        for i in range(n):
            out[i] = _sparse_dot(x, columns, weights, starts[i], starts[i + 1])


@small_kernel
def _add_to(out: Pointer, place: int, count: int, sign: Vector, x: Vector, y: Vector) -> None:
    store(out, place, count, load(out, place, count) + sign * x)
    store(out, place + WIDTH, count - WIDTH, load(out, place + WIDTH, count - WIDTH) + sign * y)


@small_kernel
def _tile(out: Pointer, a: Pointer, down: int, along: int, b: Pointer, stride: int, sizes: Four) -> None:
    """Up to four rows and two vectors of `update`, with the sums in registers."""
    rows, k, count, sign = sizes
    a1, a2, a3 = shifted(a, min(1, rows - 1) * down), shifted(a, min(2, rows - 1) * down), shifted(a, (rows - 1) * down)
    x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = spread(0.0)
    for j in range(k):
        x, y = load(b, j * stride, count), load(b, j * stride + WIDTH, count - WIDTH)
        k0, k1, k2, k3 = spread(a[j * along]), spread(a1[j * along]), spread(a2[j * along]), spread(a3[j * along])
        x0, x1, x2, x3 = x0 + k0 * x, x1 + k1 * x, x2 + k2 * x, x3 + k3 * x
        y0, y1, y2, y3 = y0 + k0 * y, y1 + k1 * y, y2 + k2 * y, y3 + k3 * y
    _add_to(out, 0, count, spread(sign), x0, y0)
    if rows > 1:
        _add_to(out, stride, count, spread(sign), x1, y1)
    if rows > 2:
        _add_to(out, 2 * stride, count, spread(sign), x2, y2)
    if rows > 3:
        _add_to(out, 3 * stride, count, spread(sign), x3, y3)


@called_kernel
def update(
    out: Pointer, a: Pointer, down: int, along: int, b: Pointer, stride: int, m: int, k: int, n: int, sign: float
) -> None:
    """out += sign · AB, where A has the strides `down` and `along`, and the rows of B and of `out` have `stride`."""
    for row in range(0, m, 4):
        rows, left = min(m - row, 4), shifted(a, row * down)
        for i in range(0, n, 2 * WIDTH):
            corner = shifted(out, row * stride + i)
            if n - i >= 2 * WIDTH:
                _tile(corner, left, down, along, shifted(b, i), stride, (rows, k, 2 * WIDTH, sign))
            else:
                _tile(corner, left, down, along, shifted(b, i), stride, (rows, k, n - i, sign))


@Step
def small_product(w: Pointer, p: Pointer) -> None:
    """A, B; batch, m, k, n, and whether A is stored transposed."""
    m, k, n = p[6], p[7], p[8]
    down, along = (1, m) if p[9] else (k, 1)
    fill(shifted(w, p[2]), p[5] * m * n, 0.0)
    for j in range(p[5]):
        out, a, b = shifted(w, p[2] + j * m * n), shifted(w, p[3] + j * m * k), shifted(w, p[4] + j * k * n)
        update(out, a, down, along, b, n, m, k, n, 1.0)


@Step
def product(w: Pointer, p: Pointer) -> None:
    """A, B; batch, m, k, n, whether A and B are stored transposed, dgemm."""
    m, k, n = p[6], p[7], p[8]
    (a_form, a_step), (b_form, b_step) = (_T, m) if p[9] else (_N, k), (_T, k) if p[10] else (_N, n)
    for j in range(p[5]):
        out, a, b = shifted(w, p[2] + j * m * n), shifted(w, p[3] + j * m * k), shifted(w, p[4] + j * k * n)
        call_fortran(p[11], (b_form, a_form, n, m, k, 1.0, b, b_step, a, a_step, 0.0, out, n))
