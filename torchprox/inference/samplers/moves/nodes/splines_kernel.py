"""Sequences as the moves on knots hold them, and the direction in which a knot grows.

β = θ + Dᵀu, where D takes the differences. u, the flow, is ± the cost at each knot, and smaller elsewhere. Each
quantity is a row, with the sequences end to end. The potential is taken as a parabola in each θ and in each β.
"""

import numpy as np

from torchprox.inference.samplers.moves.nodes.tables_kernel import BASE, LIKELIHOOD, looked_up
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, call, called_kernel, shifted, summing_kernel
from torchprox.solvers.native.records import Record, passes
from torchprox.solvers.tape.vectors import pointer_to

# The first three have a trial value, `TRIAL` rows on. A parabola is two rows: its slope at zero, and its curvature.
# They are NumPy's integers, because numba compiles a kernel again for each of Python's.
BETA, THETA, FLOW, TRIAL = np.arange(4)
SIGN, COST, IN_BETA, _, IN_THETA, _, BUMP, PUSH, GROWTH, _UNIT, _SCRATCH, ROWS = np.arange(6, 18)
_NANOSECONDS_TO_PROJECT = 10


@small_kernel
def row(field: Record, kind: int, start: int = 0) -> Pointer:
    return shifted(pointer_to(field.rows, np.float64), kind * field.num_nodes + start)


@small_kernel
def bend(field: Record, kind: int, j: int) -> float:
    """Row j of D, times this quantity."""
    total = 0.0
    for t in range(field.differences + 1):
        total += pointer_to(field.stencil, np.float64)[t] * row(field, kind, j)[t]
    return total


@called_kernel
def copy_row(field: Record, source: int, target: int, start: int, size: int) -> None:
    given, taken = row(field, source, start), row(field, target, start)
    for i in range(size):
        taken[i] = given[i]


@called_kernel
def add_row(field: Record, source: int, factor: float, target: int, start: int, size: int) -> None:
    given, taken = row(field, source, start), row(field, target, start)
    for i in range(size):
        taken[i] += factor * given[i]


@called_kernel
def spread(field: Record, start: int, size: int) -> None:
    """Make `PUSH` the change in β that goes with a change of `BUMP` in the flow."""
    bump, push = row(field, BUMP, start), row(field, PUSH, start)
    for i in range(size + field.differences):
        push[i] = 0.0
    for t in range(field.differences + 1):
        factor = pointer_to(field.stencil, np.float64)[t]
        for i in range(size):
            push[i + t] += factor * bump[i]


@summing_kernel
def along(field: Record, parabola: int, at: int, direction: int, start: int, size: int) -> tuple[float, float]:
    """The slope and the curvature of some parabolas' sum."""
    lean, curve = row(field, parabola, start), row(field, parabola + 1, start)
    x, way, slope, curvature = row(field, at, start), row(field, direction, start), 0.0, 0.0
    for i in range(size):
        slope, curvature = slope + way[i] * (lean[i] + curve[i] * x[i]), curvature + curve[i] * way[i] ** 2
    return slope, curvature


@summing_kernel
def _rise(field: Record, parabola: int, kind: int, start: int, size: int) -> float:
    lean, curve = row(field, parabola, start), row(field, parabola + 1, start)
    old, new, total = row(field, kind, start), row(field, TRIAL + kind, start), 0.0
    for i in range(size):
        total += (new[i] - old[i]) * (lean[i] + 0.5 * curve[i] * (new[i] + old[i]))
    return total


@called_kernel
def _tabled_rise(field: Record, table: int, kind: int, start: int, size: int) -> float:
    old, new, total = row(field, kind), row(field, TRIAL + kind), 0.0
    for i in range(start, start + size):
        total += looked_up(field, table, i, new[i]) - looked_up(field, table, i, old[i])
    field.visits += 10 * size
    return total


@called_kernel
def takes_trial(field: Record, start: int, size: int, moves_theta: bool, log_odds: float) -> bool:
    """Metropolis's test of the trial β, and perhaps θ: by the parabolas, and then for their error by the tables."""
    of_base, of_levels = (
        _rise(field, IN_BETA, BETA, start, size),
        _rise(field, IN_THETA, THETA, start, size * moves_theta),
    )
    rise = of_base + of_levels
    if not passes(field, log_odds - rise):
        return False
    if not field.base_is_gaussian:
        of_base = _tabled_rise(field, BASE, BETA, start, size)
    if moves_theta and not field.likelihood_is_gaussian:
        of_levels = _tabled_rise(field, LIKELIHOOD, THETA, start, size)
    if not passes(field, rise - of_base - of_levels):
        return False
    copy_row(field, TRIAL + BETA, BETA, start, size)
    copy_row(field, TRIAL + THETA, THETA, start, size * moves_theta)
    field.rise += of_base + of_levels
    return True


@called_kernel
def window(field: Record, start: int, size: int) -> tuple[int, int]:
    """The start and size of the stretch outside which the growth of a knot in this interval is under about 1e-9."""
    first, signs, reach = (
        start - start % field.length,
        row(field, SIGN),
        1 + (field.differences > 1) * 8 * field.differences,
    )
    low, high, left, right = start, start + size, reach, reach
    while low > first and (left := left - (signs[low - 1] != 0)):
        low -= 1
    while high < first + field.length - field.differences and (right := right - (signs[high] != 0)):
        high += 1
    return low, high + field.differences - low


@called_kernel
def lay_growth(field: Record, j: int, start: int, size: int) -> float:
    """Make `GROWTH` the least change that bends θ by one at j and adds no other knot. Returns its squared norm.

    It is orthogonal to every sequence with the other knots, so β and θ move along it together, and the flow stays.
    """
    unit, growth, p, n = row(field, _UNIT), row(field, GROWTH), pointer_to(field.projection, np.int64), field.num_nodes
    for i in range(start, start + size):
        unit[i] = 0.0
    for t in range(field.differences + 1):
        unit[j + t] = pointer_to(field.stencil, np.float64)[t]
    for i in range(max(start - field.differences, 0), min(start + size + field.differences, n)):
        growth[i] = 0.0
    p[2], p[3], p[4], p[5], p[6], p[7] = GROWTH * n, _UNIT * n, SIGN * n, _SCRATCH * n, 1, size
    row(field, SIGN)[j] = 1.0
    call(p[0], (row(field, 0, start), p))
    row(field, SIGN)[j], squares = 0.0, 0.0
    for i in range(start, start + size):
        squares += growth[i] ** 2
    for i in range(start, start + size):
        growth[i] *= 1 / squares
    field.visits += 500 + _NANOSECONDS_TO_PROJECT * size * (1 if field.differences == 2 else 2 * field.differences)
    return 1 / squares
