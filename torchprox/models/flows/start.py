"""Scattered starts for trial chains. Each is a function of a generator, so that they can be found side by side.

Many bases give the same fitted flows, and the zeros of the loadings and the factors make some of them modes.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from torchprox.models.flows.factor_prior import FactorPrior
from torchprox.models.flows.kernels.bases import Estimates, wander
from torchprox.models.flows.resolution import Pair, Remainder, refitted, remainders, strongest_pattern

# The search's stand-in for the prior is rough, so each search gives the flows' share of it another weight.
_EMPHASES = (1.0, 0.8, 1.0, 0.6)
_RANDOM_STARTS, _STAGES = 4, 20
_MOST_COLUMNS = 2000
_HOPELESS = 10.0  # in log likelihood for each loading and flow of a factor, which is more than its prior can cost

Start = Callable[[np.random.Generator], Pair]
_Sides = tuple[Estimates, Estimates]


class Table(NamedTuple):
    """The flows on the edges, in units of their RMS, with what a start must know of the model."""

    values: np.ndarray
    seen: np.ndarray
    prior: FactorPrior
    candidates: int
    floor: float

    def plain_fit(self) -> Remainder:
        """The fit with the fewest factors that leaves only noise."""
        fits = enumerate(remainders(self.values, self.seen))
        return next(fit for count, fit in fits if count == self.candidates or (count and fit.is_noise(self.floor)))


def searches(table: Table, fit: Remainder) -> list[Start]:
    return [functools.partial(searched, table.prior, fit, table.floor, emphasis) for emphasis in _EMPHASES]


def first_starts(table: Table, fit: Remainder) -> list[Start]:
    """Bases for the plain fit: the best that searches find, and random ones."""
    mixed = functools.partial(_mixed, table, (fit.loadings, fit.flows), len(fit.flows))
    return searches(table, fit) + [mixed] * _RANDOM_STARTS if len(fit.flows) > 1 else searches(table, fit)[:2]


def nearby_starts(table: Table, pair: Pair, noise: float) -> list[Start]:
    """Changes to a basis: some of its factors mixed at random, one more, and one fewer if the data could allow it."""
    count, starts = len(pair[0]), list[Start]()
    if count > 1:
        starts += [functools.partial(_mixed, table, pair, min(size, count)) for size in (2, 2, 3, count)]
    if count < table.candidates:
        starts += [functools.partial(more, table, pair) for more in (_with_next_pattern, _split)[: 1 + bool(count)]]
    if count and (fewer := _without_weakest(table, pair, noise)):
        starts.append(lambda _: fewer)
    return starts


def _mixed(table: Table, pair: Pair, size: int, rng: np.random.Generator) -> Pair:
    loadings, rows = pair[0].copy(), rng.permutation(len(pair[0]))[:size]
    mixtures = rng.standard_normal((size, size)) @ (loadings[rows] / (loadings[rows].max(1, keepdims=True) + 1e-300))
    loadings[rows] = mixtures.clip(min=0) + 0.02 * rng.random(mixtures.shape)
    return refitted(table.values, table.seen, loadings, pair[0].T @ pair[1])


def _with_next_pattern(table: Table, pair: Pair, rng: np.random.Generator) -> Pair:
    fitted = pair[0].T @ pair[1]
    row = strongest_pattern(table.seen * (table.values - fitted), float(table.seen.mean()))[1]
    row = max(row.clip(min=0), (-row).clip(min=0), key=np.linalg.norm)
    return refitted(table.values, table.seen, np.vstack([pair[0], row]), fitted)


def _split(table: Table, pair: Pair, rng: np.random.Generator) -> Pair:
    """With a factor shared at random between two."""
    row, shares = rng.integers(len(pair[0])), rng.random(pair[0].shape[1])
    loadings = np.vstack([np.delete(pair[0], row, 0), pair[0][row] * shares, pair[0][row] * (1 - shares)])
    return refitted(table.values, table.seen, loadings, pair[0].T @ pair[1])


def _without_weakest(table: Table, pair: Pair, noise: float) -> Pair | None:
    fewer, loss = folded(pair, noise)
    hopeless = loss > _HOPELESS * sum(table.values.shape)
    return None if hopeless else refitted(table.values, table.seen, fewer[0], pair[0].T @ pair[1])


def folded(pair: Pair, noise: float) -> tuple[Pair, float]:
    """Without the factor that a mixture of the others' loadings best replaces, and the log likelihood lost."""
    loadings, flows = pair
    if len(flows) == 1:
        return (loadings[:0], flows[:0]), 0.5 * np.square(loadings).sum() * np.square(flows / noise).sum()
    fits = [optimize.nnls(np.delete(loadings, k, 0).T, row) for k, row in enumerate(loadings)]
    losses = [0.5 * np.square(error * row / noise).sum() for (_, error), row in zip(fits, flows, strict=True)]
    spare = int(np.argmin(losses))
    shared_out = np.delete(flows, spare, 0) + np.outer(fits[spare][0], flows[spare])
    return (np.delete(loadings, spare, 0), shared_out), losses[spare]


