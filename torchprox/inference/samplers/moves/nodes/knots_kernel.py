"""Moving the flow on an interval of a sequence, and with it a knot.

Add ever more of a smooth bump to the flow. At first θ stays as it is. Where the flow reaches its limit, a knot is born,
and β goes on along that knot's growth. So β runs along a curve, with a knot at either end, and each move is a
Metropolis step on it: a slide within the flat part, a birth or a death. To shift a knot, the flow is first tilted, so
that it reaches the limit at another place. The interval is chosen blindly, and is of no use if it has two knots.
"""

import math
from typing import NamedTuple

from torchprox.inference.samplers.moves.nodes.splines_kernel import (
    BETA,
    BUMP,
    COST,
    FLOW,
    GROWTH,
    IN_BETA,
    IN_THETA,
    PUSH,
    SIGN,
    THETA,
    TRIAL,
    add_row,
    along,
    bend,
    copy_row,
    lay_growth,
    row,
    spread,
    takes_trial,
    window,
)
from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.pointers import called_kernel
from torchprox.solvers.native.records import Record, uniform

_NONE, _SEVERAL, _FAR = -1, -2, 1e100
_SHARE_OF_DEATHS, _LEAST_CHANCE = 0.25, 0.03


class Proposal(NamedTuple):
    """Student's t with two degrees of freedom, cut to a range, whose ends are given as quantiles from −1 to 1."""

    centre: float
    scale: float
    low: float
    high: float


@called_kernel
def _proposal(slope: float, curvature: float, low: float, high: float) -> Proposal:
    """One like the density whose potential has this slope and curvature at zero."""
    centre = min(max(-slope / curvature, low), high)
    scale = 1 / (1.25 * math.sqrt(curvature) + abs(slope + curvature * centre))
    low, high = (low - centre) / scale, (high - centre) / scale
    return Proposal(centre, scale, low / math.sqrt(2 + low**2), high / math.sqrt(2 + high**2))


@small_kernel
def _drawn(field: Record, proposal: Proposal) -> float:
    quantile = proposal.low + (proposal.high - proposal.low) * uniform(field)
    return proposal.centre + proposal.scale * quantile * math.sqrt(2 / (1 - quantile**2))


@small_kernel
def _room(proposal: Proposal, x: float) -> float:
    """One over the density."""
    square = 2 + ((x - proposal.centre) / proposal.scale) ** 2
    return 0.5 * proposal.scale * (proposal.high - proposal.low) * square * math.sqrt(square)


@called_kernel
def _lay_bump(field: Record, start: int, size: int, is_tilt: bool) -> None:
    """The flow with the most area for the size of its push, or that times a line through its middle."""
    bump, unit = row(field, BUMP, start), 1 / (size + 1)
    for i in range(size):
        bump[i] = 2 * (i + 1) * unit - 1 if is_tilt else 1.0
    for r in range(field.differences):
        for i in range(size):
            bump[i] *= (i + 1 + r) * (size - i + r) * unit**2
    spread(field, start, size)
    field.visits += 100 + 6 * size


@called_kernel
def _limit(field: Record, start: int, size: int, sign: float) -> tuple[float, int]:
    """How much of the bump takes the trial flow to its limit on this side, and where."""
    bump, flow, cost = row(field, BUMP), row(field, TRIAL + FLOW), row(field, COST)[start]
    least, place = math.inf, start
    for j in range(start, start + size):
        if cost - sign * flow[j] < least * bump[j]:
            least, place = (cost - sign * flow[j]) / bump[j], j
    return sign * least, place


@called_kernel
def _push(field: Record, amount: float, start: int, size: int) -> None:
    add_row(field, BUMP, amount, TRIAL + FLOW, start, size)
    add_row(field, PUSH, amount, TRIAL + BETA, start, size + field.differences)


@called_kernel
def _flat_part(field: Record, start: int, size: int, sign: float) -> tuple[Proposal, float]:
    """A proposal for the amount of the bump, and the chance that a birth is worth trying on this side."""
    low, high = _limit(field, start, size, -1.0)[0], _limit(field, start, size, 1.0)[0]
    slope, curvature = along(field, IN_BETA, TRIAL + BETA, PUSH, start, size + field.differences)
    proposal, end = _proposal(slope, curvature, low, high), high if sign > 0 else low
    rise = (end - proposal.centre) * (slope + 0.5 * curvature * (end + proposal.centre))
    return proposal, max(math.exp(-rise), _LEAST_CHANCE) if sign else 0.0


@called_kernel
def _bends(field: Record, sign: float, start: int, size: int) -> Proposal:
    """A proposal for the amount of the growth that is laid, within which the other knots keep their signs."""
    low, high, signs = 0.0 if sign > 0 else -_FAR, _FAR if sign > 0 else 0.0, row(field, SIGN)
    for j in range(max(start - 1, 0), start + size - field.differences + 1):
        if signs[j]:
            now, rate = signs[j] * bend(field, TRIAL + THETA, j), signs[j] * bend(field, GROWTH, j)
            low, high = max(low, -now / rate) if rate > 0 else low, min(high, -now / rate) if rate < 0 else high
    of_base, of_levels = (
        along(field, IN_BETA, TRIAL + BETA, GROWTH, start, size),
        along(field, IN_THETA, TRIAL + THETA, GROWTH, start, size),
    )
    return _proposal(of_base[0] + of_levels[0], of_base[1] + of_levels[1], low, max(low, high))


@called_kernel
def _grow(field: Record, amount: float, start: int, size: int) -> None:
    add_row(field, GROWTH, amount, TRIAL + BETA, start, size)
    add_row(field, GROWTH, amount, TRIAL + THETA, start, size)


