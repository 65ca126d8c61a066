"""Closed forms, each in a few passes over a row and with no intermediate tensors. Sums are in double precision.

A map returns whether it served. It does not if the squares of a row add up to no finite number of the row's type.
"""

from typing import Any

import numpy as np

from torchprox.solvers.direct.addresses import Batch, rows_of
from torchprox.solvers.direct.pool_kernel import pool
from torchprox.solvers.native.jit import hidden_kernel, kernel, summing_kernel
from torchprox.solvers.native.pointers import bits_of, from_bits


@summing_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += np.float64(a[j]) * b[j]
    return total


@summing_kernel
def _scale(x: np.ndarray, factor: float, out: np.ndarray) -> None:
    for j in range(len(x)):
        out[j] = factor * x[j]


@summing_kernel
def _above(x: np.ndarray, top: float, level: float) -> tuple[float, float]:
    """The sum and the number of the entries of x − top that exceed `level`."""
    total, count = 0.0, 0.0
    for j in range(len(x)):
        value = x[j] - top
        total, count = total + (value if value > level else 0.0), count + (1.0 if value > level else 0.0)
    return total, count


@hidden_kernel
def _ordered(bits: int) -> int:
    """The bits of a double as an integer that sorts as the double does, and back."""
    return bits ^ ((bits >> 63) & 0x7FFF_FFFF_FFFF_FFFF)


@summing_kernel
def _largest(x: np.ndarray) -> float:
    top = -(2**63 - 1)  # a maximum of integers is taken in vector lanes, and one of floats is not
    for j in range(len(x)):
        top = max(top, _ordered(bits_of(np.float64(x[j]))))
    return from_bits(_ordered(top))


@hidden_kernel
def _fits(square: float, x: np.ndarray) -> bool:
    return square <= np.finfo(x.dtype).max


@kernel
def _level(x: np.ndarray, total: float) -> tuple[float, float]:
    """The largest entry, and the τ with Σ max(x − top − τ, 0) = total, by Newton's steps (Michelot, 1986)."""
    top, level, before = _largest(x), -total, np.inf
    while True:
        above, count = _above(x, top, level)
        if not 0 < count < before:
            return top, level
        level, before = (above - total) / count, count


@kernel
def level_rows(
    first: int, stop: int, x: np.ndarray, totals: np.ndarray, levels: np.ndarray, slopes: np.ndarray
) -> None:
    """`threshold.simplex_level`, and its derivative in x."""
    for row in range(first, stop):
        top, level = _level(x[row], totals[row, 0])
        level, levels[row, 0] = min(level, -1e-300), top + level
        share = 1 / _above(x[row], top, level)[1]
        for j in range(x.shape[1]):
            slopes[row, j] = share if x[row, j] - top > level else 0.0


@summing_kernel
def _shrink(x: np.ndarray, out: np.ndarray, threshold: Any, factor: Any) -> float:
    square = x.dtype.type(0)
    for j in range(len(x)):
        square += x[j] * x[j]
        out[j] = 0 if abs(x[j]) <= threshold else factor * (x[j] - np.copysign(threshold, x[j]))
    return square


@kernel
def shrink(first: int, stop: int, batch: Batch, threshold: float, factor: float) -> bool:
    """`factor` times the soft threshold."""
    x, out = rows_of(batch, first, stop - first)
    return _fits(_shrink(x, out, x.dtype.type(threshold), x.dtype.type(factor)), x)


@summing_kernel
def _clip(x: np.ndarray, out: np.ndarray, low: Any, high: Any) -> float:
    square = x.dtype.type(0)
    for j in range(len(x)):
        square += x[j] * x[j]
        raised = x[j] if x[j] > low else low
        out[j] = raised if raised < high else high
    return square


@kernel
def clip(first: int, stop: int, batch: Batch, low: float, high: float) -> bool:
    x, out = rows_of(batch, first, stop - first)
    return _fits(_clip(x, out, x.dtype.type(low), x.dtype.type(high)), x)


@kernel
def simplex(first: int, stop: int, batch: Batch, total: float) -> bool:
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        if not _fits(_dot(x, x), x):
            return False
        top, level = _level(x, total)
        for j in range(len(x)):
            out[j] = max(x[j] - top - level, 0.0)
    return True


