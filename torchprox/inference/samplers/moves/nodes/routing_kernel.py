"""Mending the flow after a small change of β. That succeeds exactly if β still maps to the θ that was meant."""

import math

from torchprox.inference.samplers.moves.nodes.field import arc, edge, node, slot, touched
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import called_kernel
from torchprox.solvers.native.records import Record

_FIRST_REACH, _ROUNDING = 16, 1e-11
_STUCK, _FAR = -1, -2


@small_kernel
def outflow(field: Record, a: int) -> float:
    return arc(field, a).sign * edge(field, arc(field, a).edge).flow


@small_kernel
def set_outflow(field: Record, a: int, flow: float) -> None:
    changed = edge(field, arc(field, a).edge)
    if changed.mark != field.move:
        changed.mark, changed.old_flow, slot(field, field.changed).changed = (
            field.move,
            changed.flow,
            arc(field, a).edge,
        )
        field.changed += 1
    changed.flow = arc(field, a).sign * flow


@small_kernel
def _room(field: Record, a: int, way: float) -> float:
    return edge(field, arc(field, a).edge).cost - way * outflow(field, a)


@called_kernel
def _search(field: Record, start: int, way: float, reach: int, tiny: float) -> int:
    """The nearest node of the region that can take the excess, or why there is none."""
    field.search += 1
    slot(field, 0).queued, node(field, start).seen, region = start, field.search, node(field, start).region
    found, done = 1, 0
    while done < min(found, reach):
        i, done, field.visits = slot(field, done).queued, done + 1, field.visits + 1
        for a in range(node(field, i).first_arc, node(field, i + 1).first_arc):
            other = node(field, arc(field, a).head)
            if other.region == region and other.seen != field.search and _room(field, a, way) > tiny:
                other.seen, other.came_by = field.search, a
                if way * other.excess < -tiny:
                    return arc(field, a).head
                slot(field, found).queued, found = arc(field, a).head, found + 1
    return _STUCK if done == found else _FAR


@called_kernel
def _send(field: Record, start: int, goal: int, way: float) -> None:
    amount, i = min(abs(node(field, start).excess), abs(node(field, goal).excess)), goal
    while i != start:
        amount, i = min(amount, _room(field, node(field, i).came_by, way)), arc(field, node(field, i).came_by).tail
    node(field, start).excess -= way * amount
    node(field, goal).excess += way * amount
    while goal != start:
        a = node(field, goal).came_by
        set_outflow(field, a, outflow(field, a) + way * amount)
        goal = arc(field, a).tail


@called_kernel
def settle(field: Record, size: float) -> bool:
    """Route the touched nodes' excess within their regions, or else restore the flow. `size` is a typical flow.

    The searches take turns and go ever further, so that a cut is found from its smaller side.
    """
    reach, tiny, is_open, is_stuck = _FIRST_REACH, _ROUNDING * size, True, False
    while is_open and not is_stuck:
        is_open = False
        for k in range(field.touched):
            goal = 0
            while abs(touched(field, k).excess) > 1000 * tiny and goal >= 0 and not is_stuck:
                way = math.copysign(1.0, touched(field, k).excess)
                goal = _search(field, slot(field, k).touched, way, reach, tiny)
                if goal >= 0:
                    _send(field, slot(field, k).touched, goal, way)
                is_open, is_stuck = is_open or goal == _FAR, goal == _STUCK
        reach *= 4
    for k in range(field.touched):
        touched(field, k).excess = 0.0
    for k in range(field.changed if is_stuck else 0):
        edge(field, slot(field, k).changed).flow = edge(field, slot(field, k).changed).old_flow
    field.changed = 0
    return not is_stuck
