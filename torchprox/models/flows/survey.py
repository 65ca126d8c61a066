"""Finding the bases that hold the posterior's mass, and starting the chains in them.

Trial chains from scattered starts settle in a few bases. Neighbouring bases are weighed against each other by
crossings both ways, ever slower, until one is negligible or the ratio is known. Then more trials start from changes
to the best, with a factor more and one fewer among them, until they find nothing better.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csgraph
from tqdm import tqdm

from torchprox.models.flows.chain import SWEEPS, FlowChain
from torchprox.models.flows.crossing import Route, carried
from torchprox.models.flows.problem import FlowProblem
from torchprox.models.flows.resolution import Pair, Remainder
from torchprox.models.flows.start import Start, first_starts, folded, in_prior_units, nearby_starts, searches
from torchprox.models.flows.tasks import Tick, on_threads
from torchprox.models.flows.weighing import NEGLIGIBLE, SMALL_LOSS, Basis, Weighing, next_route, settled, weighing
from torchprox.solvers.native.blas import serial_blas

LEAST_WARMUP = 20
_MOST_ROUNDS = 4
_LONGEST_CROSSING = 0.5  # nominal seconds; chains need hundreds to agree on two bases' shares

Link = tuple[Basis, Basis]


def starts(
    problem: FlowProblem,
    rng: np.random.Generator,
    fit: Remainder,
    given: Sequence[Pair | None],
    warmup: int,
    progress: bool,
) -> list[dict[str, Any]]:
    """Values for the latent sites of each chain. A survey also leaves its routes and findings with the problem."""
    if warmup < LEAST_WARMUP:
        found = itertools.cycle(search(rng) for search in searches(problem.table, fit))
        return [problem.sites_at(rng, *in_prior_units(*(pair or next(found)))) for pair in given]
    own = [functools.partial(lambda pair, _: pair, pair) for pair in given if pair]
    with (
        serial_blas(),
        tqdm(desc="weighing bases", bar_format="{desc} [{elapsed}{postfix}]", disable=not progress) as bar,
    ):
        survey = Survey(problem, rng, warmup, bar)
        trials = survey.run([*first_starts(problem.table, fit), *own])
    problem.routes, shared = survey.routes()
    problem.surveyed, kept = survey.findings(shared), _scattered(shared, len(given))
    members = {id(chain) for basis in shared for chain in basis.chains}
    for place, chain in zip([k for k, pair in enumerate(given) if pair][::-1], trials[::-1], strict=False):
        kept[place] = chain if id(chain) in members else kept[place]
    return [problem.sites_at(rng, *chain.pair) for chain in kept]


def _scattered(bases: Sequence[Basis], count: int) -> list[FlowChain]:
    """From each basis in turn, chains that came to it from different starts, as far as there are such."""
    each = -(-count // len(bases))
    picks = [[basis.chains[k * len(basis.chains) // each] for k in range(each)] for basis in bases]
    return list(itertools.chain(*zip(*picks, strict=True)))[:count]


def round_seconds(problem: FlowProblem, count: int, warmup: int) -> tuple[float, float]:
    """The nominal seconds of a round's trials, and the most for its crossings, which lose more on larger tables."""
    pace, size = problem.nominal_seconds(count), count * sum(problem.table.values.shape)
    return 5 * warmup * pace, warmup * min(pace * max(10, size / 50), 0.75)


