"""Carrying a chain from one basis to another, of the same or another number of factors.

Between two bases lies a valley that the ordinary moves do not cross. So the loadings are tethered, the tethers'
anchors are drawn slowly from one basis to the other while the chain keeps moving, and then it is let go. Factors
that only one basis has are switched on at the start or off at the end, while they are too small to matter.

Call W the work done by the tethers and the switches. Keeping the end with probability e⁻ᵂ is an exact move
(Nilmeier, Crooks, Minh and Chodera, 2011), and e⁻ᵂ averages to the ratio of the two bases' posterior masses
(Jarzynski, 1997). W exceeds minus the logarithm of that ratio by a *loss*, which falls as the crossing is slowed.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchprox.models.flows.chain import FlowChain, Tether

_RAMP = 0.1  # the share of a crossing in which the tethers tighten, and again slacken
_SQUEEZE = 1e3


class Route(NamedTuple):
    """The way between two bases, each given by its mean loadings.

    Attributes:
        sweeps: How many a crossing takes.
        stiffness: Twice the energy of holding a chain at one end with the anchors at the other.
    """

    start: np.ndarray
    end: np.ndarray
    sweeps: int
    stiffness: float

    def reversed(self) -> "Route":
        return self._replace(start=self.end, end=self.start)


def directions(loadings: np.ndarray) -> np.ndarray:
    return loadings / np.linalg.norm(loadings, axis=-1, keepdims=True)


def paired(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of two sets of loadings that go together, in the first's order, and their squared distance.

    A row with no partner counts as 1.
    """
    distances = 2 - 2 * directions(first) @ directions(second).T
    rows, columns = linear_sum_assignment(distances)
    return rows, columns, max(float(distances[rows, columns].sum()), 0.0) + abs(len(first) - len(second))


def cross(chain: FlowChain, route: Route) -> FlowChain:
    """The exact move, under a reversible prior: the chain as it was, or carried from its end to the other."""
    if (place := _place(chain, route)) is None:
        return chain
    route = route.reversed() if place[0] else route
    there, work = carried(chain, route)
    # The way back must be this one: from the far end, with each factor on the tether that it has just left.
    if _place(there, route) != (1, list(range(len(route.end)))) or not chain.accepts(-work):
        return chain
    return there.copied(chain.rng.permutation(len(route.end)))


def has_arrived(chain: FlowChain, route: Route) -> bool:
    place = _place(chain, route)
    return place is not None and place[0] == 1


def _place(chain: FlowChain, route: Route) -> tuple[int, list[int]] | None:
    """Of the ends with as many factors as the chain, the nearer, and the chain's factor for each of its rows."""
    fits = {k: paired(end, chain.loadings) for k, end in enumerate(route[:2]) if len(end) == len(chain.raw)}
    if not fits:
        return None
    nearest = min(fits, key=lambda k: fits[k][2])
    return nearest, fits[nearest][1].tolist()


def carried(chain: FlowChain, route: Route, tick: Callable[[], object] = lambda: None) -> tuple[FlowChain, float]:
    """A copy of a chain at the route's start, taken to its end with the factors in that order, and the work done."""
    ours, theirs = _lined_up(route.start, route.end)
    chain, work = chain.copied(paired(route.start, chain.loadings)[1][ours]), 0.0
    route = route._replace(start=route.start[ours], end=route.end[theirs])
    tightest = _stiffness(route) * _SQUEEZE
    # The logarithms of the count are there because `switch` picks one place of all, and here there is no choice.
    while (count := len(chain.raw)) < len(theirs):
        if (birth := chain.birth(tightest[count])) is None:
            return chain, math.inf
        chain.insert(count, birth.factor, birth.raw)
        work -= birth.log_odds + math.log(count + 1)
    for tether in _tethers(route):
        work += tether.energies(chain.raw).sum()
        chain.sweep(tether)
        work -= tether.energies(chain.raw).sum()
        tick()
    while (count := len(chain.raw)) > len(theirs):
        work -= chain.log_odds_of_death(count - 1, tightest[count - 1]) - math.log(count)
        chain.remove(count - 1)
    return chain.copied(np.argsort(theirs)), float(work)


def _lined_up(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order for the rows of each, with the pairs first. It is the same from either side, ties included."""
    if (len(start), start.tobytes()) > (len(end), end.tobytes()):
        return _lined_up(end, start)[::-1]
    rows, columns, _ = paired(start, end)
    return rows, np.concatenate([columns, np.setdiff1d(np.arange(len(end)), columns)])


def _ends(route: Route) -> list[np.ndarray]:
    """The start and the end, with a row of zeros for each factor that only the other has."""
    return [np.pad(each, [(0, max(map(len, route[:2])) - len(each)), (0, 0)]) for each in route[:2]]


def _stiffness(route: Route) -> np.ndarray:
    start, end = _ends(route)
    weights = 1 / np.maximum(np.linalg.norm(start, axis=1), np.linalg.norm(end, axis=1))
    return route.stiffness * weights / max(weights @ np.square(end - start).sum(1), 1e-12)


def _tethers(route: Route) -> Iterator[Tether]:
    """One for each sweep; the way back has the same in reverse. A row with no partner grows from zero, or fades."""
    (start, end), stiffness = _ends(route), _stiffness(route)
    count = len(stiffness)
    for time in (np.arange(route.sweeps) + 0.5) / route.sweeps:
        along = min(max((time - _RAMP) / (1 - 2 * _RAMP), 0.0), 1.0)
        grips = np.full(count, min(time / _RAMP, (1 - time) / _RAMP, 1.0) ** 3)
        # A row on its way out is held ever tighter, or else it would grow again before it is switched off.
        faded = time if len(route.end) < count else 1 - time
        if faded > 0.5:
            grips[min(map(len, route[:2])) :] = _SQUEEZE ** max((faded - 1) / (2 * _RAMP) + 1, 0.0)
        yield Tether(start + along * (end - start), stiffness * grips)
