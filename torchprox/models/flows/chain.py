"""One Markov chain on the factors that are on, their loadings and the noise.

Candidates that are off have no bearing on the data, so they are integrated out, and drawn from the
prior when one is proposed for switching on.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from torchprox.models.flows.factor_prior import FactorPrior, Factors
from torchprox.models.flows.kernels.shears import sweep_shears
from torchprox.models.flows.loadings import CHANCE_ON, LoadingsPrior
from torchprox.models.flows.observations import Observations

SWEEPS = 4
"""How often an iteration makes each of the main moves."""
_SHEARS_A_FACTOR = 3


class Tether(NamedTuple):
    """Springs that draw each factor's loadings to a row of `anchors`."""

    anchors: np.ndarray
    stiffness: np.ndarray

    def energies(self, raw: np.ndarray) -> np.ndarray:
        return 0.5 * self.stiffness * np.square(np.maximum(raw, 0.0) - self.anchors).sum(1)


class Birth(NamedTuple):
    """A factor that may be switched on, and the logarithm of Metropolis's ratio for that."""

    factor: Factors
    raw: np.ndarray
    log_odds: float


@dataclasses.dataclass
class FlowChain:
    """A state and the moves on it. Each move leaves the posterior invariant, or with a tether its tilt by that."""

    observations: Observations
    prior: FactorPrior
    loadings_prior: LoadingsPrior
    candidates: int
    floor: float
    rng: np.random.Generator
    factors: Factors
    raw: np.ndarray  # (factors, times): each loading, or a negative number where it is zero
    shared: np.ndarray
    noise: float

    @property
    def loadings(self) -> np.ndarray:
        return np.maximum(self.raw, 0.0)

    @property
    def pair(self) -> tuple[np.ndarray, np.ndarray]:
        """The loadings, and the flows on the edges."""
        return self.loadings, self.factors.flows[:, : self.prior.m]

    def residual(self) -> np.ndarray:
        return self.observations.residual(self.loadings, self.factors.flows)

    def copied(self, order: np.ndarray | None = None, rng: np.random.Generator | None = None) -> "FlowChain":
        """With arrays of its own, and perhaps the factors in another order or another generator."""
        order = np.arange(len(self.raw)) if order is None else order
        factors, raw = Factors(*(array[order] for array in self.factors)), self.raw[order]
        return dataclasses.replace(self, factors=factors, raw=raw, shared=self.shared.copy(), rng=rng or self.rng)

    def insert(self, place: int, factor: Factors, raw: np.ndarray) -> None:
        self.factors = Factors(*(np.insert(old, place, new, 0) for old, new in zip(self.factors, factor, strict=True)))
        self.raw = np.insert(self.raw, place, raw, 0)

    def remove(self, place: int) -> None:
        self.factors = Factors(*(np.delete(array, place, 0) for array in self.factors))
        self.raw = np.delete(self.raw, place, 0)

    def iterate(self) -> None:
        self.mix()
        self.switch()

    def mix(self) -> None:
        """All the moves that keep the number of factors."""
        if len(self.raw):
            for _ in range(SWEEPS):
                self.redraw_factors()
                self.redraw_loadings()
                self.rescale()
                self.shear()
            self.move_loadings_together()
        self.redraw_noise()

    def sweep(self, tether: Tether) -> None:
        """The main moves under a tether, in either order, so that the whole is reversible if each is."""
        tethered = (functools.partial(move, tether) for move in (self.redraw_loadings, self.rescale, self.shear))
        moves: list[Callable[[], None]] = [self.redraw_factors, *tethered, self.redraw_noise]
        for move in moves[:: 1 if self.rng.random() < 0.5 else -1]:
            move()

    def redraw_factors(self) -> None:
        equations = self.observations.for_factors(self.loadings, self.noise)
        self.prior.update(self.rng, self.factors, self.shared, *equations)

    def redraw_loadings(self, tether: Tether | None = None) -> None:
        pull, gram = self.observations.for_loadings(self.factors.flows, self.noise)
        if tether:
            pull += tether.anchors.T * tether.stiffness
            gram += np.diag(tether.stiffness)
        self.loadings_prior.update_each(self.rng, self.raw, pull, gram)

    def move_loadings_together(self) -> None:
        equations = self.observations.for_loadings(self.factors.flows, self.noise)
        self.loadings_prior.update_together(self.rng, self.raw, *equations)

    def redraw_noise(self) -> None:
        """Under the Pareto prior, squares / 2σ² is a gamma variable, cut off by the floor."""
        half = max(0.5 * np.square(self.residual()).sum(), 1e-300)
        shape, limit = 0.5 * (self.observations.count + 1), half / self.floor**2
        mass = special.gammainc(shape, limit)
        if mass > 1e-200:
            value = special.gammaincinv(shape, mass * (1 - self.rng.random()))
        else:  # far out in the tail, the logarithm is nearly exponential: propose that, and reject
            while True:
                drop = self.rng.exponential() / (shape - limit)
                if self.accepts(-limit * (math.expm1(-drop) + drop)):
                    break
            value = limit * math.exp(-drop)
        self.noise = max(math.sqrt(half / value), self.floor)

    def rescale(self, tether: Tether | None = None) -> None:
        """Multiply each factor and divide its loadings, which the likelihood cannot see."""
        (latent, flows, _), raw, positive = self.factors, self.raw, self.raw > 0
        logs = self.rng.standard_normal(len(raw)) * 3 / np.sqrt(1 + (flows != 0).sum(1))
        multiples = np.exp(logs)
        new_latent, powers = self.prior.scaled(self.factors, multiples)
        new_raw = np.where(positive, raw / multiples[:, None], raw)
        log_ratios = self.log_priors(new_latent, new_raw) - self.log_priors(latent, raw)
        if tether:
            log_ratios += tether.energies(raw) - tether.energies(new_raw)
        kept = -self.rng.standard_exponential(len(raw)) < log_ratios + (powers - positive.sum(1)) * logs
        latent[kept], raw[kept] = new_latent[kept], new_raw[kept]
        flows[kept] *= multiples[kept, None]

    def shear(self, tether: Tether | None = None) -> None:
        """Turn the factors' basis, in a few random planes."""
        if len(self.raw) > 1:
            prior, seen = self.prior, self.observations.seen
            factors = prior.arcs, prior.costs, prior.precisions(self.factors.latent, self.shared), *self.factors
            tether = tether or Tether(self.raw, np.zeros(len(self.raw)))
            loadings = self.raw, self.loadings_prior.lam, self.loadings_prior.scale, *tether
            likelihood = self.residual(), seen, self.noise
            sweep_shears(self.rng, *factors, *loadings, *likelihood, _SHEARS_A_FACTOR * len(self.raw))

    def switch(self) -> None:
        """Switch a candidate off, or on with a shape from the prior and a size that the noise can hide."""
        count, born = len(self.raw), self.rng.random() < 0.5
        if count == (self.candidates if born else 0):
            return
        place = int(self.rng.integers(count + born))
        if not born:
            if self.accepts(self.log_odds_of_death(place)):
                self.remove(place)
        elif (birth := self.birth()) and self.accepts(birth.log_odds):
            self.insert(place, birth.factor, birth.raw)

    def birth(self, stiffness: float = 0.0) -> Birth | None:
        """A proposal for one more factor, small enough for a tether this stiff; None if its loadings are all zero."""
        factor = self.prior.draw(self.rng, self.shared)
        raw = self.loadings_prior.scale * self.rng.standard_normal((self.observations.times,))
        if raw.max() <= 0:
            return None
        raw = np.where(raw > 0, raw / np.linalg.norm(raw[raw > 0]), raw)
        size = self._hidden_size(factor.flows[0], raw, stiffness) * abs(self.rng.standard_normal())
        raw = np.where(raw > 0, raw * size, raw)
        return Birth(factor, raw, self._log_odds_of_switch(factor.flows[0], raw, 1, stiffness))

    def log_odds_of_death(self, place: int, stiffness: float = 0.0) -> float:
        return self._log_odds_of_switch(self.factors.flows[place], self.raw[place], -1, stiffness)

    def _hidden_size(self, flows: np.ndarray, raw: np.ndarray, stiffness: float) -> float:
        """The scale of the half-normal from which the norm of a new factor's loadings is drawn."""
        seen, squares = self.observations, np.maximum(raw, 0.0) ** 2
        shown = squares @ seen.seen @ flows[: seen.columns] ** 2 / squares.sum()
        return 1 / math.sqrt(shown / (3 * self.noise) ** 2 + 1 / self.loadings_prior.scale**2 + stiffness)

    def _log_odds_of_switch(self, flows: np.ndarray, raw: np.ndarray, sign: int, stiffness: float) -> float:
        """Metropolis's ratio for adding this factor, or with a `sign` of −1 for taking it away."""
        seen, loadings, others = self.observations, np.maximum(raw, 0.0), len(self.raw) - (sign < 0)
        spread = self._hidden_size(flows, raw, stiffness)
        log_proposal = -0.5 * (loadings @ loadings) / spread**2 - math.log(spread * math.sqrt(math.pi / 2))
        log_odds = self.loadings_prior.log_norm_density(raw) - math.log1p(-CHANCE_ON) - log_proposal
        log_odds += math.log((self.candidates - others) / (others + 1))
        change = seen.seen * np.outer(sign * loadings, flows[: seen.columns])
        return sign * log_odds + float(np.vdot(change, self.residual() - 0.5 * change)) / self.noise**2

    def log_priors(self, latent: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """Of each factor with its loadings."""
        return self.prior.log_prior(latent, self.shared) + [self.loadings_prior.log_prior(row) for row in raw]

    def accepts(self, log_ratio: float) -> bool:
        return -self.rng.exponential() < log_ratio
