"""Metropolis moves that add, remove, exchange and shift events, one window of the series at a time.

A cell is a kind of event at a place. New events are proposed in proportion to a `mass` on the cells, and each window
holds the same mass, so the work goes where events are likely. The event at place 0 starts the level, and stays.
"""

import math
from typing import NamedTuple

import numpy as np

from torchprox.models.change_points.kernels.messages import (
    BEND,
    JUMP,
    KIND,
    NOTHING,
    ORIGIN,
    PLACE,
    SHOCK,
    Grid,
    Whitened,
    carried,
    joined,
)
from torchprox.solvers.native.jit import inner_kernel, kernel

JUMPS, BENDS, BOTH, SHOCKS = range(4)  # the kinds
KINDS = 4
_MOST_MASS, _MOST_TRIES = 25.0, 150  # in a window


class Prior(NamedTuple):
    odds: np.ndarray  # of each kind against no event
    scales: np.ndarray  # of a jump's and a bend's Laplace law, and of a shock's Cauchy law
    mass: np.ndarray  # summed over the cells before each; a cell that cannot be on has none
    hints: np.ndarray  # at each place, the factors by which proposals widen a jump's variance and a shock's
    tied: np.ndarray  # the slots within a brief excursion, which windows keep whole and work harder on


@inner_kernel
def _draw_variances(rng: np.random.Generator, prior: Prior, event: np.ndarray) -> None:
    """A normal variable is Laplace if its variance is exponential, and Cauchy if that is the inverse of a χ²."""
    kind, scales, hints = event[KIND], prior.scales, prior.hints[int(event[PLACE])]
    event[JUMP] = 2 * scales[0] ** 2 * hints[0] * rng.standard_exponential() if kind in (JUMPS, BOTH) else 0.0
    event[BEND] = 2 * scales[1] ** 2 * rng.standard_exponential() if kind in (BENDS, BOTH) else 0.0
    event[SHOCK] = hints[1] * (scales[2] / rng.standard_normal()) ** 2 if kind == SHOCKS else 1.0


@inner_kernel
def _unhinted(prior: Prior, event: np.ndarray) -> float:
    """The prior density of an event's variances, over that with which they are proposed."""
    hint = prior.hints[int(event[PLACE]), int(event[KIND] == SHOCKS)]
    if hint == 1 or event[KIND] == BENDS:
        return 1.0
    if event[KIND] == SHOCKS:
        return math.exp(0.5 * (hint - 1) * prior.scales[2] ** 2 / event[SHOCK]) / math.sqrt(hint)
    return hint * math.exp(0.5 * (1 / hint - 1) * event[JUMP] / prior.scales[0] ** 2)


@inner_kernel
def _copy(source: np.ndarray, first: int, stop: int, target: np.ndarray, at: int) -> None:
    for i in range(stop - first):
        for k in range(5):
            target[at + i, k] = source[first + i, k]


@inner_kernel
def _settle(events: np.ndarray, i: int, count: int) -> bool:
    """Put event i in its order; false if its place has another change, or another shock."""
    for other in range(count):
        is_alike = (events[other, KIND] == SHOCKS) == (events[i, KIND] == SHOCKS)
        if other != i and events[other, PLACE] == events[i, PLACE] and is_alike:
            return False
    step = -1 if i > 0 and events[i - 1, PLACE] > events[i, PLACE] else 1
    while 0 <= i + step < count and step * (events[i, PLACE] - events[i + step, PLACE]) > 0:
        for k in range(5):
            events[i, k], events[i + step, k] = events[i + step, k], events[i, k]
        i += step
    return True


@inner_kernel
def _mass_of(prior: Prior, event: np.ndarray) -> float:
    cell = int(KINDS * event[PLACE] + event[KIND])
    return prior.mass[cell + 1] - prior.mass[cell]


@inner_kernel
def _cell_at(mass: np.ndarray, low: int, high: int, wanted: float) -> int:
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if mass[middle] <= wanted else (low, middle)
    return low


