"""Steps for total variation on a chain. Each docstring gives the operands; then the integers.

The running sums of θ are the shortest string within λ of those of β. Along a trajectory the string keeps most of its
knots, so those of the last call are mended until it is taut and inside. A knot is its position times its jump's sign.
"""

import math

import numba
import numpy as np

from torchprox.solvers.exact import chain_tv_kernel
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, recast, shifted
from torchprox.solvers.tape.machine import Step

_MOST_ROUNDS = 12
_TIE = 256 * np.finfo(np.float64).eps


@small_kernel
def _height(sums: Pointer, knot: int, n: int, lam: float) -> float:
    return sums[abs(knot)] + (lam if 0 < knot < n else -lam if knot < 0 else 0.0)


@small_kernel
def _slope(sums: Pointer, left: int, right: int, n: int, lam: float) -> float:
    return (_height(sums, right, n, lam) - _height(sums, left, n, lam)) / (abs(right) - abs(left))


@small_kernel
def _mend(beta: Pointer, n: int, lam: float, theta: Pointer, state: Pointer) -> bool:
    """Whether θ was found. The state holds the number of knots and the knots, then room."""
    knots, kept, sums = recast(state, np.int64), recast(shifted(state, n + 1), np.int64), shifted(state, 2 * n + 2)
    centre, running = beta[0], 0.0
    for j in range(n):
        sums[j + 1] = running = running + (beta[j] - centre)
    for _ in range(_MOST_ROUNDS if lam > 0 and abs(running) < math.inf else 0):
        top = 0
        for i in range(knots[0] + 1):
            knot = knots[i + 1] if i < knots[0] else n
            while top:
                before, after = _slope(sums, kept[top - 1], kept[top], n, lam), _slope(sums, kept[top], knot, n, lam)
                if (after - before if kept[top] > 0 else before - after) > _TIE * (lam + abs(after + centre)):
                    break
                top -= 1
            top += 1
            kept[top] = knot
        count = 0
        for i in range(top):
            first, stop, slope = abs(kept[i]), abs(kept[i + 1]), _slope(sums, kept[i], kept[i + 1], n, lam)
            start, worst, where = _height(sums, kept[i], n, lam), lam, 0
            theta[first] = slope + centre
            for j in range(first + 1, stop):
                theta[j], gap = slope + centre, start + slope * (j - first) - sums[j]
                if abs(gap) > worst:
                    worst, where = abs(gap), j if gap > 0 else -j
            if where:
                knots[count + 1], count = where, count + 1
            knots[count + 1], count = kept[i + 1], count + 1
        knots[0] = count - 1
        if count == top:
            return True
    return False


@Step
def chain_tv(w: Pointer, p: Pointer) -> None:
    """β, costs, state of 3n + 5 a row; rows, n."""
    n = p[7]
    for row in range(p[6]):
        beta, theta, state = (
            shifted(w, p[3] + row * n),
            shifted(w, p[2] + row * n),
            shifted(w, p[5] + row * (3 * n + 5)),
        )
        lam, threshold = w[p[4] + 2 * row], w[p[4] + 2 * row + 1]
        if not _mend(beta, n, lam, theta, state):
            costs, knots = numba.carray(shifted(state, 3 * n + 3), (1, 2)), recast(state, np.int64)
            costs[0, 0], knots[0] = lam, 0
            chain_tv_kernel.denoise_rows(0, 1, numba.carray(beta, (1, n)), costs, numba.carray(theta, (1, n)))
            for j in range(1, n):
                if theta[j] != theta[j - 1]:
                    knots[0] += 1
                    knots[knots[0]] = j if theta[j] > theta[j - 1] else -j
        for j in range(n if threshold != 0 else 0):
            theta[j] -= min(max(theta[j], -threshold), threshold)


@Step
def chain_tv_backward(w: Pointer, p: Pointer) -> None:
    """The gradient, θ, costs; rows, n. The gradients of β, then those of the costs."""
    rows, n = p[6], p[7]
    grad, theta = numba.carray(shifted(w, p[3]), (rows, n)), numba.carray(shifted(w, p[4]), (rows, n))
    for_beta, for_costs = (
        numba.carray(shifted(w, p[2]), (rows, n)),
        numba.carray(shifted(w, p[2] + rows * n), (rows, 2)),
    )
    chain_tv_kernel.pull_back_rows(0, rows, grad, theta, numba.carray(shifted(w, p[5]), (rows, 2)), for_beta, for_costs)
