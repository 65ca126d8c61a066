"""Newton's steps and the backward pass for piecewise terms on the CPU, one problem at a time.

They do what `polish` and `linearised` do in torch operations, but factorise only the pinned rows, and
skip the zeros at both ends of each row. For differences that makes a step linear in the length.
"""

from typing import NamedTuple

import numpy as np

from torchprox.solvers.linalg.norm_kernel import largest
from torchprox.solvers.native.jit import hidden_kernel, kernel, summing_kernel

INDEX = np.uint64  # unsigned, so that numba emits no test for negative indices


class Rows(NamedTuple):
    """K and KKᵀ, and where their rows are not zero."""

    matrix: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    gram: np.ndarray
    gram_first: np.ndarray


class Factor(NamedTuple):
    """LDLᵀ of KKᵀ in the pinned rows."""

    pinned: np.ndarray
    before: np.ndarray  # how many rows before each row of K are pinned
    start: np.ndarray  # each row's first column in `lower`
    lower: np.ndarray
    inverse: np.ndarray  # of D
    step: np.ndarray


@summing_kernel
def _dot(a: np.ndarray, i: int, b: np.ndarray, first: int, stop: int) -> float:
    total = 0.0
    for k in range(INDEX(first), INDEX(stop)):
        total += a[INDEX(i), k] * b[k]
    return total


@hidden_kernel
def _subtract(a: np.ndarray, i: int, factor: float, b: np.ndarray, first: int, stop: int) -> None:
    for k in range(INDEX(first), INDEX(stop)):
        b[k] -= factor * a[INDEX(i), k]


@kernel
def _new_factor(m: int) -> Factor:
    pinned, before, start = np.empty(m + 1, np.int64), np.empty(m, np.int64), np.empty(m, np.int64)
    return Factor(pinned, before, start, np.empty((m, m)), np.empty(m), np.empty(m))


@hidden_kernel
def _factorise(rows: Rows, is_pinned: np.ndarray, ridge: float, factor: Factor) -> int:
    """Returns the number of pinned rows."""
    pinned, start, lower, scaled, count = factor.pinned, factor.start, factor.lower, factor.step, 0
    for row in range(len(is_pinned)):
        pinned[count], factor.before[row], count = row, count, count + is_pinned[row]
    for i in range(count):
        start[i] = factor.before[rows.gram_first[pinned[i]]]
        for j in range(start[i], i):
            scaled[j] = rows.gram[pinned[i], pinned[j]] - _dot(lower, j, scaled, max(start[i], start[j]), j)
            lower[i, j] = scaled[j] * factor.inverse[j]
        pivot = rows.gram[pinned[i], pinned[i]] - _dot(lower, i, scaled, start[i], i)
        factor.inverse[i] = 1 / (max(pivot, 0.0) + ridge)
    return count


@hidden_kernel
def _meet(rows: Rows, factor: Factor, count: int, target: np.ndarray, z: np.ndarray, y: np.ndarray) -> None:
    """Change y in the pinned rows, and z by −Kᵀ of that, until Kz is `target` there. A second pass undoes the ridge."""
    step = factor.step
    for _ in range(2):
        for i in range(count):
            row = factor.pinned[i]
            miss = _dot(rows.matrix, row, z, rows.first[row], rows.stop[row]) - target[row]
            step[i] = miss - _dot(factor.lower, i, step, factor.start[i], i)
        for i in range(count):
            step[i] *= factor.inverse[i]
        for i in range(count - 1, -1, -1):
            row = factor.pinned[i]
            _subtract(factor.lower, i, step[i], step, factor.start[i], i)
            _subtract(rows.matrix, row, step[i], z, rows.first[row], rows.stop[row])
            y[row] += step[i]


@hidden_kernel
def _split(v: np.ndarray, fields: np.ndarray, target: np.ndarray, y: np.ndarray, is_pinned: np.ndarray) -> None:
    """x = prox(v) and y = v − x; `target` is x plus the offset."""
    for j in range(len(v)):
        offset, weight, low, high = fields[0, j], fields[1, j], fields[2, j], fields[3, j]
        x = min(max(v[j] - min(max(v[j], -weight), weight), low), high)
        target[j], y[j], is_pinned[j] = x + offset, v[j] - x, ((x == 0) & (weight > 0)) | (x == low) | (x == high)


@kernel
def newton_rows(
    first: int,
    stop: int,
    rows: Rows,
    beta: np.ndarray,
    lam: np.ndarray,
    fields: np.ndarray,
    limits: tuple[int, float, float],
    v: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Step from each row of `v`, in place. `fields` has the offsets, weights, lows and highs of each problem."""
    (m, p), (steps, tolerance, ridge) = rows.matrix.shape, limits
    factor, z, is_pinned = _new_factor(m), np.empty(p), np.empty(m, np.bool_)
    target, y, miss = np.empty(m), np.empty(m), np.empty(m)
    for row in range(first, stop):
        point, own = v[row], fields[row]
        for step in range(steps + 1):
            _split(point, own, target, y, is_pinned)
            for k in range(p):
                z[k] = beta[row, k]
            for j in range(m):
                _subtract(rows.matrix, j, y[j], z, rows.first[j], rows.stop[j])
            for j in range(m if step else 0):
                miss[j] = _dot(rows.matrix, j, z, rows.first[j], rows.stop[j]) - target[j]
            size = max(largest(beta[row]), largest(z))
            believed = min(largest(point), 1e5 * size + lam[row, 0])
            solved[row] = step > 0 and largest(miss) <= tolerance * size + 1e-14 * believed
            if solved[row] or step == steps:
                break
            _meet(rows, factor, _factorise(rows, is_pinned, ridge, factor), target, z, y)
            # Full steps can go round in a cycle of pinned sets, which short ones break, more of them as time passes.
            kept = 0.5 + 0.1 * (step % 5) if step >= 7 and step % (3 if step < 16 else 2) == 1 else 0.0
            for j in range(m):
                new = _dot(rows.matrix, j, z, rows.first[j], rows.stop[j]) - own[0, j] + y[j]
                point[j] = new + kept * (point[j] - new)


@kernel
def force_rows(
    first: int, stop: int, rows: Rows, is_pinned: np.ndarray, ridge: float, grad: np.ndarray, force: np.ndarray
) -> None:
    """The multipliers of projecting each row of `grad` onto the null space of its pinned rows; both change in place."""
    factor, zeros = _new_factor(len(rows.matrix)), np.zeros(len(rows.matrix))
    for row in range(first, stop):
        _meet(rows, factor, _factorise(rows, is_pinned[row], ridge, factor), zeros, grad[row], force[row])
