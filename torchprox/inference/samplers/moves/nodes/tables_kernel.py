"""The potential as two tables for each node: one in its θ, for the likelihood, and one in its β, for the base.

One gradient gives a slope for every node at once, so a few dozen fill all the tables. That is close to the truth if the
nodes do not interact, and only a poor proposal if they do. The points thin out away from a node's usual value.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.nodes.field import node
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import Pointer, called_kernel, shifted
from torchprox.solvers.native.records import Record, layout, record_at
from torchprox.solvers.tape.machine import WORK, run_at
from torchprox.solvers.tape.vectors import pointer_to

LIKELIHOOD, BASE = 0, 1
_HALF = 16
_PLACES = np.array([k / (_HALF + 1 - abs(k)) for k in range(-_HALF, _HALF + 1)])
_INVERSE_GAPS = 1 / np.diff(_PLACES)
POINTS = len(_PLACES)
POINT, GRID = layout(reals="value slope"), layout(reals="centre unit")  # the slope is for one unit
_STEEPEST = 1e9


@called_kernel
def evaluated(w: Pointer, field: Record, entry: int, z: int) -> Pointer:
    """A program's result for the point at an address."""
    return run_at(w, shifted(pointer_to(field.code, np.int64), entry), pointer_to(z, np.float64))


@small_kernel
def _grid(field: Record, kind: int, i: int) -> Record:
    return record_at(field.grids, GRID, kind * field.num_nodes + i)


@small_kernel
def _entry(field: Record, kind: int, i: int, k: int) -> Record:
    return record_at(field.tables, POINT, (kind * field.num_nodes + i) * POINTS + k)


@small_kernel
def _point(field: Record, kind: int, i: int, k: int) -> float:
    return _grid(field, kind, i).centre + _grid(field, kind, i).unit * _PLACES[k]


@called_kernel
def tabulate(w: Pointer, field: Record, kind: int) -> None:
    """At the trial point, whose nodes are written over: so the tables do not depend on them."""
    trial = pointer_to(field.trial, np.float64)
    for k in range(POINTS):
        for i in range(field.num_nodes):
            trial[node(field, i).coordinate] = _point(field, kind, i, k)
        slopes = evaluated(w, field, field.base_pulls if kind == BASE else field.node_pulls, field.trial)
        for i in range(field.num_nodes):
            slope = slopes[i] * _grid(field, kind, i).unit
            _entry(field, kind, i, k).slope = slope if abs(slope) < _STEEPEST else _STEEPEST * _PLACES[k]
    for i in range(field.num_nodes):
        for step in range(_HALF):
            for k, way in ((_HALF + step, 1), (_HALF - step, -1)):
                inner, outer = _entry(field, kind, i, k), _entry(field, kind, i, k + way)
                outer.value = inner.value + 0.5 * (_PLACES[k + way] - _PLACES[k]) * (inner.slope + outer.slope)
    w[WORK] += 4 * POINTS * field.num_nodes


@small_kernel
def looked_up(field: Record, kind: int, i: int, x: float) -> float:
    grid = _grid(field, kind, i)
    offset = x - grid.centre
    place = _HALF + (_HALF + 1) * offset / (grid.unit + abs(offset))
    k = np.uint32(min(place, POINTS - 2.0) if place > 0 else 0.0)
    step, entry = offset / grid.unit - _PLACES[k], _entry(field, kind, i, k)
    bend = (_entry(field, kind, i, k + 1).slope - entry.slope) * _INVERSE_GAPS[k]
    return entry.value + step * (entry.slope + 0.5 * step * bend)


@small_kernel
def _parabola(field: Record, kind: int, i: int, low: int, high: int) -> tuple[float, float, float]:
    """The point halfway between two of the table's, with the slope and the curvature there."""
    left, right, unit = _point(field, kind, i, low), _point(field, kind, i, high), _grid(field, kind, i).unit
    first, second = _entry(field, kind, i, low).slope / unit, _entry(field, kind, i, high).slope / unit
    return 0.5 * (left + right), 0.5 * (first + second), (second - first) / (right - left)


@small_kernel
def central_parabola(field: Record, kind: int, i: int) -> tuple[float, float, float]:
    return _parabola(field, kind, i, _HALF - 1, _HALF + 1)


@called_kernel
def is_linear(field: Record, kind: int, i: int, intercept: float, curvature: float) -> bool:
    """Whether the table's slopes are on this line, at a few points on either side."""
    fits, unit = True, _grid(field, kind, i).unit
    for k in range(2, POINTS, 7):
        miss = _entry(field, kind, i, k).slope / unit - intercept - curvature * _point(field, kind, i, k)
        fits &= abs(miss) <= 1e-6 * curvature * unit
    return fits


@called_kernel
def fit_gaussians(field: Record) -> None:
    """One like each node's base, and one like its θ would be with no neighbours."""
    for i in range(field.num_nodes):
        x, slope, curvature = _parabola(field, BASE, i, _HALF // 2, 3 * _HALF // 2)
        precision = max(curvature, 0.01 / _grid(field, BASE, i).unit ** 2)
        mode, best, least = x - slope / precision, _HALF, math.inf
        for k in range(1, POINTS - 1):
            value = (
                _entry(field, LIKELIHOOD, i, k).value + 0.5 * precision * (_point(field, LIKELIHOOD, i, k) - mode) ** 2
            )
            best, least = (k, value) if value < least else (best, least)
        slope = _entry(field, LIKELIHOOD, i, best).slope / _grid(field, LIKELIHOOD, i).unit
        low = best - (slope + precision * (_point(field, LIKELIHOOD, i, best) - mode) > 0)
        x, slope, curvature = _parabola(field, LIKELIHOOD, i, low, low + 1)
        own = node(field, i)
        own.base_mode, own.base_precision, own.precision = mode, precision, max(curvature, 0.0) + precision
        own.mode = x - (slope + precision * (x - mode)) / own.precision