@inner_kernel
def _few(rng: np.random.Generator) -> int:
    u = rng.random()
    return int(u > 0.33) + int(u > 0.66) + int(u > 0.93)


@inner_kernel
def _exchange(
    rng: np.random.Generator, prior: Prior, events: np.ndarray, count: int, first: int, stop: int
) -> tuple[int, float]:
    """Put up to three events in the place of up to three, all between two places or in a few places between them.

    Returns the new number of events, and Hastings's ratio but for the likelihood.
    """
    gone, new, ratio, mass = _few(rng), _few(rng), 1.0, prior.mass
    if gone + new > 2 and mass[KINDS * stop] > mass[KINDS * first]:
        wanted = mass[KINDS * first] + (mass[KINDS * stop] - mass[KINDS * first]) * rng.random()
        middle, reach = (
            _cell_at(mass, KINDS * first, KINDS * stop, wanted) // KINDS,
            int(2 ** (0.5 + 4.5 * rng.random() ** 2)),
        )
        first, stop = max(first, middle - reach), min(stop, middle + reach + 1)
    least, whole, before, among = mass[KINDS * first], mass[KINDS * stop] - mass[KINDS * first], 0, 0
    for i in range(count):
        before, among = before + (events[i, PLACE] < first), among + (first <= events[i, PLACE] < stop)
    if gone > among or gone + new == 0 or whole == 0:
        return count, 0.0
    for _ in range(gone):
        i = before + int(rng.random() * among)
        ratio *= among * _mass_of(prior, events[i]) / _unhinted(prior, events[i])
        ratio /= whole * prior.odds[int(events[i, KIND])]
        _copy(events, i + 1, count, events, i)
        count, among = count - 1, among - 1
    for _ in range(new):
        cell, event = _cell_at(prior.mass, KINDS * first, KINDS * stop, least + whole * rng.random()), events[count]
        event[PLACE], event[KIND], count, among = cell // KINDS, cell % KINDS, count + 1, among + 1
        _draw_variances(rng, prior, event)
        ratio *= whole * prior.odds[cell % KINDS] * _unhinted(prior, event) / (among * _mass_of(prior, event))
        if not _settle(events, count - 1, count):
            return count, 0.0
    return count, ratio


@inner_kernel
def _shift_all(prior: Prior, events: np.ndarray, count: int, old: float, new: float) -> bool:
    """Take a place's events to an empty place. A jump that a shock hides is a smooth step, and moves only whole."""
    for i in range(count):
        if events[i, PLACE] == new or (events[i, PLACE] == old and _mass_of(prior, events[i]) == 0):
            return False
    for _ in range(2):
        for i in range(count):
            if events[i, PLACE] == old:
                events[i, PLACE] = new
                if _mass_of(prior, events[i]) == 0:
                    return False
                _settle(events, i, count)
                break
    return True


@inner_kernel
def _alter(rng: np.random.Generator, prior: Prior, events: np.ndarray, count: int, first: int, stop: int) -> float:
    """Shift one event, draw its variances afresh, or scale one. Returns all but the likelihood's ratio."""
    if count == 0:
        return 0.0
    i, move = int(rng.random() * count), rng.random()
    event = events[i]
    if move < 0.6 and _mass_of(prior, event) > 0:
        old_place = event[PLACE]
        place = old_place + int((stop - first + 1.0) ** (rng.random() ** 2)) * (1 if move < 0.3 else -1)
        if not first <= place < stop:
            return 0.0
        if rng.random() < 0.7:
            return 1.0 * _shift_all(prior, events, count, old_place, place)
        event[PLACE] = place
        return 1.0 * (_mass_of(prior, event) > 0 and _settle(events, i, count))
    if move < 0.85:
        if event[KIND] in (JUMPS, BOTH) and prior.odds[BOTH]:  # whose odds are those of a jump alone
            event[KIND] = JUMPS if rng.random() < 0.5 else BOTH
        old = _unhinted(prior, event)
        _draw_variances(rng, prior, event)
        return _unhinted(prior, event) / old
    factor, k = math.exp(2 * rng.standard_normal()), SHOCK if event[KIND] == SHOCKS else JUMP + int(move < 0.925)
    old, event[k], square = event[k], event[k] * factor, prior.scales[k - JUMP] ** 2
    if k == SHOCK:
        return math.exp(0.5 * square * (1 / old - 1 / event[k])) / math.sqrt(factor)
    return math.exp(0.5 * (old - event[k]) / square) * factor


