"""One Markov chain on the factors that are on, their loadings and the noise.

Candidates that are off have no bearing on the data, so they are integrated out, and drawn from the
prior when one is proposed for switching on.
"""

import dataclasses
import math

import numpy as np
from scipy import special

from torchprox.models.flows.factors import Factor, FactorPrior
from torchprox.models.flows.loadings import CHANCE_ON, Loadings
from torchprox.models.flows.observations import Observations

_SHEARS_A_FACTOR = 8


@dataclasses.dataclass
class Chain:
    """A state and the moves on it. Each move leaves the posterior invariant."""

    observations: Observations
    prior: FactorPrior
    loadings_prior: Loadings
    candidates: int
    floor: float
    rng: np.random.Generator
    factors: list[Factor]
    raw: np.ndarray  # (factors, times); see kernels/loadings.py
    shared: np.ndarray
    noise: float

    @property
    def loadings(self) -> np.ndarray:
        return np.maximum(self.raw, 0.0)

    @property
    def flows(self) -> np.ndarray:
        return np.array([each.flows for each in self.factors]).reshape(-1, self.prior.m + self.prior.n)

    def sweep(self) -> None:
        self.redraw_factors()
        self.redraw_loadings()
        self.rescale()
        self.shear()
        self.redraw_noise()
        self.switch()

    def redraw_factors(self) -> None:
        if self.factors:
            equations = self.observations.for_factors(self.loadings, self.noise)
            self.factors, self.shared = self.prior.update(self.rng, self.factors, self.shared, *equations)

    def redraw_loadings(self) -> None:
        if self.factors:
            self.loadings_prior.update(self.rng, self.raw, *self.observations.for_loadings(self.flows, self.noise))

    def redraw_noise(self) -> None:
        """Under the Pareto prior, squares / 2σ² is a gamma variable, cut off by the floor."""
        half = max(0.5 * np.square(self._residual()).sum(), 1e-300)
        shape, limit = 0.5 * (self.observations.count + 1), half / self.floor**2
        mass = special.gammainc(shape, limit)
        if mass > 1e-200:
            value = special.gammaincinv(shape, mass * (1 - self.rng.random()))
        else:  # far out in the tail, the logarithm is nearly exponential: propose that, and reject
            while True:
                drop = self.rng.exponential() / (shape - limit)
                if self._accepts(-limit * (math.expm1(-drop) + drop)):
                    break
            value = limit * math.exp(-drop)
        self.noise = max(math.sqrt(half / value), self.floor)

    def rescale(self) -> None:
        """Multiply a factor and divide its loadings, which the likelihood cannot see."""
        for k, factor in enumerate(self.factors):
            raw, positive = self.raw[k], self.raw[k] > 0
            log_multiple = self.rng.standard_normal() * 2 / math.sqrt(1 + np.count_nonzero(factor.flows))
            new, power = self.prior.scaled(factor, math.exp(log_multiple))
            new_raw = np.where(positive, raw * math.exp(-log_multiple), raw)
            log_jacobian = (power - positive.sum()) * log_multiple
            if self._accepts(self._log_prior(new, new_raw) - self._log_prior(factor, raw) + log_jacobian):
                self.factors[k], self.raw[k] = new, new_raw

    def shear(self) -> None:
        """Turn the factors' basis, in a few random planes."""
        count, residual = len(self.factors), self._residual()
        for _ in range(_SHEARS_A_FACTOR * count if count > 1 else 0):
            taker, offset = int(self.rng.integers(count)), int(self.rng.integers(1, count))
            self._shear(taker, (taker + offset) % count, residual)

    def _shear(self, taker: int, giver: int, residual: np.ndarray) -> None:
        """Add a little of the giver's flows to the taker's, and take the taker's loadings off the giver's.

        The likelihood sees this only where a zero keeps the taker from following, and there the giver's
        own flow makes up what it can. As in a leapfrog step, the taker moves in two halves and the giver
        between them, by what depends only on that halfway state. So −amount undoes the move, and it keeps volume.
        """
        m, seen, rng, shifted = self.prior.m, self.observations, self.rng, self.prior.shifted
        old, old_giver, old_raw = self.factors[taker], self.factors[giver], self.raw[giver]
        loading, reach = np.maximum(self.raw[taker], 0.0), 1.5 * 10 ** rng.random()

        def tuning(giving: Factor, raw: np.ndarray) -> tuple[float, float]:
            """The chance of trying, and the amount's spread. The more alike the loadings, the longer the ridge."""
            row, size = np.maximum(raw, 0.0), loading @ loading
            sine = math.sqrt(max(1 - (row @ loading) ** 2 / (size * (row @ row)), 1e-4))
            firmness = sine * math.sqrt(size * (giving.flows[:m] @ giving.flows[:m])) / self.noise
            return min(0.15 / sine, 1.0), reach / (1 + firmness)

        def log_proposal(chance: float, spread: float) -> float:
            return math.log(chance / spread) - 0.5 * (amount / spread) ** 2

        chance, spread = tuning(old_giver, old_raw)
        if rng.random() > chance:
            return
        amount = spread * rng.standard_normal()
        raw = old_raw - amount * loading
        if raw.max() <= 0:
            return
        # The giver's loadings before, halfway and after, and at each its least-squares flows given the taker's.
        rows = np.maximum([old_raw, 0.5 * (old_raw + raw), raw], 0.0)
        pair = np.array([old.flows, old_giver.flows])[:, : seen.columns]
        norms, overlaps = np.square(rows) @ seen.seen, (rows * loading) @ seen.seen
        pulls = rows @ residual + overlaps * pair[0] + ((rows * rows[0]) @ seen.seen) * pair[1]

        def best(stage: int, taking: Factor) -> np.ndarray:
            return (pulls[stage, :m] - overlaps[stage, :m] * taking.flows[:m]) / (norms[stage, :m] + self.noise**2)

        halfway = shifted(old, 0.5 * amount * old_giver.flows[:m])
        step = 0.5 * amount * best(1, halfway)
        new_giver = shifted(old_giver, best(2, shifted(halfway, step)) - best(0, shifted(halfway, -step)))
        new = shifted(halfway, 0.5 * amount * new_giver.flows[:m])

        flows = np.array([new.flows - old.flows, new_giver.flows, old_giver.flows])
        change = seen.seen * (np.array([loading, rows[2], -rows[0]]).T @ flows[:, : seen.columns])
        log_ratio = self._log_prior(new, raw) + self.prior.log_prior(new_giver.latent, self.shared)
        log_ratio -= self._log_prior(old, old_raw) + self.prior.log_prior(old_giver.latent, self.shared)
        log_ratio += log_proposal(*tuning(new_giver, raw)) - log_proposal(chance, spread)
        if self._accepts(log_ratio + self._gain(residual, change)):
            self.factors[taker], self.factors[giver], self.raw[giver] = new, new_giver, raw
            residual -= change

    def switch(self) -> None:
        """Switch a candidate off, or on with a shape from the prior and a size that the noise can hide."""
        count, seen, rng = len(self.factors), self.observations, self.rng
        born = rng.random() < 0.5
        if count == (self.candidates if born else 0):
            return
        raw: np.ndarray
        if born:
            k, factor, raw = count, self.prior.draw(rng, self.shared), rng.standard_normal((seen.times,))
            raw *= self.loadings_prior.scale
            if raw.max() <= 0:
                return
        else:
            k = int(rng.integers(count))
            factor, raw = self.factors[k], self.raw[k]
        norm = float(np.linalg.norm(raw[raw > 0]))
        pattern = seen.seen * np.outer(np.maximum(raw, 0.0) / norm, factor.flows[: seen.columns])
        spread = 1 / math.sqrt(np.square(pattern).sum() / (3 * self.noise) ** 2 + 1 / self.loadings_prior.scale**2)
        if born:
            size = spread * abs(rng.standard_normal())
            raw, norm = np.where(raw > 0, raw * size / norm, raw), size
        log_proposal = -0.5 * (norm / spread) ** 2 - math.log(spread * math.sqrt(math.pi / 2))
        others = count - (not born)
        log_odds = self.loadings_prior.log_norm_density(raw) - math.log1p(-CHANCE_ON) - log_proposal
        log_odds += math.log((self.candidates - others) / (others + 1))
        sign = 1 if born else -1
        if self._accepts(sign * log_odds + self._gain(self._residual(), sign * norm * pattern)):
            if born:  # in a random place, as any of them can be picked to go
                k = int(rng.integers(count + 1))
                self.factors.insert(k, factor)
                self.raw = np.insert(self.raw, k, raw, 0)
            else:
                del self.factors[k]
                self.raw = np.delete(self.raw, k, 0)

    def _residual(self) -> np.ndarray:
        return self.observations.residual(self.loadings, self.flows)

    def _gain(self, residual: np.ndarray, change: np.ndarray) -> float:
        """What adding `change` to the fitted flows adds to the log likelihood."""
        return float(np.vdot(change, residual) - 0.5 * np.vdot(change, change)) / self.noise**2

    def _log_prior(self, factor: Factor, raw: np.ndarray) -> float:
        return self.prior.log_prior(factor.latent, self.shared) + self.loadings_prior.log_prior(raw)

    def _accepts(self, log_ratio: float) -> bool:
        return -self.rng.exponential() < log_ratio