def searched(prior: FactorPrior, fit: Remainder, floor: float, emphasis: float, rng: np.random.Generator) -> Pair:
    """A basis for `fit`, annealed under a stand-in for its posterior mass in which the flows count by `emphasis`."""
    (loadings, flows), noise = in_prior_units(fit.loadings, fit.flows), max(fit.noise, floor)
    if len(flows) < 2:
        return loadings, flows
    loadings = loadings + np.linalg.lstsq(flows.T, fit.residual.T)[0]  # as the data have them, below zero too
    external = np.array([prior.external(row) for row in flows]) / np.sqrt(np.diff(prior.arcs.start).clip(min=1))
    weight = emphasis * (prior.m + min(prior.m, prior.n) / 2)  # a node's balance largely repeats what its edges say
    on_arcs = _estimates(rng, np.hstack([flows, external]), loadings, noise, weight)
    first = on_arcs, _estimates(rng, loadings, flows, noise, loadings.shape[1])
    best = _annealed(rng, first, 1 + 0.08 * sum(fit.residual.shape), min(50 * len(flows) ** 2, 1500))
    change = np.linalg.solve(on_arcs.errors[:-1].T, best[0].errors[:-1].T).T
    return np.linalg.solve(change.T, loadings).clip(min=0), change @ flows


def in_prior_units(loadings: np.ndarray, factors: np.ndarray) -> Pair:
    """The factors that are on, with flows of about the base's scale, which is 1."""
    used = (loadings > 0).any(1) & factors.any(1)
    sizes = np.array([np.median(np.abs(row[row != 0])) for row in factors[used]]).reshape(-1, 1)
    return loadings[used] * sizes, factors[used] / sizes


def _annealed(rng: np.random.Generator, first: _Sides, hottest: float, steps: int) -> _Sides:
    """The best basis that population annealing (Hukushima and Iba, 2003) finds."""
    size = min(10 * (len(first[0].values) - 2), 40)
    members, scores = [_copied(first) for _ in range(size)], np.zeros(size)
    for heat, cooler in itertools.pairwise([*[hottest] * 3, *np.geomspace(hottest, 1, _STAGES)]):
        scores += [wander(rng, *member, heat, steps) for member in members]
        weights = np.exp((scores - scores.max()) * (1 / cooler - 1 / heat)).cumsum()
        picks = np.searchsorted(weights, (np.arange(size) + rng.random()) * weights[-1] / size)
        members, scores = [_copied(members[k]) for k in picks], scores[picks]
    best = members[scores.argmax()]
    for heat in (0.5, 0.2):
        wander(rng, *best, heat, 5 * steps)
    return best


def _copied(basis: _Sides) -> _Sides:
    flows, loadings = (Estimates(each.values.copy(), each.errors.copy(), each.weight) for each in basis)
    return flows, loadings


def _estimates(
    rng: np.random.Generator, values: np.ndarray, other: np.ndarray, noise: float, weight: float
) -> Estimates:
    """`values` as they are known given the `other` side, from a sample of their columns if there are very many."""
    precision = other @ other.T / noise**2
    precision += np.diag(1e-9 * precision.diagonal())
    sample = values[:, rng.permutation(values.shape[1])[:_MOST_COLUMNS]]
    arrays = sample, np.linalg.inv(np.linalg.cholesky(precision)).T
    values, errors = (np.ascontiguousarray(np.vstack([each, each[0]])) for each in arrays)
    return Estimates(values, errors, float(weight))
