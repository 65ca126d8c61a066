"""Reading a base distribution: its coordinates, its Gaussian moments, and the mass in an interval or a ball."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    StudentT,
)

from torchprox.priors.checks import entry_support
from torchprox.priors.conversion import full_shape, unexpanded
from torchprox.priors.reproducible import private_stream

_CORRELATED = (MultivariateNormal, LowRankMultivariateNormal)


def _unwrapped(base: Distribution) -> Distribution:
    while isinstance(base, Independent | ExpandedDistribution):
        base = base.base_dist
    return base


def coordinates(base: Distribution) -> Distribution | None:
    """The distribution of single entries of β, if they are independent. Its batch broadcasts against β."""
    inner = _unwrapped(base)
    if isinstance(inner, _CORRELATED) and torch.equal(inner.covariance_matrix.triu(1), 0 * inner.covariance_matrix):
        return Normal(inner.loc, inner.stddev, validate_args=False)
    if inner.event_shape:
        return None
    # Student's t has no cdf in torch; entries that share their parameters can share one integral.
    if isinstance(inner, StudentT):
        return StudentT(unexpanded(inner.df), unexpanded(inner.loc), unexpanded(inner.scale), validate_args=False)
    return inner


def gaussian_moments(base: Distribution) -> tuple[Tensor, Tensor] | None:
    """The mean and the covariance matrix of the last axis of β, if it is Gaussian."""
    inner = _unwrapped(base)
    if isinstance(inner, _CORRELATED):
        return inner.loc.expand(full_shape(base)), inner.covariance_matrix
    if isinstance(inner, Normal):
        return inner.loc.expand(full_shape(base)), inner.variance.expand(full_shape(base)).diag_embed()
    return None


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """`log_prob` of a scalar distribution, and −∞ outside its support."""
    support: Any = distribution.support
    return torch.where(support.check(value), distribution.log_prob(value), -math.inf)


def log_ball_masses(radius: Tensor, offset: Tensor, dims: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities that a standard Gaussian in `dims` dimensions is inside a ball, and outside it.

    `offset` is the distance from the Gaussian's mean to the ball's centre.
    """
    from scipy import stats

    x, df, shift = np.broadcast_arrays(*(each.cpu().numpy() for each in (radius.square(), dims, offset.square())))
    with np.errstate(divide="ignore"):
        inside, outside = (np.log(mass(x, df, shift)) for mass in (stats.ncx2.cdf, stats.ncx2.sf))
    return radius.new_tensor(inside), radius.new_tensor(outside)


def log_interval_masses(distribution: Distribution, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities of |β| ≤ radius and of |β| > radius, for a scalar distribution."""
    if isinstance(distribution, Normal):
        centre = distribution.loc.abs()
        above, below, within = (
            torch.special.log_ndtr(end / distribution.scale)
            for end in (centre - radius, -centre - radius, radius - centre)
        )
        return within + (-(below - within).expm1()).log(), torch.logaddexp(above, below)
    support = entry_support(distribution)
    low = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).to(radius)
    high = torch.as_tensor(getattr(support, "upper_bound", math.inf)).to(radius)
    left, right = (-radius).clamp(low, high), radius.clamp(low, high)
    try:
        below, within = (
            torch.where(end <= low, 0.0, torch.where(end >= high, 1.0, distribution.cdf(end))) for end in (left, right)
        )
        masses = [below, within - below, 1 - within]
    except NotImplementedError:
        masses = _integrated(distribution, [low, left, right, high])
    return masses[1].clamp(min=0).log(), (masses[0] + masses[2]).clamp(min=0).log()


def _integrated(distribution: Distribution, ends: list[Tensor]) -> list[Tensor]:
    """The mass between consecutive ends, by tanh-sinh quadrature on each side of the median."""
    with private_stream(0):
        ordered = distribution.sample((63,)).sort(0).values
    median, spread = ordered[31], ordered[47] - ordered[15]
    steps = torch.linspace(-3, 3, 193, dtype=median.dtype)
    inner = math.pi / 2 * steps.sinh()
    nodes = (2 * inner).sigmoid().tolist()
    weights = (math.pi / 4 * steps.cosh() / inner.cosh().square() * (steps[1] - steps[0])).tolist()

    def mass(start: Tensor, stop: Tensor) -> Tensor:
        total = torch.zeros_like(start)
        for node, weight in zip(nodes, weights, strict=True):
            u = start + node * (stop - start)
            density = log_density(distribution, median + spread * u.sinh()).exp().nan_to_num(0, 0)
            total = total + weight * density * u.cosh()
        return total * spread * (stop - start)

    # In u = asinh((x − median) / spread), even a tail heavier than Cauchy's is spent by |u| = 60.
    places = [((end - median) / spread).asinh().clamp(-60, 60) for end in ends]
    masses = [
        mass(start.clamp(max=0), stop.clamp(max=0)) + mass(start.clamp(min=0), stop.clamp(min=0))
        for start, stop in itertools.pairwise(places)
    ]
    if ((masses[0] + masses[1] + masses[2] - 1).abs() > 1e-6).any():
        raise NotImplementedError(f"{distribution!r} has no cdf, and its density could not be integrated to 1e-6")
    return masses