@kernel
def sweep(
    rng: np.random.Generator,
    grid: Grid,
    data: Whitened,
    prior: Prior,
    events: np.ndarray,
    precision: float,
    tally: np.ndarray,
) -> np.ndarray:
    """The events after one pass, in windows whose size and borders do not depend on them.

    The numbers of proposals and of those accepted are added to `tally`.
    """
    mass, slots = prior.mass, len(data.rows)
    width = 0.7 * 2 ** (3 * rng.random()) * (8 if rng.random() < 0.1 else 1)
    offset = width * rng.random()
    borders, windows = np.zeros(int(mass[-1] / width) + 3, np.int64), 0
    while borders[windows] < slots:
        slot = grid.slots[_cell_at(mass, 0, len(mass) - 1, offset) // KINDS] if offset < mass[-1] else slots
        held_mass = offset - mass[KINDS * grid.starts[borders[windows]]]
        if slot > borders[windows] and (slot == slots or held_mass > _MOST_MASS or not prior.tied[slot]):
            windows += 1
            borders[windows] = slot
        offset += width

    later, firsts, m = np.empty((windows, 5)), np.empty(windows + 1, np.int64), NOTHING
    firsts[windows] = i = len(events)
    for w in range(windows - 1, -1, -1):
        while i and events[i - 1, PLACE] >= grid.starts[borders[w]]:
            i -= 1
        firsts[w] = i
        for k in range(5):
            later[w, k] = m[k]
        m = carried(m, grid, data, events[i : firsts[w + 1]], borders[w], borders[w + 1], precision, w < 0)

    room = min(len(events) + 3 * _MOST_TRIES, 2 * len(grid.times) + 3)
    result, held, trial = np.empty((2 * len(grid.times), 5)), np.empty((room, 5)), np.empty((room, 5))
    m, done = ORIGIN, 0
    for w in range(windows):
        low, high, count = borders[w], borders[w + 1], firsts[w + 1] - firsts[w]
        _copy(events, firsts[w], firsts[w + 1], held, 0)
        passed = carried(m, grid, data, held[:count], low, high, precision, w >= 0)
        fit = joined(passed, later[w])
        weight = mass[KINDS * grid.starts[high]] - mass[KINDS * grid.starts[low]]
        ties = prior.tied[low:high].sum() if high - low < 200 else 0
        for attempt in range(min(int(8 + 4 * min(weight, 4.0) + 25 * ties), _MOST_TRIES)):
            _copy(held, 0, count, trial, 0)
            if attempt % 4:
                size, ratio = _exchange(rng, prior, trial, count, grid.starts[low], grid.starts[high])
            else:
                size, ratio = count, _alter(rng, prior, trial, count, grid.starts[low], grid.starts[high])
            if 0 < ratio < math.inf:
                tried = carried(m, grid, data, trial[:size], low, high, precision, w >= 0)
                new_fit = joined(tried, later[w])
                tally[0] += 1
                if rng.random() < ratio * math.exp(new_fit - fit):
                    tally[1] += 1
                    _copy(trial, 0, size, held, 0)
                    count, passed, fit = size, tried, new_fit
        _copy(held, 0, count, result, done)
        m, done = (passed[0], passed[1], passed[2], passed[3], passed[4], 0.0), done + count
    return result[:done]
