"""Steps that call the exact kernels, on rows. Each docstring gives the operands; then the integers.

A step's state, which is its last operand, holds its warm start. All zeros mean cold.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from torchprox.solvers.exact import flow_kernel, graph_tv_kernel, isotonic_kernel, trend_kernel
from torchprox.solvers.graph_kernel import Adjacency, label_rows
from torchprox.solvers.linalg.laplacian_kernel import Network, Pattern
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.native.pointers import Pointer, recast, shifted
from torchprox.solvers.tape.machine import FAILURES, Step

_template = numba.njit(inline="always")


def packed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays as an instruction's last integers: the place and the size of each, then their bytes."""
    words = [np.frombuffer(each.tobytes() + bytes(-each.nbytes % 8), np.int64) for each in arrays]
    places = 2 * len(arrays) + np.cumsum([0, *map(len, words)])[:-1]
    return np.concatenate([np.column_stack([places, [each.size for each in arrays]]).ravel(), *words])


@_template
def _unpacked(p: Pointer, k: int, dtype: Any) -> np.ndarray:
    return numba.carray(recast(shifted(p, p[2 * k]), dtype), p[2 * k + 1])


@_template
def _matrix(w: Pointer, place: int, rows: int, columns: int) -> np.ndarray:
    return numba.carray(shifted(w, place), (rows, columns))


@_template
def _signs(w: Pointer, place: int, rows: int, columns: int) -> np.ndarray:
    return numba.carray(recast(shifted(w, place), np.int8), (rows, columns))


@kernel
def _convert(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@Step
def isotonic_breaks(w: Pointer, p: Pointer) -> None:
    """y; rows, n."""
    rows, n = p[4], p[5]
    breaks = np.zeros((rows, n - 1), np.bool_)
    isotonic_kernel.pool_rows(0, rows, _matrix(w, p[3], rows, n), breaks)
    _convert(breaks, _matrix(w, p[2], rows, n - 1))


@Step
def trend(w: Pointer, p: Pointer) -> None:
    """β, λ, state; rows, n, the stencil. θ, then the signs."""
    rows, n, stencil = p[6], p[7], _unpacked(shifted(p, 8), 0, np.float64)
    theta, signs = _matrix(w, p[2], rows, n), _signs(w, p[5], rows, n + 1 - len(stencil))
    solved = np.empty(rows, np.bool_)
    trend_kernel.solve_rows(
        0, rows, stencil, _matrix(w, p[3], rows, n), _matrix(w, p[4], rows, 1), theta, signs, solved
    )
    _convert(signs, _matrix(w, p[2] + rows * n, rows, signs.shape[1]))
    for row in range(rows):
        if not solved[row]:
            theta[row, :], w[FAILURES] = np.nan, w[FAILURES] + 1


@Step
def trend_project(w: Pointer, p: Pointer) -> None:
    """x, knots, state; rows, n, the stencil."""
    rows, n, stencil = p[6], p[7], _unpacked(shifted(p, 8), 0, np.float64)
    out, knots = _matrix(w, p[2], rows, n), _signs(w, p[5], rows, n + 1 - len(stencil))
    _convert(_matrix(w, p[3], rows, n), out)
    _convert(_matrix(w, p[4], rows, knots.shape[1]), knots)
    trend_kernel.project_rows(0, rows, stencil, knots, out)


@Step
def graph_tv(w: Pointer, p: Pointer) -> None:
    """β, costs, state; rows, nodes, edges, a flag, the state's two sizes for a row, the `Adjacency`.

    θ, then the labels, then with the flag the flows.
    """
    rows, n, m, with_flows, reals, integers, at = p[6], p[7], p[8], p[9], p[10], p[11], shifted(p, 12)
    ends = _unpacked(at, 0, np.uint32), _unpacked(at, 1, np.uint32)
    arcs = _unpacked(at, 2, np.uint32), _unpacked(at, 3, np.uint32), _unpacked(at, 4, np.uint32)
    graph = Adjacency(ends[0], ends[1], arcs[0], arcs[1], arcs[2], _unpacked(at, 5, np.float64))
    beta, costs, theta = _matrix(w, p[3], rows, n), _matrix(w, p[4], rows, m), _matrix(w, p[2], rows, n)
    labels = np.empty((rows, n), np.int64)
    for row in range(rows):
        state = shifted(w, p[5] + row * (reals + integers))
        counts = numba.carray(recast(shifted(state, reals), np.int64), integers)
        graph_tv_kernel.solve_row(
            graph, beta[row], costs[row], theta[row], labels[row], numba.carray(state, reals), counts
        )
        for edge in range(m * with_flows):
            w[p[2] + rows * 2 * n + row * m + edge] = state[edge]
    _convert(labels, _matrix(w, p[2] + rows * n, rows, n))


@Step
def components(w: Pointer, p: Pointer) -> None:
    """Flags on the edges; rows, nodes, edges, the edges' ends."""
    rows, n, m = p[4], p[5], p[6]
    joined, labels = np.empty((rows, m), np.bool_), np.empty((rows, n), np.int64)
    _convert(_matrix(w, p[3], rows, m), joined)
    label_rows(numba.carray(shifted(p, 7), (m, 2)), joined, labels)
    _convert(labels, _matrix(w, p[2], rows, n))


@_template
def _network(p: Pointer) -> Network:
    pattern = Pattern(
        _unpacked(p, 2, np.uint32),
        _unpacked(p, 3, np.uint32),
        _unpacked(p, 4, np.uint32),
        _unpacked(p, 5, np.uint32),
        _unpacked(p, 6, np.uint32),
        _unpacked(p, 7, np.uint32),
        _unpacked(p, 8, np.uint32),
    )
    return Network(_unpacked(p, 0, np.uint32), _unpacked(p, 1, np.uint32), pattern)


@Step
def flow(w: Pointer, p: Pointer) -> None:
    """β, costs, state; rows, edges, nodes, the `Network`. θ, then the signs."""
    rows, m, n = p[6], p[7], p[8]
    beta, costs, theta = _matrix(w, p[3], rows, m), _matrix(w, p[4], rows, m + n), _matrix(w, p[2], rows, m)
    signs, steps = np.empty((rows, m + n), np.int8), np.empty(rows, np.int64)
    flow_kernel.solve_rows(
        0, rows, _network(shifted(p, 9)), beta, costs, _matrix(w, p[5], rows, n), theta, signs, steps
    )
    _convert(signs, _matrix(w, p[2] + rows * m, rows, m + n))
    for row in range(rows):
        w[FAILURES] += steps[row] < 0


@Step
def flow_project(w: Pointer, p: Pointer) -> None:
    """x, costs, signs; rows, edges, nodes, the `Network`."""
    rows, m, n = p[6], p[7], p[8]
    out, signs = _matrix(w, p[2], rows, m), np.empty((rows, m + n), np.int8)
    _convert(_matrix(w, p[3], rows, m), out)
    _convert(_matrix(w, p[5], rows, m + n), signs)
    flow_kernel.project_rows(0, rows, _network(shifted(p, 9)), _matrix(w, p[4], rows, m + n), signs, out)
