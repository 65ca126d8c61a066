"""The SVD of a small matrix by one-sided Jacobi rotations, from the V of the last call.

Columns are rotated in odd-even order (Luk and Park, 1989): neighbours rotate and change places, so that in n rounds
every pair has met. A row of the state holds the even columns and then the odd ones, and a round is a few vectors.
"""

import math

from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, shifted
from torchprox.solvers.tape.machine import Step
from torchprox.solvers.tape.products import fill, update
from torchprox.solvers.tape.vectors import WIDTH, filled, load, root, spread, store, summed, with_sign

_MOST_SWEEPS, _CALLS_A_START = 40, 200.0


def state_size(m: int, n: int) -> tuple[int, int]:
    """The room for one matrix, and the place of the odd columns in a row, which is as long again."""
    half = -(-(n + 1) // (2 * WIDTH)) * WIDTH
    return (m + n) * 2 * half + WIDTH, half


@small_kernel
def _round(x: Pointer, y: Pointer, m: int, n: int, stride: int, pairs: int) -> tuple[float, float]:
    """Make columns of x orthogonal to those of y in their first m rows. Returns Σ cos² between them, and Σ sin²."""
    one, tiny = spread(1.0), spread(1e-300)
    xx = yy = xy = spread(0.0)
    for row in range(m):
        a, b = load(x, row * stride, pairs), load(y, row * stride, pairs)
        xx, yy, xy = xx + a * a, yy + b * b, xy + a * b
    gap, twice = yy - xx, xy + xy
    length = root(gap * gap + twice * twice + tiny)
    side = gap + with_sign(length, gap)
    scale = one / root(side * side + twice * twice)
    cos, sin = with_sign(side * scale, one), twice * with_sign(scale, side)
    # Partial stores are slow without AVX-512, so idle lanes are written back; x last, as y's end may reach into it.
    across, stay_x, stay_y = filled(cos, pairs, 0.0), filled(sin, pairs, 1.0), filled(sin, pairs, -1.0)
    for row in range(m + n):
        a, b = load(x, row * stride, WIDTH), load(y, row * stride, WIDTH)
        store(y, row * stride, WIDTH, across * a - stay_y * b)
        store(x, row * stride, WIDTH, stay_x * a + across * b)
    return summed(xy * xy / (xx * yy + tiny)), summed(sin * sin)


@small_kernel
def _orthogonalise(rows: Pointer, m: int, n: int, half: int) -> None:
    for _ in range(_MOST_SWEEPS):
        cosines = sines = 0.0
        for turn in range(n):
            x, y = (shifted(rows, half), shifted(rows, 1)) if turn & 1 else (rows, shifted(rows, half))
            pairs = (n - (turn & 1)) // 2
            for lane in range(0, pairs, WIDTH):
                found = _round(shifted(x, lane), shifted(y, lane), m, n, 2 * half, pairs - lane)
                cosines, sines = cosines + found[0], sines + found[1]
        if not cosines * sines > 1e-26:  # a sweep leaves each cosine below the product of an old one and a sine
            break


@Step
def svd(w: Pointer, p: Pointer) -> None:
    """A, state; batch, m, n ≤ m, `state_size`. For each matrix U, V and the singular values, in any order."""
    m, n, half, stride = p[6], p[7], p[9], 2 * p[9]
    for j in range(p[5]):
        out, rows = shifted(w, p[2] + j * (m + n + 1) * n), shifted(w, p[4] + j * p[8])
        v, calls_left = shifted(rows, m * stride), shifted(rows, (m + n) * stride)
        if calls_left[0] <= 0:  # start afresh now and then, before rounding builds up in V
            fill(v, n * stride, 0.0)
            for i in range(n):
                v[i * stride + i // 2 + i % 2 * half] = 1.0
            calls_left[0] = _CALLS_A_START
        fill(rows, m * stride, 0.0)
        update(rows, shifted(w, p[3] + j * m * n), n, n // n, v, stride, m, n, stride, 1.0)
        _orthogonalise(rows, m, n, half)
        calls_left[0] -= 1
        for lane in range(0, stride, WIDTH):
            place, count = (
                (lane, (n + 1) // 2 - lane) if lane < half else ((n + 1) // 2 + lane - half, n // 2 + half - lane)
            )
            squares = spread(0.0)
            for row in range(m):
                squares = squares + load(rows, row * stride + lane, count) * load(rows, row * stride + lane, count)
            inverse = spread(1.0) / root(squares + spread(1e-300))
            for row in range(m + n):
                store(
                    out,
                    row * n + place,
                    count,
                    load(rows, row * stride + lane, count) * filled(inverse, WIDTH * (row < m), 1.0),
                )
            store(out, (m + n) * n + place, count, root(squares))
            if not summed(squares) < math.inf:
                calls_left[0] = 0.0
