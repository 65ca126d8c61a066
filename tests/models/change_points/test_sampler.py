"""The sampler of `ChangePoints` against dense linear algebra and the model's Pyro statement."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchprox as tp
from tests.models.importance import assert_same_posterior
from torchprox.inference.results.diagnostics import ess
from torchprox.models.change_points import counts
from torchprox.models.change_points.kernels import messages

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")]
QUIET = {"seed": 0, "progress": False}


def test_messages_and_sizes_are_those_of_the_dense_gaussian():
    """Times are uneven, and some events share a gap or lie beyond the ends."""
    rng, seen, noise, rho = np.random.default_rng(0), np.array([1, 2, 3, 7, 8, 9, 10]), 0.4, 0.7
    times, y, gaps = np.sort(rng.random(12)), rng.normal(size=7), rng.uniform(0.5, 3, 7)
    grid = messages.Grid(times, np.searchsorted(seen, np.arange(12)), np.r_[0, seen + 1, 12], gaps)
    rows = [
        (0, 2, 9, 1),
        (2, 0, 0, 7),
        (4, 1, 30, 1),
        (5, 2, 0, 1),
        (6, 0, 50, 1),
        (7, 0, 0, 3),
        (9, 1, 8, 1),
        (11, 1, 0, 1),
    ]
    events = np.array([(place, 0, *variances) for place, *variances in rows], float)
    places, prior = events[:, 0].astype(int), events[:, 2:4].flatten()
    after = seen[:, None] >= places
    design = np.stack([after, after * (times[seen, None] - times[places])], -1).reshape(7, -1)
    shares, shocks = np.r_[0, rho ** gaps[1:]], np.array([1, 7, 1, 3, 1, 1, 1])
    spread = np.linalg.inv(np.eye(7) - np.diag(shares[1:], -1)) * noise * np.sqrt(shocks * (1 - shares**2))
    covariance = design * prior @ design.T + spread @ spread.T

    data, jacobian = messages.whiten(grid, y, rho)
    found = carried(grid, data, events, noise**-2) + jacobian - 7 * np.log(noise * np.sqrt(2 * np.pi))
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y), abs=1e-9)

    sizes = np.empty((4000, 12, 2))
    for each in sizes:
        messages.draw_sizes(rng, grid, data, events, noise**-2, each)
    gain, on = prior[:, None] * design.T @ np.linalg.inv(covariance), prior > 0
    root = np.linalg.cholesky((np.diag(prior) - gain @ design * prior)[on][:, on])
    scores = np.linalg.solve(root, (sizes[:, places].reshape(4000, -1) - gain @ y)[:, on].T)
    assert abs(scores.mean(1)).max() < 4 / 4000**0.5 and abs(np.cov(scores) - np.eye(on.sum())).max() < 6 / 4000**0.5


def carried(grid, data, events, precision):
    return messages.carried(messages.NOTHING, grid, data, events, 0, len(data.rows), precision, False)[5]


def knots(level, order):
    return (level.diff(n=1 + (order != 0)).abs() > 1e-9).double()


@pytest.mark.parametrize(
    ("order", "settings"),
    [(0, {"resolution": 0.5}), (1, {"noise": dist.LogNormal(0.2, 0.3)}), ("auto", {"resolution": 0.7})],
)
def test_the_posterior_is_the_pyro_models(order, settings):
    def statistics(v):
        scalars = [v["noise"].log(), v["level_lam"].log(), v["autocorrelation"], v["outlier_rate"]]
        betas = [] if order == "auto" else [v["increments_beta"][2:].abs().mean()]
        return [*v["level"], *knots(v["level"], order), *scalars, *betas]

    data = [[0.1, -0.9, 0.5, np.nan, np.nan, 2.6, 1.2, 2.0]]
    assert_same_posterior(tp.models.ChangePoints(order, **settings), data, statistics, 400_000, 2000)


def test_a_spike_is_shared_between_outliers_and_jumps_as_in_the_pyro_model():
    """The leaps are large enough for proposals to be widened."""

    def statistics(v):
        return [*knots(v["level"], 0)[1:4], v["outlier_rate"], v["level"][2]]

    wide = {
        "increments_beta": dist.Normal(torch.tensor([0.5, 0, 1, 0, -1]), torch.tensor([1, 1.5, 3, 1.5, 3])).to_event(1)
    }
    assert_same_posterior(
        tp.models.ChangePoints(noise=0.42), [[0.0, 0.2, 2.5, 2.4, 0.1]], statistics, 1_000_000, 2000, wide
    )


@pytest.mark.parametrize("order", [0, 1, "auto"])
def test_a_long_series_that_says_nothing_gives_back_the_prior(order):
    model = tp.models.ChangePoints(order, noise=1e5, autocorrelated=False)
    post = model.fit(np.arange(400.0), chains=2, warmup=50, draws=1000, **QUIET)
    ratio = 1 / 2 if order == "auto" else 1 / 3
    for count in range(3):
        found = (post.support("level").sum(-1) == count).double()
        assert abs(found.mean() - (1 - ratio) * ratio**count) < 4 * found.std() / ess(found, "mean").sqrt()


def test_counts_are_those_of_the_rounded_model():
    """The exact posterior weights draws from the prior by the probability of each count's interval."""
    y, model = (
        torch.tensor([0.0, 1, 0, 5, 3]),
        tp.models.ChangePoints(counts=True, autocorrelated=False, outliers=False),
    )
    problem = model.bind_data(y)
    level, noise = problem.prior.sample(200_000).cumsum(-1), problem.noise.sample((200_000, 1))
    low, high = (dist.Normal(level, noise).cdf(bound) for bound in counts.bounds(y))
    weights = (high - low).prod(1) / (high - low).prod(1).sum()
    exact = weights @ level
    post = model.fit(y, chains=2, warmup=100, draws=1500, **QUIET)
    error = post["level"].var((0, 1)) / ess(post["level"], "mean") + weights.square() @ (level - exact).square()
    assert ((post["level"].mean((0, 1)) - exact).abs() < 4 * error.sqrt()).all()


def test_autocorrelated_counts_agree_with_their_pyro_statement():
    def statistics(v):
        return [*v["level"], v["autocorrelation"], v["noise"].log()]

    assert_same_posterior(tp.models.ChangePoints(counts=True), [[0.0, 0, 1, np.nan, 4, 3]], statistics, 400_000, 2000)
