"""The model under which the first release's checkpoints were drawn, so that they can be read and finished.

Its level is the `FusedLasso` or `TrendFilter(1)` prox of a normal base, and its errors are independent and normal.
The values are taken in the order given, one step apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
from torch import Tensor

from torchprox.inference.draws import Draws
from torchprox.models.base import ModelProblem
from torchprox.models.change_points.kernels.fused import transition
from torchprox.models.change_points.series import Series
from torchprox.models.common.gibbs import Gibbs, host
from torchprox.models.common.noise import Noise, fixed_noise, noise_prior, sample_noise
from torchprox.models.common.scales import is_random, tabulate
from torchprox.models.common.tables import centre_and_scale
from torchprox.operators import FusedLasso, TrendFilter
from torchprox.priors import DeformationPrior, ProximalPrior


class FusedProblem(ModelProblem):
    judged = ("level", "level_lam", "noise")

    def __init__(self, y: Any, order: int, noise: Noise | None) -> None:
        self.series, self.order = Series(y, order == 1, timed=False), order
        self.data, size = (self.series.values,), len(self.series.values)
        centre, scale = centre_and_scale(self.series.values)
        prox, spread = TrendFilter(1) if order else FusedLasso(), scale * math.sqrt(size) / 2
        standard = DeformationPrior(prox, dist.Normal(centre.new_zeros(size), 1.0).to_event(1))
        exp = dist.transforms.ExpTransform()
        lam = dist.TransformedDistribution(standard, [exp.inv, dist.transforms.AffineTransform(spread.log(), 1.0), exp])
        self.prior = ProximalPrior(prox.to(scale.device), dist.Normal(centre, spread).expand([size]).to_event(1), lam)
        self.noise = noise_prior(noise, scale)

    def __call__(self) -> Tensor:
        level, seen = self.prior("level"), self.series.seen
        noise = sample_noise(self.noise, level)
        pyro.sample("y", dist.Normal(level[..., seen], noise).to_event(1), obs=self.series.values[seen])
        return level

    def own_sampler(self) -> "FusedGibbs":
        return FusedGibbs(self)

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        draws, attrs = self.series.describe(draws)
        return draws, attrs | {"order": self.order, "noise": fixed_noise(self.noise)}


class FusedState(NamedTuple):
    """In units in which the base is standard normal."""

    x: np.ndarray  # β
    theta: np.ndarray
    signs: np.ndarray  # of θ's differences
    lam: np.ndarray
    noise: np.ndarray
    stride: np.ndarray  # the leapfrog step, as a multiple of the noise
    knots: np.ndarray  # their mean number in warm-up
    acceptance: np.ndarray
    steps: np.ndarray


class FusedGibbs(Gibbs[FusedProblem, FusedState]):
    """NUTS on β and λ, with the step that the checkpoint holds, and a draw of the noise."""

    state_type = FusedState
    block = 10
    recorded = ("x", "theta", "signs", "lam", "noise", "acceptance", "steps")

    def set_up(self) -> None:
        base = self.problem.prior.base
        self.centre, self.unit = float(base.mean[0]), float(base.stddev[0])
        self.y = (host(self.problem.series.values) - self.centre) / self.unit
        self.tables = tabulate(self.problem.prior.lam, self.unit), tabulate(self.problem.noise, self.unit)

    def first(self, values: Any) -> FusedState:
        x, signs = (values["level_beta"] - self.centre) / self.unit, np.diff(self.y, self.problem.order + 1).size
        scalars = values["level_lam"] / self.unit, values.get("noise", self.problem.noise) / self.unit, 0.3, 1.0, 0.0, 0
        return FusedState(x, np.zeros_like(x), np.zeros(signs, np.int8), *map(np.array, scalars))

    def sweep(self, rng: np.random.Generator, state: FusedState, iteration: int) -> None:
        scalars = float(state.lam), float(state.noise), float(state.stride), float(state.knots)
        found = transition(rng, self.y, *self.tables, state.x, state.theta, state.signs, *scalars)
        state.lam[...], state.noise[...], state.acceptance[...], state.steps[...] = found

    def sites(self, rng: np.random.Generator, states: FusedState) -> dict[str, np.ndarray]:
        knots = states.signs != 0
        return {
            "values/level_lam": self.unit * states.lam,
            "values/level_beta": self.centre + self.unit * states.x,
            "values/level": self.centre + self.unit * states.theta,
            **({"values/noise": self.unit * states.noise} if is_random(self.tables[1]) else {}),
            "support/level": knots,
            "dimension/level": knots.sum(-1) + self.problem.order + 1,
            "stats/acceptance_rate": states.acceptance,
            "stats/n_steps": states.steps,
        }
