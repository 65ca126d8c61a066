import copy
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import torchprox as tp

BASE = dist.Normal(0.0, 2.0).expand([3]).to_event(1)


def sites(model):
    return [name for name, site in poutine.trace(model).get_trace().nodes.items() if site["type"] == "sample"]


def test_the_sites_that_are_made():
    assert sites(lambda: tp.ProximalPrior(tp.L1(), BASE)("x")) == ["x_lam", "x_beta", "x"]
    assert sites(lambda: tp.ProximalPrior(tp.L1(), BASE)("x", lam=2.0)) == ["x_beta", "x"]
    assert sites(lambda: tp.ProximalPrior(tp.Simplex(), BASE, dist.Exponential(1.0))("x")) == ["x_beta", "x"]


def test_a_laplace_base_gives_the_spike_and_slab_prior():
    weight, scale, count = 0.7, 2.0, 20_000
    base = dist.Laplace(0.0, scale).expand([1]).to_event(1)
    theta = tp.ProximalPrior(tp.L1(), base, -scale * math.log(1 - weight)).sample(count)
    assert abs((theta == 0).double().mean() - weight) < 4 * math.sqrt(weight * (1 - weight) / count)
    assert stats.kstest(theta[theta != 0], stats.laplace(0, scale).cdf).pvalue > 0.001


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_with_plates_and_extra_event_axes(parallel):
    prior = tp.ProximalPrior(tp.L1(), dist.Normal(0.0, 1.0).expand([2, 3]).to_event(2))

    def model():
        with pyro.plate("units", 4):
            prior("x")

    draws = Predictive(model, num_samples=5, parallel=parallel)()
    assert draws["x"].shape == (5, 4, 2, 3)
    assert torch.equal(draws["x"], tp.L1()(draws["x_beta"], draws["x_lam"][..., None]))


def sampled_arguments(y):
    weights = pyro.sample("weights", dist.LogNormal(0.0, 0.2).expand([3]).to_event(1))
    with pyro.plate("units", 2):
        theta = tp.ProximalPrior(tp.L1(weights), BASE, lam=1.0)("theta")
        pyro.sample("y", dist.Normal(theta, 0.5).to_event(1), obs=y)


Y = torch.tensor([[4.0, 0.0, 0.0], [0.0, -4.0, 0.0]])


def test_pyros_nuts_with_sampled_arguments():
    mcmc = MCMC(NUTS(sampled_arguments, max_tree_depth=4), 30, 40, disable_progbar=True)
    mcmc.run(Y)
    theta = Predictive(sampled_arguments, mcmc.get_samples())(Y)["theta"]
    assert (theta.mean(0) - Y).abs().max() < 1 and (theta == 0).any()


def test_pyros_svi_with_sampled_arguments():
    guide = AutoNormal(sampled_arguments, init_scale=1.0)
    svi = SVI(sampled_arguments, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(200):
        svi.step(Y)
    theta = Predictive(sampled_arguments, guide=guide, num_samples=50)(Y)["theta"]
    assert (theta.mean(0) - Y).abs().max() < 1 and (theta == 0).any()


def test_each_draw_outside_a_model_has_its_own_beta_and_lam():
    theta = tp.ProximalPrior(tp.L1(), BASE, torch.tensor([0.0, 0.0])).sample((7, 5))
    assert theta.shape == (7, 5, 2, 3) and theta.unique().numel() == theta.numel()
    assert tp.ProximalPrior(tp.L1(), BASE.expand([4])).sample(6).shape == (6, 4, 3)


@pytest.mark.parametrize("lam", [None, torch.tensor(1.0), dist.LogNormal(0.0, 1.0), dist.Uniform(1.0, 2.0)])
def test_to_moves_everything_and_leaves_the_original_distributions(lam):
    prior = tp.ProximalPrior(tp.L1([1.0, 2.0, 3.0]), BASE, lam)
    for twin in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert twin.double().sample().dtype == torch.float64
    prior.to("meta")
    lam = prior.lam if isinstance(prior.lam, torch.Tensor) else prior.lam.rsample()
    assert lam.is_meta and prior.base.mean.is_meta and prior.prox.weights.is_meta and not BASE.mean.is_meta


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((tp.L1, BASE), "must be an operator"),
        ((tp.L1(), dist.Normal(0.0, 1.0).expand([3])), r"to_event\(1\)"),
        ((tp.L1([1, 2]), BASE), "to match weights"),
        ((tp.L1(), torch.distributions.Normal(0.0, 1.0)), "pyro.distributions"),
        ((tp.L1(), BASE, -1.0), "-1"),
        ((tp.L1(), BASE, dist.Normal(0.0, 1.0)), "must not be negative"),
        ((tp.L1(), BASE, "big"), "a number, a tensor or a distribution"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.ProximalPrior(*arguments)
