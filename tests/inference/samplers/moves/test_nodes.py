"""Whole fits that move nodes between regions, and knots along sequences. `test_invariance.py` has the single moves."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchprox as tp
from tests.inference.toys import assert_mean, assert_same_draws, normal
from torchprox.inference.density.target import Target
from torchprox.inference.samplers.native.sampler import Native
from torchprox.inference.samplers.protocol import Plan

pytestmark = pytest.mark.usefixtures("float64")
QUIET = {"seed": 0, "progress": False}


def observed(prior, y, mix=lambda theta: theta):
    return lambda: pyro.sample("y", dist.Normal(mix(prior("theta")), 0.5).to_event(y.dim()), obs=y)


def moves_nodes(model):
    sampler = Native()
    sampler.prepare(Target(model), Plan(1, 10, 1, 1, 0, [{}]))
    return sampler.effort.sweeps > 0


def test_a_tract_with_few_people_crosses_between_its_two_modes():
    """It shares its neighbour's risk, or has a far higher one. Between the two, β must go deep into the base's tail."""
    expected, counts, lam = torch.tensor([0.04, 50.0]), torch.tensor([7.0, 50.0]), 9.0
    prior = tp.ProximalPrior(tp.GraphFusedLasso(tp.Graph([[0, 1]])), normal(2, 2.3), lam)

    def model():
        pyro.sample("y", dist.Poisson(expected * prior("theta").exp()).to_event(1), obs=counts)

    beta = torch.cartesian_prod(torch.linspace(-20, 20, 1601), torch.linspace(-20, 20, 1601))
    half_gap = beta.diff() / 2
    theta = beta.mean(1, keepdim=True) + torch.tensor([-1.0, 1.0]) * (half_gap - half_gap.clamp(-lam, lam))
    weights = (counts * theta - expected * theta.exp() - beta**2 / (2 * 2.3**2)).sum(1).softmax(0)
    apart = weights[theta[:, 0] != theta[:, 1]].sum()
    post = tp.fit(model, thin=4, target_accept=0.9, **QUIET)
    assert 0.1 < apart < 0.9 and not post.warnings
    assert_mean(post.support("theta").double(), np.array([apart]))
    assert_mean(post["theta"], (weights @ theta).numpy())


def test_a_sharp_bend_is_placed_as_the_integral_over_each_place_says():
    """The noise is so small, and λ so large, that trajectories cannot shift the knot, and a second one is rare."""
    t, noise, scale, lam = np.arange(7.0), 0.003, 2.0, 2.0
    y = 0.03 * np.maximum(t - 2.48, 0)
    prior = tp.ProximalPrior(tp.TrendFilter(1), normal(7, scale), lam)
    post = tp.fit(
        lambda: pyro.sample("y", dist.Normal(prior("theta"), noise).to_event(1), obs=torch.tensor(y)), **QUIET
    )
    D, rng, masses = np.diff(np.eye(7), 2, axis=0), np.random.default_rng(0), []
    for j in range(5):  # β = θ + Dᵀu. θ is linear in its coefficients, and at the knot u = λ.
        basis, rest = np.column_stack([t**0, t, np.maximum(t - j - 1, 0)]), np.delete(D, j, 0)
        fit = np.linalg.lstsq(basis, y)[0]
        beta = basis @ fit + lam * D[j] + rng.uniform(-lam, lam, (400_000, 4)) @ rest
        volume = abs(np.linalg.det(np.hstack([basis, rest.T]))) / np.linalg.det(basis.T @ basis) ** 0.5
        likelihood = np.exp(-0.5 * np.square((basis @ fit - y) / noise).sum())
        masses.append(volume * likelihood * np.exp(-0.5 * np.square(beta / scale).sum(1)).mean())
    knots, shares = post.support("theta").double(), np.array(masses) / sum(masses)
    assert 0.1 < shares[1] < 0.9 and not post.warnings
    assert_mean((knots[..., 1:2] - shares[1]) * (knots.sum(-1, keepdim=True) == 1), np.zeros(1))


def test_a_series_with_little_noise_does_not_keep_the_few_pieces_of_its_start():
    y = torch.tensor([0.0, 0.0, 0.0, 1.0, 1.0, 1.0]).repeat(12) + 0.02 * torch.randn(72)
    prior = tp.ProximalPrior(tp.FusedLasso(), normal(72, 5.0))

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        pyro.sample("y", dist.Normal(prior("theta"), noise).to_event(1), obs=y)

    with pytest.warns(tp.SamplingWarning):
        post = tp.fit(model, chains=4, warmup=200, draws=10, **QUIET)
    assert post["noise"].max() < 0.05


def test_nodes_are_moved_only_where_the_model_keeps_them_apart():
    y, prior = torch.randn(6), tp.ProximalPrior(tp.FusedLasso(), normal(6, 2.0), 1.0)
    tied = dist.MultivariateNormal(torch.zeros(6), torch.eye(6) + 1)
    assert moves_nodes(observed(prior, y))
    assert not moves_nodes(observed(prior, y, lambda theta: theta.cumsum(-1)))
    assert not moves_nodes(observed(tp.ProximalPrior(tp.FusedLasso(), tied, 1.0), y))


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize(
    ("op", "base", "lam"),
    [
        (tp.FusedLasso(), normal(1, 2.0), 1.0),
        (tp.FusedLasso(), normal(3, 2.0), 0.0),
        (tp.FusedLasso(), dist.Uniform(-3.0, 3.0).expand([3]).to_event(1), 1.0),
        (tp.FusedLasso(0.5), dist.Cauchy(0.0, 1.0).expand([2, 3]).to_event(2), torch.tensor([0.5, 2.0])),
        (tp.TrendFilter(0), normal(3, 2.0), 1e6),
        (tp.TrendFilter(1), normal(2, 2.0), 1.0),
        (tp.TrendFilter(1), normal(4, 2.0), 0.0),
        (tp.TrendFilter(1), dist.Uniform(-3.0, 3.0).expand([4]).to_event(1), 0.5),
        (tp.TrendFilter(2), dist.Cauchy(0.0, 1.0).expand([2, 5]).to_event(2), torch.tensor([0.2, 1e6])),
        (tp.GraphFusedLasso(tp.Graph([[0, 1]], 3, weights=[0.0])), normal(3, 2.0), 1.0),
    ],
)
def test_odd_sites_have_the_posterior_that_weighted_prior_draws_give(op, base, lam):
    prior = tp.ProximalPrior(op, base, lam)
    y = torch.linspace(0, 1, base.shape().numel()).reshape(base.shape())
    theta = prior.sample(400_000)
    weights = (-2 * (theta - y) ** 2).sum(-1, keepdim=True).softmax(0)
    assert_mean(tp.fit(observed(prior, y), thin=1, **QUIET)["theta"], (weights * theta).sum(0).numpy())


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize("op", [tp.GraphFusedLasso(tp.Graph.grid(3, 3)), tp.TrendFilter(1)])
def test_a_checkpoint_goes_on_to_the_same_draws(tmp_path, monkeypatch, op):
    prior = tp.ProximalPrior(op, normal(9, 2.0), dist.LogNormal(0.0, 0.5))
    model, options = observed(prior, torch.randn(9)), {"warmup": 60, "draws": 100} | QUIET
    whole, run = tp.fit(model, **options), Native._run

    def interrupted(self, rng, state, settings, block):
        if block.start >= 40:
            raise KeyboardInterrupt
        return run(self, rng, state, settings, block)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Native, "_run", interrupted)
        tp.fit(model, checkpoint=tmp_path / "run.npz", **options)
    assert_same_draws(tp.fit(model, checkpoint=tmp_path / "run.npz", **options), whole)


def test_pairs_outside_the_site_are_refused():
    class Beyond(tp.FusedLasso):
        def fused_pairs(self, beta, lam=1.0):
            return torch.tensor([[0, 3]]), torch.as_tensor(lam)[..., None]

    with pytest.raises(ValueError, match="fused_pairs of the operator at 'theta'"):
        tp.fit(observed(tp.ProximalPrior(Beyond(), normal(3, 2.0), 1.0), torch.zeros(3)), **QUIET)
