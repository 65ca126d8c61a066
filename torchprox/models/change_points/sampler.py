"""The sampler of `ChangePoints`. It works in standard deviations of the series.

A soft-thresholded Laplace variable is zero or Laplace, and a Laplace variable is normal with a random variance. So the
state is a list of events with their variances, and the level is integrated out until it is drawn for the record.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import median_filter

from torchprox.models.change_points import counts
from torchprox.models.change_points.errors import SHOCK_SCALE
from torchprox.models.change_points.kernels.chain import Errors, draw_roots, iterate
from torchprox.models.change_points.kernels.events import BENDS, BOTH, JUMPS, KINDS, SHOCKS, Prior
from torchprox.models.change_points.kernels.messages import Grid
from torchprox.models.change_points.problem import BEND_SCALE, JUMP_SCALE, VALUES_AN_OUTLIER, SeriesProblem
from torchprox.models.common.gibbs import Gibbs, host
from torchprox.models.common.scales import is_random, tabulate

_SCALES = np.array([JUMP_SCALE, BEND_SCALE, SHOCK_SCALE])
_SWEEPS = 12
_FAR, _BRIEF = 5.0, 6  # a leap is this many innovations, and an excursion two leaps at most this many values apart
_RIVALS = np.array([1.0, 0.1, 0.5, 1.0])  # the least mass of each kind of event at an excursion


class SeriesState(NamedTuple):
    variances: np.ndarray  # of the jump, the bend and the shock at each place; zero if it is off
    sizes: np.ndarray  # of the jump and the bend
    level: np.ndarray
    y: np.ndarray  # which varies only for counts
    noise: np.ndarray
    rho: np.ndarray
    rate: np.ndarray  # of jumps or bends
    outlier_rate: np.ndarray
    visits: np.ndarray  # to each cell, in warm-up
    mass: np.ndarray
    hints: np.ndarray
    tied: np.ndarray
    tally: np.ndarray  # the last iteration's proposals, and those accepted


class SeriesGibbs(Gibbs[SeriesProblem, SeriesState]):
    state_type = SeriesState
    block = 25
    recorded = ("sizes", "level", "noise", "rho", "rate", "outlier_rate", "tally")

    def set_up(self) -> None:
        problem, seen, size = self.problem, self.problem.series.seen.cpu().numpy(), len(self.problem.times)
        self.order, self.seen, self.places = problem.settings.order, seen, problem.series.places.cpu().numpy()
        starts = np.concatenate([[0], seen + 1, [size]])
        self.grid = Grid(host(problem.times), np.searchsorted(seen, np.arange(size)), starts, host(problem.gaps))
        self.errors = Errors(
            tabulate(problem.noise, problem.scale), float(problem.most_rho), problem.floor / problem.scale
        )
        if problem.settings.counts:
            self.bounds = self._standard(host(counts.bounds(problem.series.values[problem.series.seen])))
        y = self._standard(host(problem.observed))
        self.apart = abs(y - median_filter(y, 2 * _BRIEF + 1, mode="nearest"))
        self.cells = np.zeros((size, KINDS))
        kinds = {0: [JUMPS], 1: [BENDS], "auto": [JUMPS, BENDS, BOTH]}[self.order]
        self.cells[1 : size - (self.order == 1), kinds] = 1 / len(kinds)
        self.cells[seen, SHOCKS] = 0.3 * problem.settings.outliers

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.problem.centre) / self.problem.scale

    def first(self, values: Mapping[str, Any]) -> SeriesState:
        problem, lam = self.problem, values["level_lam"]
        y, level = self._standard(host(problem.observed)), np.zeros(len(problem.times))
        level[self.places] = self._standard(values["level"])
        sizes, variances = np.zeros((len(level), 2)), np.zeros((len(level), 3))
        if self.order == "auto":
            sizes[:, 0], sizes[:, 1] = values["jumps"], values["bends"][:, 0]
        else:
            sizes[1 : len(level) - self.order, self.order] = values["increments"][self.order + 1 :]
        sizes = abs(sizes) / problem.scale
        sizes[0, 0], sizes[0, 1] = 1.0, 1.0 if self.order == 1 else sizes[0, 1]
        variances[:, :2] = (sizes > 0) * _SCALES[:2] * (_SCALES[:2] + sizes)
        noise = values.get("noise", problem.noise) / problem.scale
        squares = ((y - level[self.seen]) / noise) ** 2
        variances[self.seen, 2] = squares * (squares > 25) * problem.settings.outliers
        scalars = noise, values.get("autocorrelation", 0.0), np.exp(-lam / problem.unit), values.get("outlier_rate", 0)
        proposals = np.zeros_like(self.cells), np.zeros(self.cells.size + 1), np.ones((len(level), 2))
        numbers, tied = [np.array(each, float) for each in scalars], np.zeros(len(y) + 1, bool)
        state = SeriesState._make([variances, sizes, level, y, *numbers, *proposals, tied, np.zeros(2, np.int64)])
        self._aim(state, 1)
        return state

    def _aim(self, state: SeriesState, iterations: int) -> None:
        """Propose events where they have been, close by, where the series leaps, and a little everywhere."""
        shares, leaps = state.visits / iterations, np.zeros((len(self.cells), 2))
        into = abs(np.diff(state.y, prepend=state.y[0]))
        leaps[self.seen] = np.column_stack([into, np.maximum(into, self.apart)])
        squares = leaps**2 / (state.noise**2 * (1 - state.rho**2))
        is_far = squares > _FAR**2
        state.hints[:] = 1 + is_far * np.column_stack([leaps[:, 0] / JUMP_SCALE, squares[:, 1] / SHOCK_SCALE**2]) / 2
        # Outliers and a pair of jumps are rival accounts of a brief excursion, and each needs a fair hearing.
        edges = np.flatnonzero(is_far[self.seen, 0])
        state.tied[:] = False
        for first, last in itertools.pairwise(edges):
            state.tied[first + 1 : last + 1] = last - first <= _BRIEF
        within = np.zeros(len(self.cells), bool)
        within[self.seen] = state.tied[:-1] | state.tied[1:]
        rivals = (within[:, None] & is_far[:, [0, 0, 0, 1]]) * _RIVALS
        near = np.convolve(shares[:, :SHOCKS].sum(1) + 0.3 * shares[:, SHOCKS], [0.1, 0.2, 0.1], "same")
        weights = np.maximum(shares, rivals) * (self.cells > 0) + self.cells * (near[:, None] + 1.5 / len(near) + 0.002)
        state.mass[1:] = weights.cumsum()

    def sweep(self, rng: np.random.Generator, state: SeriesState, iteration: int) -> None:
        problem, warmup, rate = self.problem, self.plan.warmup, float(state.rate)
        odds = np.zeros(KINDS)
        odds[JUMPS if self.order == 0 else BENDS] = rate / (1 - rate)
        if self.order == "auto":
            odds[JUMPS] = odds[BOTH] = rate / 2 / (1 - rate) ** 2
        odds[SHOCKS] = state.outlier_rate / (1 - state.outlier_rate)
        visits = state.visits if iteration < warmup else state.visits[:0]
        prior, scales = (
            Prior(odds, _SCALES, state.mass, state.hints, state.tied),
            (float(state.noise), float(state.rho)),
        )
        state.noise[...], state.rho[...], on = iterate(
            rng,
            self.grid,
            prior,
            self.errors,
            state.y,
            state.variances,
            *scales,
            _SWEEPS,
            state.sizes,
            state.level,
            visits,
            state.tally,
        )
        changes = on[JUMPS] + on[BENDS] + on[BOTH]
        forced = (on[JUMPS] + on[BOTH]) * (self.order == "auto")  # places where the rate has no say in the bend
        state.rate[...] = rng.beta(1 + changes, problem.rarity + problem.chances - changes - forced)
        if problem.settings.outliers:
            state.outlier_rate[...] = rng.beta(1 + on[SHOCKS], VALUES_AN_OUTLIER + len(state.y) - on[SHOCKS])
        if problem.settings.counts:
            scales = float(state.noise), float(state.rho)
            draw_roots(rng, self.grid, self.bounds, state.level, state.variances, *scales, state.y)
        if iteration < warmup and iteration % 10 == 9:
            self._aim(state, iteration + 1)

    def cost(self, state: SeriesState) -> float:
        tries = _SWEEPS * (8 * state.mass[:, -1].sum() + 25 * state.tied.sum())
        return float(len(state.mass) * (1.5e-4 + 1e-7 * len(self.cells)) + 3e-7 * tries)

    def sites(self, rng: np.random.Generator, states: SeriesState) -> dict[str, np.ndarray]:
        problem, on = self.problem, states.sizes != 0
        lam = -problem.unit * np.log(states.rate)
        values = {"level_lam": lam, "level": problem.centre + problem.scale * states.level[:, self.places]}
        if self.order != "auto":
            values["level_beta"] = problem.prox.preimage(*map(torch.from_numpy, (values["level"], lam))).numpy()
            values["increments_beta"] = self._betas(rng, states, lam[:, None])
        if is_random(self.errors.table):
            values["noise"] = problem.scale * states.noise
        if problem.settings.autocorrelated:
            most = np.sqrt(1 - (self.errors.floor / states.noise) ** 2).clip(max=self.errors.most_rho)
            values |= {"autocorrelation": states.rho, "memory": states.rho / most}
        if problem.settings.outliers:
            values["outlier_rate"] = states.outlier_rate
        support = (on[..., 0] | on[..., 1])[:, 1 : len(self.cells) - (self.order == 1)]
        found = problem.series.structure(torch.from_numpy(support), torch.from_numpy(np.count_nonzero(on, (1, 2))))
        draws = {f"{member}/level": value.numpy() for member, value in found.items()}
        tried, accepted = states.tally.T
        draws |= {"stats/n_steps": tried, "stats/acceptance_rate": accepted / tried.clip(1)}
        return {f"values/{name}": value for name, value in values.items()} | draws

    def _betas(self, rng: np.random.Generator, states: SeriesState, lam: np.ndarray) -> np.ndarray:
        """A β that is thresholded to zero is drawn from its prior within the threshold."""
        problem, sizes = self.problem, self.problem.scale * states.sizes
        steps = sizes[:, 1:-1, 1] if self.order else sizes[:, 1:, 0]
        shares = rng.uniform(-1, 1, steps.shape)
        inner = -problem.unit * np.log1p(abs(shares) * (states.rate[:, None] - 1))
        betas = np.where(steps != 0, steps + lam * np.sign(steps), np.copysign(inner, shares))
        return np.column_stack([problem.centre + sizes[:, 0, 0], *[sizes[:, 0, 1]] * (self.order == 1), betas])