class Survey:
    """Its effort is in proportion to `warmup`. Its course depends on the seed and on counts, and never on the clock.

    Attributes:
        live: The bases that have not proved negligible.
        weighed: The slowest weighing so far of each pair.
    """

    def __init__(self, problem: FlowProblem, rng: np.random.Generator, warmup: int, bar: tqdm) -> None:
        self.problem, self.rng, self.warmup, self.bar = problem, rng, warmup, bar
        self.live: list[Basis] = []
        self.beaten: list[Basis] = []
        self.weighed: dict[Link, Weighing] = {}
        self.trials = 0

    def run(self, first: Sequence[Start]) -> list[FlowChain]:
        """Returns the trial chains of these starts."""
        chains = self._round(first)
        for _ in range(_MOST_ROUNDS - 1):
            best = next(iter(self.masses()))
            self._round(nearby_starts(self.problem.table, best.chains[0].pair, best.chains[0].noise))
            if self.masses().get(best, (-math.inf,))[0] > -NEGLIGIBLE:
                break
        return chains

    def masses(self) -> dict[Basis, tuple[float, float]]:
        """For each live basis, the best first, its log mass less the best's, and the error of that."""
        from_any = self._masses_from(self.live[0])
        return self._masses_from(max(from_any, key=from_any.__getitem__))

    def routes(self) -> tuple[list[tuple[Route, float]], list[Basis]]:
        """Routes with their chances, and the bases that they join: the best, and rivals within a short crossing."""
        masses, routes = self.masses(), []
        shared = [next(iter(masses))]
        for link in self._links() * (len(masses) if self.problem.prior.is_reversible else 0):
            found, lighter = self.weighed[link], min(masses[basis][0] for basis in link)
            route = found.route._replace(sweeps=math.ceil(found.route.sweeps * found.loss / SMALL_LOSS))
            is_short = all(found.arrivals) and self._seconds(route.sweeps, link) <= _LONGEST_CROSSING
            if (link[0] in shared) != (link[1] in shared) and lighter > -NEGLIGIBLE and is_short:
                shared.append(link[link[0] in shared])
                routes.append((route, SWEEPS / route.sweeps))  # as much time as all the other moves take
        return routes, shared

    def findings(self, shared: Sequence[Basis]) -> dict[str, Any]:
        rivals = [
            {
                "factors": len(basis.loadings),
                "log_odds": round(mass, 1),
                "error": round(error, 1),
                "sampled": basis in shared,
            }
            for basis, (mass, error) in list(self.masses().items())[1:]
            if mass + error > -NEGLIGIBLE
        ]
        return {"trials": self.trials, "found": len(self.live) + len(self.beaten), "rivals": rivals}

    def _round(self, starts: Sequence[Start]) -> list[FlowChain]:
        rngs = self.rng.spawn(len(starts))
        trials = self._on_threads([functools.partial(self._trial, *each) for each in zip(starts, rngs, strict=True)])
        self.trials += len(trials)
        for trial in trials:
            if not any(each.absorbs(trial) for each in [*self.live, *self.beaten]):
                self.live.append(trial)
        self._weigh()
        return [trial.chains[0] for trial in trials]

    def _trial(self, start: Start, rng: np.random.Generator, tick: Tick) -> Basis:
        """A factor whose loadings are a mixture of the others' is removed, which the exact moves do only slowly."""
        chain = self.problem.chain_from(rng, start(rng))
        for iteration in range(self.warmup // 5):
            chain.mix()
            if len(chain.raw) and 4 * iteration >= self.warmup // 5:
                fewer, loss = folded(chain.pair, chain.noise)
                if loss < 1.5 * chain.observations.times:  # noise alone gives about a half for each time
                    chain = self.problem.chain_from(rng, fewer)
            tick()
        return Basis([chain], settled(chain, 2 * self.warmup // 5, tick))

    def _weigh(self) -> None:
        """The links that have had the least come first. Each is weighed once, and then again while there is time."""
        left = round_seconds(self.problem, max(len(each.loadings) for each in self.live), self.warmup)[1]
        while True:
            due = {link: 2 * self.warmup for link in self._links() if link not in self.weighed}
            for link in self._links():
                last = self.weighed.get(link)
                if last and not last.is_precise and self._seconds(4 * last.route.sweeps, link) < left:
                    due[link] = 2 * last.route.sweeps
            if not due:
                return
            sweeps = min(due.values())
            links = [link for link in due if due[link] == sweeps]
            if not self._come_together(list(dict.fromkeys(itertools.chain(*links))), sweeps // (2 * SWEEPS)):
                self._compare(links, sweeps)
                left -= sum(self._seconds(2 * sweeps, link) for link in links)

    def _come_together(self, bases: list[Basis], iterations: int) -> bool:
        """Let these settle further, and join any that then coincide."""
        tasks = [functools.partial(settled, each.chains[0], iterations) for each in bases]
        for basis, draws in zip(bases, self._on_threads(tasks), strict=True):
            basis.draws = draws
        before = len(self.live)
        for basis in self.live[::-1]:
            if any(each is not basis and each.absorbs(basis) for each in self.live):
                self.live.remove(basis)
        return len(self.live) < before

    def _compare(self, links: list[Link], sweeps: int) -> None:
        routes = [next_route(*link, self.weighed.get(link), sweeps) for link in links]
        tasks = [
            functools.partial(carried, basis.chains[0].copied(rng=self.rng.spawn(1)[0]), way)
            for link, route in zip(links, routes, strict=True)
            for basis, way in zip(link, (route, route.reversed()), strict=True)
        ]
        ends = iter(self._on_threads(tasks))
        for link, route in zip(links, routes, strict=True):
            found = self.weighed[link] = weighing(route, [next(ends), next(ends)], self.weighed.get(link))
            if (end := found.loser) is not None and link[end] in self.live:
                self.live.remove(link[end])
                self.beaten.append(link[end])

    def _links(self) -> list[Link]:
        """The shortest tree that joins the live bases."""
        distances = np.triu([[1 + a.distance(b) for b in self.live] for a in self.live], 1)
        ends = np.sort(np.transpose(csgraph.minimum_spanning_tree(distances).nonzero()))
        return [(self.live[i], self.live[j]) for i, j in ends]

    def _masses_from(self, root: Basis) -> dict[Basis, tuple[float, float]]:
        found = {root: (0.0, 0.0)}
        for link in self._links() * len(self.live):
            for (known, new), sign in ((link, -1), (link[::-1], 1)):
                if known in found and new not in found:
                    (mass, error), step = found[known], self.weighed[link]
                    found[new] = mass + sign * step.gap, math.hypot(error, step.error)
        return found

    def _seconds(self, sweeps: int, link: Link) -> float:
        return sweeps / SWEEPS * self.problem.nominal_seconds(max(len(each.loadings) for each in link))

    def _on_threads(self, tasks: Sequence[Callable[[Tick], Any]]) -> list[Any]:
        self.bar.set_postfix_str(f"{len(self.live) + len(self.beaten)} found, {len(self.live)} left")
        return on_threads(tasks, self.bar.refresh)
