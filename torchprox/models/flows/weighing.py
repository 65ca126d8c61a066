"""The bases in which trial chains settle, and which of them hold the posterior's mass."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchprox.models.flows.chain import FlowChain
from torchprox.models.flows.crossing import Route, directions, has_arrived, paired

NEGLIGIBLE = 4.0
"""A basis is left out if it is this far behind another in log mass."""
SMALL_LOSS = 2.0
"""About a third of the crossings that lose this much are accepted."""
_APART, _NEAR = 3.0, 0.05  # in standard deviations, and by `paired`; anything closer is left to the ordinary moves
_MOST_DRAWS = 64
_STIFFNESS = 4.0  # for each loading and flow, between bases at a distance of 1
_LEAST_LOSS = 0.5


@dataclasses.dataclass(eq=False)
class Basis:
    """Chains that reached one mode of the posterior, and recent `draws` of the first one's loadings."""

    chains: list[FlowChain]
    draws: np.ndarray

    @property
    def loadings(self) -> np.ndarray:
        return self.draws.mean(0)

    @property
    def size(self) -> int:
        """How many loadings and flows it has."""
        return sum(each.size for each in self.chains[0].pair)

    def distance(self, other: "Basis") -> float:
        return paired(self.loadings, other.loadings)[2]

    def absorbs(self, other: "Basis") -> bool:
        """Whether the other is this one, or too near to be worth weighing. In the first case, its chains join."""
        if self.draws.shape[1] != other.draws.shape[1]:
            return False
        if overlaps := self._overlaps(other):
            self.chains += other.chains
        return overlaps or self.distance(other) < _NEAR

    def _overlaps(self, other: "Basis") -> bool:
        """Judged along the line between them, by draws that had no part in finding that line."""
        ours, theirs = directions(self.draws), directions(other.draws)[:, paired(self.loadings, other.loadings)[1]]
        (a, later_a), (b, later_b) = np.array_split(ours, 2), np.array_split(theirs, 2)
        x, y = (np.tensordot(each, a.mean(0) - b.mean(0)) for each in (later_a, later_b))
        return bool(x.mean() - y.mean() <= _APART * math.sqrt((x.var() + y.var()) / 2))


def settled(chain: FlowChain, iterations: int, tick: Callable[[], object]) -> np.ndarray:
    """Run a chain on, and return draws of its loadings from the second half."""
    draws = []
    for iteration in range(iterations):
        chain.mix()
        if 2 * iteration >= iterations:
            draws.append(chain.loadings)
        tick()
    return np.array(draws[:: -(-len(draws) // _MOST_DRAWS)])


class Weighing(NamedTuple):
    """What a crossing each way says of two bases, of which the route's start was found first.

    A crossing between counts can lose far more one way than the other, so that their difference means little. There
    the later basis must prove itself, by a crossing to it that gains; and it is given up unless it is on course to.

    Attributes:
        works: Of the outward crossing, and of the one back.
        arrivals: Whether each got there. One that falls short does too little work.
        loss: The mean of the works, but not so far under the last weighing's as only luck would bring it.
        saved: What the outward crossing gained by being twice as slow as the last, and so about what it still loses.
    """

    route: Route
    works: tuple[float, float]
    arrivals: tuple[bool, bool]
    loss: float
    saved: float

    @property
    def is_precise(self) -> bool:
        return self.loss <= SMALL_LOSS and all(self.arrivals)

    @property
    def _is_lopsided(self) -> bool:
        return len(self.route.start) != len(self.route.end) and not self.is_precise

    @property
    def gap(self) -> float:
        """The log mass of the route's start less that of its end."""
        return max((self.works[0] - self.works[1]) / 2, 0.0 if self._is_lopsided else -math.inf)

    @property
    def error(self) -> float:
        """Each work has a variance of twice its loss, and the two losses need not be equal."""
        return math.sqrt(self.loss) + self.loss / 8

    @property
    def loser(self) -> int | None:
        """The end that is negligible, if that is clear."""
        for end, behind in enumerate((-self.gap, self.gap)):
            margin = -math.inf if self._is_lopsided else behind - 2 * self.error
            if self.arrivals[end] and max(margin, -self.works[end]) > NEGLIGIBLE:
                return end
        return 1 if self._is_lopsided and self.works[0] - self.saved > 2 * NEGLIGIBLE else None


def next_route(first: Basis, second: Basis, last: Weighing | None, sweeps: int) -> Route:
    """Stiffer than the last if its easier crossing fell short. Valleys deepen with size, distance and less noise."""
    if last:
        easier = int(last.works[1] < last.works[0])
        stiffness = last.route.stiffness * (1 if last.arrivals[easier] else 2)
    else:
        sharpness = 1 + max(-math.log(first.chains[0].noise), 0.0)
        stiffness = _STIFFNESS * max(first.size, second.size) * math.sqrt(first.distance(second)) * sharpness
    return Route(first.loadings, second.loadings, sweeps, stiffness)


def weighing(route: Route, ends: Sequence[tuple[FlowChain, float]], last: Weighing | None) -> Weighing:
    """From what `carried` returned each way, and the `last` weighing, which was twice as fast."""
    (there, out), (home, back) = ((chain, min(work, 1e9)) for chain, work in ends)
    arrivals = has_arrived(there, route), has_arrived(home, route.reversed())
    loss = max((out + back) / 2, last.loss / 3 if last else 0.0, _LEAST_LOSS)
    return Weighing(route, (out, back), arrivals, loss, max(last.works[0] - out, 0.0) if last else route.stiffness)
