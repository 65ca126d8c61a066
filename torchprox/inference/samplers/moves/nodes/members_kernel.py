"""Moving a few nodes of a graph to another level, while all the others keep theirs.

The members, which share a level, take a new one of their own or join a region beside them. That is a birth, a death, a
swap of sides, or, if they join the region they were in, a move within the set that leaves θ unchanged. The flows on
their border follow, and β with them: an edge to another level is full, and those to the members' own region are all
filled by one free share of their costs. So β runs along one curve, and the move is a Metropolis step on it.
The members are grown by random bonds, as in the Swendsen–Wang cuts of Barbu and Zhu (2005).
"""

import math
from typing import NamedTuple

from torchprox.inference.samplers.moves.nodes.field import arc, border, edge, node, slot, touched
from torchprox.inference.samplers.moves.nodes.routing_kernel import outflow, set_outflow, settle
from torchprox.inference.samplers.moves.nodes.tables_kernel import BASE, LIKELIHOOD, looked_up
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import called_kernel
from torchprox.solvers.native.records import Record, passes, uniform

_ALONE = -1
_SHARE_ALONE = 0.5  # of the proposals


class Place(NamedTuple):
    """A point of the curve. `region` is `_ALONE` or the one joined, by so many `edges` that are `filled` by −1 to 1."""

    level: float
    region: int
    edges: int
    filled: float


@small_kernel
def _noise(field: Record) -> float:
    """Student's t with two degrees of freedom, whose density and quantiles need only a square root."""
    u = uniform(field)
    return (2 * u - 1) / math.sqrt(2 * u * (1 - u))


@small_kernel
def _density(miss: float, scale: float) -> float:
    square = 2 + (miss / scale) ** 2
    return 1 / (scale * square * math.sqrt(square))


@called_kernel
def _grow(field: Record, seed: int, bond: float, most: int) -> bool:
    """Choose the members, and list their border. False if they would be too many. A neighbour's mark is negative."""
    done, field.move = 0, field.move + 1
    slot(field, 0).touched, node(field, seed).mark, region, count = seed, field.move, node(field, seed).region, 1
    while bond and done < count <= most:
        i, done, field.visits = slot(field, done).touched, done + 1, field.visits + 1
        for a in range(node(field, i).first_arc, node(field, i + 1).first_arc):
            other = node(field, arc(field, a).head)
            is_open = other.region == region and other.mark != field.move and edge(field, arc(field, a).edge).cost > 0
            if is_open and uniform(field) < bond:
                other.mark, slot(field, count).touched, count = field.move, arc(field, a).head, count + 1
    field.members, field.bordering = count, 0
    for k in range(count if count <= most else 0):
        i = slot(field, k).touched
        for a in range(node(field, i).first_arc, node(field, i + 1).first_arc):
            j, cost = arc(field, a).head, edge(field, arc(field, a).edge).cost
            other, listed = node(field, j), border(field, field.bordering)
            if other.mark != field.move and cost > 0:
                listed.arc, listed.inner, listed.outer, listed.cost = a, i, j, cost
                listed.region, listed.level, field.bordering = other.region, other.level, field.bordering + 1
                slot(field, count).touched = j
                count, other.mark = count + (other.mark != -field.move), -field.move
    field.touched, field.visits = count, field.visits + count
    return field.members <= most


@called_kernel
def _joined(field: Record, level: float, region: int) -> Place:
    """The members in a region, with the flow as it is. They are alone if no edge leads there."""
    edges, flow, capacity = 0, 0.0, 0.0
    for k in range(field.bordering):
        if border(field, k).region == region:
            edges, flow, capacity = (
                edges + 1,
                flow + outflow(field, border(field, k).arc),
                capacity + border(field, k).cost,
            )
    return Place(level, region, edges, flow / capacity) if edges else Place(level, _ALONE, 0, 0.0)


@small_kernel
def _flow_at(place: Place, out: Record) -> float:
    return out.cost * (place.filled if out.region == place.region else math.copysign(1.0, place.level - out.level))


@called_kernel
def _lay(field: Record, place: Place) -> None:
    """Give each touched node, as `moved`, the place's share of its β, and as `rate` the slope of that in `filled`."""
    for k in range(field.touched):
        touched(field, k).moved, touched(field, k).rate = place.level if k < field.members else 0.0, 0.0
    for k in range(field.bordering):
        out = border(field, k)
        inner, outer, flow = node(field, out.inner), node(field, out.outer), _flow_at(place, out)
        rate = out.cost * (out.region == place.region)
        inner.moved, outer.moved = inner.moved + flow, outer.moved - flow
        inner.rate, outer.rate = inner.rate + rate, outer.rate - rate


@called_kernel
def _likely_fill(field: Record, filled: float) -> tuple[float, float, float]:
    """The centre and the scale of the proposal for `filled`, and the edges' capacity, at the place that is laid."""
    slope, curvature, capacity = 0.0, 0.0, 0.0
    for k in range(field.touched):
        own = touched(field, k)
        slope += own.base_precision * own.rate * (own.rest + own.moved - own.base_mode)
        curvature, capacity = curvature + own.base_precision * own.rate**2, capacity + max(own.rate, 0.0)
    return min(max(filled - slope / curvature, -1.0), 1.0), min(0.8 / math.sqrt(curvature), 0.5), capacity