@called_kernel
def _keeps_signs(field: Record, start: int, size: int) -> bool:
    kept, signs = True, row(field, SIGN)
    for j in range(max(start - 1, 0), start + size - field.differences + 1):
        kept &= not signs[j] or signs[j] * bend(field, TRIAL + THETA, j) > 0
    return kept


@called_kernel
def _knot_in(field: Record, start: int, size: int) -> int:
    found = _NONE
    for j in range(start, start + size):
        if row(field, SIGN)[j]:
            if found != _NONE:
                return _SEVERAL
            found = j
    return found


@called_kernel
def _accepts(field: Record, start: int, size: int, first: int, count: int, odds: float) -> bool:
    """Test the trial, whose flow has changed on the interval, and whose θ on the window, if that has a size."""
    first, changed = first if count else start, count if count else size + field.differences
    taken = takes_trial(field, first, changed, count > 0, math.log(odds))
    if taken:
        copy_row(field, TRIAL + FLOW, FLOW, start, size)
    return taken


@called_kernel
def _opened(field: Record, start: int, size: int) -> tuple[int, int]:
    """The interval's window, with trial values."""
    first, count = window(field, start, size)
    copy_row(field, BETA, TRIAL + BETA, first, count)
    copy_row(field, THETA, TRIAL + THETA, max(first - 1, 0), min(count + 2, field.num_nodes - max(first - 1, 0)))
    return first, count


@called_kernel
def _weight(field: Record, j: int, sign: float, first: int, count: int, is_born: bool) -> float:
    """Grow a knot in the trial, or take it away. Returns β's volume there, over the density of proposing its bend."""
    volume, amount = lay_growth(field, j, first, count), bend(field, THETA, j)
    if not is_born:
        _grow(field, -amount, first, count)
    proposal = _bends(field, sign, first, count)
    if is_born:
        amount = _drawn(field, proposal)
        _grow(field, amount, first, count)
    return volume * _room(proposal, amount)


@called_kernel
def _slide(field: Record, start: int, size: int) -> None:
    proposal = _flat_part(field, start, size, 0.0)[0]
    amount = _drawn(field, proposal)
    _push(field, amount, start, size)
    _accepts(field, start, size, 0, 0, _room(proposal, amount) / _room(proposal, 0.0))


@called_kernel
def _birth(field: Record, start: int, size: int) -> None:
    sign = math.copysign(1.0, uniform(field) - 0.5)
    proposal, chance = _flat_part(field, start, size, sign)
    if uniform(field) < chance:
        (amount, j), (first, count) = _limit(field, start, size, sign), _opened(field, start, size)
        _push(field, amount, start, size)
        odds = _weight(field, j, sign, first, count, True) / row(field, BUMP)[j]
        if _accepts(field, start, size, first, count, odds * 2 * _SHARE_OF_DEATHS / (chance * _room(proposal, 0.0))):
            row(field, SIGN)[j] = sign


@called_kernel
def _dies(field: Record, start: int, size: int, j: int, sign: float) -> bool:
    first, count = _opened(field, start, size)
    odds = row(field, BUMP)[j] / _weight(field, j, sign, first, count, False)
    if not _keeps_signs(field, first, count):
        return False
    proposal, chance = _flat_part(field, start, size, sign)
    amount = _drawn(field, proposal)
    _push(field, amount, start, size)
    return _accepts(field, start, size, first, count, odds * chance * _room(proposal, amount) / (2 * _SHARE_OF_DEATHS))


@called_kernel
def _shifted(field: Record, start: int, size: int, old: int, sign: float) -> int:
    """Tilt the flow, bring it back to its limit, and let the knot follow. Returns where that then is."""
    curvature = along(field, IN_BETA, BETA, PUSH, start, size + field.differences)[1]
    add_row(field, BUMP, _drawn(field, _proposal(0.0, curvature, -_FAR, _FAR)), TRIAL + FLOW, start, size)
    _lay_bump(field, start, size, False)
    (amount, new), bump, first, count = _limit(field, start, size, sign), row(field, BUMP), 0, 0
    if not sign * (amount - _limit(field, start, size, -sign)[0]) > 0:
        return old
    odds = bump[old] / bump[new]
    add_row(field, BUMP, amount, TRIAL + FLOW, start, size)
    copy_row(field, TRIAL + FLOW, BUMP, start, size)
    add_row(field, FLOW, -1.0, BUMP, start, size)
    spread(field, start, size)
    if new != old:
        first, count = _opened(field, start, size)
        odds /= _weight(field, old, sign, first, count, False)
    add_row(field, PUSH, 1.0, TRIAL + BETA, start, size + field.differences)
    if new != old:
        odds *= _weight(field, new, sign, first, count, True)
    return new if _accepts(field, start, size, first, count, odds) else old


@called_kernel
def move_interval(field: Record, start: int, size: int, may_jump: bool) -> None:
    """One step on these rows of D, reversible for the tables. Unless it `may_jump`, θ stays."""
    j, signs = _knot_in(field, start, size), row(field, SIGN)
    is_shift = j >= 0 and uniform(field) > _SHARE_OF_DEATHS
    if j == _SEVERAL or (j != _NONE and not may_jump) or (is_shift and size == 1):
        return
    copy_row(field, FLOW, TRIAL + FLOW, start, size)
    copy_row(field, BETA, TRIAL + BETA, start, size + field.differences)
    _lay_bump(field, start, size, is_shift)
    if not may_jump:
        _slide(field, start, size)
    elif j == _NONE:
        _birth(field, start, size)
    else:
        sign, signs[j] = signs[j], 0.0
        if is_shift:
            signs[_shifted(field, start, size, j, sign)] = sign
        elif not _dies(field, start, size, j, sign):
            signs[j] = sign