@summing_kernel
def _magnitudes(x: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Fills them in, and returns their sum and that of their squares."""
    total, square = 0.0, 0.0
    for j in range(len(x)):
        out[j] = abs(x[j])
        total, square = total + abs(x[j]), square + np.float64(x[j]) * x[j]
    return total, square


@kernel
def l1_ball(first: int, stop: int, batch: Batch, radius: float, is_rest: bool) -> bool:
    """The projection, or what it leaves of x, which is the prox of radius · max|x|."""
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        total, square = _magnitudes(x, out)
        if not _fits(square, x):
            return False
        top, level = _level(out, radius) if total > radius else (0.0, 0.0)
        if is_rest:
            for j in range(len(x)):
                out[j] = min(max(x[j], -(top + level)), top + level) + 0.0
        else:
            for j in range(len(x)):
                out[j] = np.copysign(max(abs(x[j]) - top - level, 0.0), x[j])
    return True


@kernel
def l2_ball(first: int, stop: int, batch: Batch, radius: float) -> bool:
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        square = _dot(x, x)
        if not _fits(square, x):
            return False
        _scale(x, radius / np.sqrt(square) if np.sqrt(square) > radius else 1.0, out)
    return True


@kernel
def second_order_cone(first: int, stop: int, batch: Batch) -> bool:
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        norm, t = np.sqrt(_dot(x[:-1], x[:-1])), x[-1]
        if not _fits(norm * norm + t * t, x):
            return False
        height = t if norm < t else max((norm + t) / 2, 0.0)
        _scale(x, height / norm if norm > height else 1.0, out)
        out[-1] = height
    return True


@kernel
def halfspace(first: int, stop: int, batch: Batch, normal: np.ndarray, bound: float) -> bool:
    square = _dot(normal, normal) or 1.0
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        if not _fits(_dot(x, x), x):
            return False
        multiple = max(_dot(normal, x) - bound, 0.0) / square
        for j in range(len(x)):
            out[j] = x[j] - multiple * normal[j]
    return True


@kernel
def shrink_rows(first: int, stop: int, batch: Batch, lam: float) -> bool:
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        square = _dot(x, x)
        if not _fits(square, x):
            return False
        _scale(x, max(1 - lam / np.sqrt(square), 0.0), out)
    return True


@kernel
def shrink_groups(first: int, stop: int, batch: Batch, labels: np.ndarray, lam: float) -> bool:
    factors = np.empty(int(_largest(labels)) + 1)
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        if not _fits(_dot(x, x), x):
            return False
        factors[:] = 0.0
        for j in range(len(x)):
            factors[np.uint64(labels[j])] += np.float64(x[j]) ** 2
        for group in range(len(factors)):
            factors[group] = max(1 - lam / np.sqrt(factors[group]), 0.0)
        for j in range(len(x)):
            out[j] = x[j] * factors[np.uint64(labels[j])]
    return True


@kernel
def monotone(first: int, stop: int, batch: Batch) -> bool:
    n = batch[2]
    means, starts = np.empty(n), np.empty(n + 1, np.int64)
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        if not _fits(_dot(x, x), x):
            return False
        for block in range(pool(x, means, starts)):
            for j in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                out[j] = means[block]
    return True


@kernel
def sorted_l1(first: int, stop: int, batch: Batch, order: np.ndarray, weights: np.ndarray, lam: float) -> bool:
    """`order` sorts each row by rising magnitude."""
    n = len(weights)
    shrunk, means, starts = np.empty(n), np.empty(n), np.empty(n + 1, np.int64)
    for row in range(first, stop):
        x, out = rows_of(batch, row, 1)
        if not _fits(_dot(x, x), x):
            return False
        for j in range(n):
            shrunk[j] = abs(x[np.uint64(order[row, j])]) - lam * weights[np.uint64(n - 1 - j)]
        for block in range(pool(shrunk, means, starts)):
            for j in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                place = np.uint64(order[row, j])
                out[place] = np.copysign(max(means[block], 0.0), x[place])
    return True


@kernel
def finite(first: int, stop: int, batch: Batch) -> bool:
    """The check alone, for maps that torch then computes."""
    x = rows_of(batch, first, stop - first)[0]
    return _fits(_squares(x), x)


@summing_kernel
def _squares(x: np.ndarray) -> float:
    square = x.dtype.type(0)
    for j in range(len(x)):
        square += x[j] * x[j]
    return square