@small_kernel
def _likely_level(field: Record) -> tuple[float, float]:
    total, precision = 0.0, 0.0
    for k in range(field.members):
        own = touched(field, k)
        total, precision = total + own.precision * own.mode, precision + own.precision
    return total / precision, 1 / math.sqrt(precision)


@called_kernel
def _weight(field: Record, place: Place, other: float, fill: tuple[float, float, float]) -> float:
    """β's volume at a place, over the density of proposing the place from the `other` level."""
    if place.region == _ALONE:
        mode, scale = _likely_level(field)
        density = 0.5 * (_density(place.level - mode, scale) + _density(place.level - other, scale))
        return field.members / (density * (_SHARE_ALONE if field.bordering else 1.0))
    centre, scale, capacity = fill
    others = slot(field, place.region).size - field.members * (touched(field, 0).region == place.region)
    density = (1 - _SHARE_ALONE) * place.edges / field.bordering * _density(place.filled - centre, scale)
    return capacity * (1 + field.members / others) / density


@called_kernel
def _proposed(field: Record, level: float) -> tuple[Place, tuple[float, float, float]]:
    """A place, which is laid, and its `_likely_fill`."""
    if not field.bordering or uniform(field) < _SHARE_ALONE:
        mode, scale = _likely_level(field)
        place = Place((mode if uniform(field) < 0.5 else level) + scale * _noise(field), _ALONE, 0, 0.0)
        _lay(field, place)
        return place, (0.0, 0.0, 0.0)
    out = border(field, int(uniform(field) * field.bordering))
    place = _joined(field, out.level, out.region)
    _lay(field, place)
    fill = _likely_fill(field, place.filled)
    filled = fill[0] + fill[1] * _noise(field)
    for k in range(field.touched):
        touched(field, k).moved += (filled - place.filled) * touched(field, k).rate
    return Place(place.level, place.region, place.edges, filled), fill


@called_kernel
def _rise(field: Record, level: float) -> float:
    """Of the potential, on going to the place that is laid."""
    total = 0.0
    for k in range(field.touched):
        i, own = slot(field, k).touched, touched(field, k)
        own.moved += own.rest
        own.new_base_cost = looked_up(field, BASE, i, own.moved)
        own.new_level_cost = looked_up(field, LIKELIHOOD, i, level) if k < field.members else own.level_cost
        total += own.new_base_cost - own.base_cost + own.new_level_cost - own.level_cost
    return total


@called_kernel
def _go(field: Record, old: Place, new: Place) -> bool:
    """Move to the place whose rise is known, unless a region would break there."""
    size = 0.0
    for k in range(field.bordering):
        out = border(field, k)
        wanted, size = outflow(field, out.arc) + _flow_at(new, out) - _flow_at(old, out), max(size, out.cost)
        flow = min(max(wanted, -out.cost), out.cost) if out.region == new.region else _flow_at(new, out)
        set_outflow(field, out.arc, flow)
        node(field, out.inner).excess += wanted - flow
        node(field, out.outer).excess -= wanted - flow
    left = touched(field, 0).region
    joined = (
        new.region if new.region != _ALONE else left if old.region == _ALONE else slot(field, field.spare - 1).spare
    )
    for k in range(field.members):
        touched(field, k).region = joined
    if not settle(field, size):
        for k in range(field.members):
            touched(field, k).region = left
        return False
    field.spare -= slot(field, joined).size == 0
    slot(field, joined).size += field.members
    slot(field, left).size -= field.members
    slot(field, field.spare).spare = left
    field.spare += slot(field, left).size == 0
    for k in range(field.touched):
        own = touched(field, k)
        own.beta, own.level = own.moved, new.level if k < field.members else own.level
        own.base_cost, own.level_cost = own.new_base_cost, own.new_level_cost
    return True


@called_kernel
def move_members(field: Record, seed: int) -> float:
    """One step from this node, reversible for the potential in the tables. Returns how much that has risen."""
    most = int(1 / (1e-9 + uniform(field)))
    bond = uniform(field) if most > 1 else 0.0
    if not _grow(field, seed, bond, 2 * most):
        return 0.0
    old = _joined(field, touched(field, 0).level, touched(field, 0).region)
    _lay(field, old)
    for k in range(field.touched):
        touched(field, k).rest = touched(field, k).beta - touched(field, k).moved
    old_fill = _likely_fill(field, old.filled) if old.edges else (0.0, 0.0, 0.0)
    new, new_fill = _proposed(field, old.level)
    if not abs(new.filled) < 1:
        return 0.0
    rise = _rise(field, new.level)
    odds = _weight(field, new, old.level, new_fill) / _weight(field, old, new.level, old_fill)
    odds *= (1 - bond) ** (new.edges - old.edges)  # that no bond reaches the rest of the region
    return rise if passes(field, math.log(odds) - rise) and _go(field, old, new) else 0.0
