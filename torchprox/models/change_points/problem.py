"""The priors and Pyro statement of `ChangePoints`."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torchprox.inference.density.starts import restate_init, starting_value
from torchprox.inference.draws import Draws
from torchprox.models.base import ModelProblem
from torchprox.models.change_points import counts, pilot
from torchprox.models.change_points.errors import given_the_last
from torchprox.models.change_points.fused import FusedProblem
from torchprox.models.change_points.increments import bent_line, increments_through, summed
from torchprox.models.change_points.series import Series
from torchprox.models.common.noise import Noise, fixed_noise, noise_prior, noise_start, sample_noise
from torchprox.operators import L1, FusedLasso, TrendFilter
from torchprox.priors import ProximalPrior
from torchprox.priors.proximal import ProximalSite

Order = Literal[0, 1, "auto"]

# In standard deviations of the series, and for a bend in those over its whole span: a V bends by 14.
JUMP_SCALE, BEND_SCALE = 1.0, 10.0
VALUES_AN_OUTLIER = 100.0  # under the prior
_FARTHEST = 1e3  # an outlier is moved in to this many standard deviations, which spares the sums their digits
_RAREST = 1e3  # a chain starts with changes at most this many times rarer than the prior expects
_PRECISION = 1e-6  # the least noise that those sums can tell from none, as a share of the series' norm


class Settings(NamedTuple):
    order: Order
    noise: Noise | None
    resolution: float | None
    outliers: bool
    autocorrelated: bool
    counts: bool


def _longest_memory(size: int, order: Order) -> float:
    """In steps. What outlasts a tenth of the series is level and not noise; where pieces can drift, a twentieth."""
    return size / 10 if order == 0 else max(size / 20, min(size / 10, 10))


class _Positive(dist.TransformedDistribution):
    support = constraints.positive


@dataclasses.dataclass(frozen=True)
class _Level(ProximalSite):
    """Gives the level a support and a dimension. It has no `beta` for a sampler to move."""

    found: dict[str, Tensor] = dataclasses.field(default_factory=dict)

    def structure(self) -> dict[str, Tensor]:
        return self.found


class SeriesProblem(ModelProblem):
    """A series with its priors.

    The latent sites are increments on the series' grid, and `level` is their sum at the user's times. For orders 0 and
    1, `level_beta` is a preimage of that under `prox`, and conditioning on it, or starting from it, sets the level.

    Attributes:
        observed: The values that are not missing, or for counts a root of each.
        times: Of each position, from 0 to 1.
        gaps: From the value before to each observed one, in median gaps.
        chances: How many jumps and bends there could be.
        rarity: Each is on with a probability that is Beta(1, rarity), whatever the order.
        floor: The least standard deviation of the part of an error that is new.
        unit: The scale of the Laplace base that λ thresholds.
    """

    judged = ("level", "level_lam", "noise", "autocorrelation")

    def __init__(self, y: Any, settings: Settings) -> None:
        self.settings, self.series, self._given = settings, (series := Series(y, settings.order == 1)), y
        self.data, self.observed = (series.values,), series.values[series.seen]
        self._seen = torch.searchsorted(series.places, series.seen)
        self.times = series.steps / series.steps[-1]
        gaps = series.steps[series.seen].diff()
        self.gaps = torch.nn.functional.pad(gaps / gaps.median(), (1, 0))
        if settings.counts:
            given = series.y.values.nan_to_num()
            series.y.require_none((given < 0) | (given != given.round()), 0, "is not a count, a whole number from 0")
            self.observed = (self.observed + 0.25).sqrt()
        self._look()
        self._choose_priors()

    def _look(self) -> None:
        """Set the units, the resolution, and the pieces from which chains start."""
        settings, y = self.settings, self.observed.cpu().numpy()
        clean = pilot.without_spikes(y) if settings.outliers else y
        least = counts.POISSON_NOISE * settings.counts
        self.centre, self.scale = float(clean.mean()), max(float(clean.std()), least)
        if not settings.counts:
            self.observed = self.observed.clamp(*(self.centre + side * _FARTHEST * self.scale for side in (-1, 1)))
        self.precision = _PRECISION * float((self.observed - self.centre).norm())
        times, clean = self.times[self.series.seen].cpu().numpy(), (clean - self.centre) / self.scale
        jitter = max(pilot.jitter(clean, 2), max(least, self.precision) / self.scale)
        self._pieces = pilot.partition(times, clean, settings.order != 0, jitter)
        is_plain = pilot.is_plain(clean, self._pieces)
        self.resolution = (
            0.0 if is_plain or settings.noise is not None else pilot.usual_resolution(clean, settings.order != 0)
        )
        self.resolution = self.resolution if settings.resolution is None else settings.resolution
        if not is_plain or self.resolution:
            self._pieces = pilot.partition(times, clean, settings.order != 0, 2 * max(jitter, self.resolution))
        self._misfit = self.scale * float(np.std(clean - self._pieces.fitted))
        self.floor = max(self.resolution * self.scale, least, self.precision) * (settings.noise is None)

    def _choose_priors(self) -> None:
        order, size, number = self.settings.order, len(self.times), self.times.new_tensor
        self.chances = {0: size - 1, 1: size - 2, "auto": 2 * (size - 1)}[order]
        self.rarity = 2 * (size - 1)
        self.unit = self.scale * (BEND_SCALE if order == 1 else JUMP_SCALE)
        to_lam = [dist.transforms.ExpTransform().inv, dist.transforms.AffineTransform(0.0, -self.unit)]
        self.lam = _Positive(dist.Beta(number(1.0), number(self.rarity)), to_lam)
        loc, scale = self.times.new_zeros(size), self.times.new_full((size,), self.unit)
        loc[0], scale[0] = self.centre, JUMP_SCALE * self.scale
        weights = 1.0 * (torch.arange(size, device=loc.device) > (order == 1))
        self.prior = ProximalPrior(L1(weights), dist.Laplace(loc, scale).to_event(1), self.lam)
        self.prox = (TrendFilter(1) if order == 1 else FusedLasso()).to(loc.device)
        bends = dist.Laplace(loc.new_zeros(size, 1), number(BEND_SCALE * self.scale)).to_event(2)
        self._bends = ProximalPrior(L1().to(loc.device), bends, 1.0)
        self.noise = noise_prior(self.settings.noise, number(self.scale), floor=self.floor)
        self.most_rho = self.settings.autocorrelated * math.exp(-1 / _longest_memory(len(self.gaps), order))

    def __call__(self) -> Tensor:
        level, zero = self._level(), self.times.new_zeros(())
        noise, rho, rate = sample_noise(self.noise, level), zero, zero
        if self.settings.autocorrelated:
            most = (1 - (self.floor / noise).square()).relu().sqrt().clamp(max=self.most_rho)
            rho = pyro.deterministic("autocorrelation", most * pyro.sample("memory", dist.Uniform(zero, zero + 1)), 0)
        if self.settings.outliers:
            rate = pyro.sample("outlier_rate", dist.Beta(zero + 1, zero + VALUES_AN_OUTLIER))
        law = level[..., self._seen], noise[..., None], rho[..., None], rate[..., None], self.gaps
        if self.settings.counts:
            shares = pyro.sample("rounding", dist.Uniform(torch.zeros_like(self.gaps), zero + 1).to_event(1))
            roots, jacobian = counts.roots_at(self.series.values[self.series.seen], shares)
            pyro.factor("counts", (given_the_last(roots, *law).log_prob(roots) + jacobian).sum(-1))
        else:
            pyro.sample("y", given_the_last(self.observed, *law).to_event(1), obs=self.observed)
        return level

    def _level(self) -> Tensor:
        order, series = self.settings.order, self.series
        if order != "auto":
            restate_init(self._restated)
        lam = pyro.sample("level_lam", self.lam)
        if order == "auto":
            jumps = self.prior("jumps", lam=lam)
            # Half of the jumps, the first value among them, come with a bend.
            lams = BEND_SCALE * torch.where(jumps != 0, self.scale * math.log(2), lam[..., None] / JUMP_SCALE)
            bends = self._bends("bends", lam=lams)[..., 0]
            level = (jumps.cumsum(-1) + bent_line(bends[..., :-1], self.times))[..., series.places]
            found = series.structure(
                ((jumps != 0) | (bends != 0))[..., 1:], (jumps != 0).sum(-1) + (bends != 0).sum(-1)
            )
        else:
            increments = self.prior("increments", lam=lam)
            level, knots = summed(increments, self.times, order)[..., series.places], increments[..., order + 1 :] != 0
            found = series.structure(knots, knots.sum(-1) + order + 1)
            preimage = self.prox.preimage(level, lam)
            if (beta := pyro.deterministic("level_beta", preimage, 1)) is not preimage:
                level, found = self.prox(beta, lam), ProximalSite(self.prox, lam, beta).structure()
        infer: Any = {"_deterministic": True, "is_auxiliary": True, "proximal": _Level(self.prox, lam, found=found)}
        point = dist.Delta(level, event_dim=1, validate_args=False).mask(False)
        return pyro.sample("level", point, obs=level, infer=infer)

    def _restated(self, init: dict[str, Any]) -> dict[str, Any]:
        """Starting values for `level` or `level_beta` as increments, and λ no further out than its prior can go."""
        rest = {name: value for name, value in init.items() if name not in ("level", "level_beta")}
        lam = self.times.new_tensor(self.unit * math.log(self.rarity))
        if "level_lam" in init:
            lam = starting_value("level_lam", init["level_lam"], lam.shape).to(lam)
            rest["level_lam"] = lam.clamp(max=self.unit * math.log(_RAREST * self.rarity))
        if name := next((name for name in ("level_beta", "level") if name in init), None):
            level = starting_value(name, init[name], self.series.places.shape)
            level = level if level.is_floating_point() else level.double()
            level = self.prox(level.to(lam), lam) if name == "level_beta" else level
            rest["increments"] = increments_through(level, self.series.places, self.times, int(self.settings.order))
            rest.pop("increments_beta", None)
        return rest

    def former(self) -> FusedProblem | None:
        order, noise, *others = self.settings
        if order == "auto" or others != [None, True, True, False]:
            return None
        former = FusedProblem(self._given, order, noise)
        former.data = self.data if self.data[0] is self._given else former.data
        return former

    def start(self) -> dict[str, Any]:
        order, (starts, slopes, fitted) = self.settings.order, self._pieces
        times, places = self.times.cpu().numpy(), self.series.seen.cpu().numpy()[starts]
        places, heights = np.append(0, places[1:]), fitted[starts]
        heights[0] -= slopes[0] * times[int(self.series.seen[0])]
        if order == 1:  # joined up
            slopes = np.append(np.diff(heights) / np.diff(times[places]), slopes[-1])
        jumps, bends = np.zeros((2, len(times)))
        jumps[places] = self.scale * (heights - np.append(0, heights[:-1] + slopes[:-1] * np.diff(times[places])))
        bends[places] = self.scale * np.diff(slopes, prepend=0)
        jumps[0] += self.centre
        lam = self.unit * math.log(1 + 2 * self.chances / len(starts))
        steps = np.append(jumps[0], bends[:-1]) if order == 1 else jumps
        start = {"level_lam": lam, "jumps" if order == "auto" else "increments": steps}
        if order == "auto":
            start["bends_beta"] = (bends + BEND_SCALE * self.scale * math.log(2) * np.sign(bends))[:, None]
        return start | noise_start(self.noise, self.times.new_tensor(self._misfit))

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        draws, attrs = self.series.describe(draws)
        draws["observed/y"] = self.series.values[self.series.seen].cpu()
        attrs |= {"order": self.settings.order, "noise": fixed_noise(self.noise), "resolution": self.resolution}
        return draws, attrs | {name: getattr(self.settings, name) for name in ("outliers", "autocorrelated", "counts")}
