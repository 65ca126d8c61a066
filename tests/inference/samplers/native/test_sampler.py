"""Choosing and running the native sampler."""

import multiprocessing

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchprox as tp
from tests.inference.toys import assert_mean, assert_same_draws, normal, normal_means, small_fit
from torchprox.inference.running import pool, scheduler
from torchprox.inference.samplers.native.warp_kernel import straightened, warped

QUIET = {"seed": 0, "progress": False}


def test_it_is_the_default_and_converges_without_workers():
    X = torch.randn(40, 60)
    prior, before = tp.ProximalPrior(tp.L1(), normal(60, 2.0)), multiprocessing.active_children()

    def model(y):
        pyro.sample("y", dist.StudentT(4.0, X @ prior("theta"), 0.5).to_event(1), obs=y)

    post = tp.fit(model, X[:, :2].sum(1) + 0.5 * torch.randn(40), **QUIET)
    assert post.attrs["sampler"] == "native" and not post.warnings
    assert post["theta"].shape == (2, 1000, 60) and post["theta"].dtype == torch.float32
    assert torch.equal(post.support("theta"), post["theta"] != 0) and (post.inclusion("theta")[:2] > 0.99).all()
    assert set(multiprocessing.active_children()) <= set(before)


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
def test_its_statistics_are_those_of_pyros_nuts():
    ours, theirs = small_fit(sampler="native"), small_fit(sampler="nuts")
    assert {key: (x.shape, x.dtype) for key, x in ours.tensors.items()} == {
        key: (x.shape, x.dtype) for key, x in theirs.tensors.items()
    }
    lam, beta, y = ours["theta_lam"], ours["theta_beta"], torch.tensor([3.0, 0.0, -1.0])
    density = normal(3, 2.0).log_prob(beta) + normal(3, 1.0).log_prob(ours["theta"] - y) - lam + lam.log()
    torch.testing.assert_close(ours.stats["lp"], density)
    assert (ours.stats["energy"] >= -ours.stats["lp"]).all()


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
def test_the_draws_do_not_depend_on_the_number_of_threads(monkeypatch):
    together = small_fit(chains=3, draws=200)
    monkeypatch.setattr(pool, "cores", lambda: 1)
    assert_same_draws(small_fit(chains=3, draws=200), together)


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize("blocks", [3, 11])
def test_ctrl_c_keeps_the_draws_and_the_checkpoint_goes_on(tmp_path, monkeypatch, blocks):
    options, accept, seen = {"warmup": 60, "draws": 200, "keep": ["theta"]}, scheduler.Scheduler._accept, []

    def interrupting(self, *args):
        accept(self, *args)
        seen.append(1)
        if len(seen) == blocks:
            raise KeyboardInterrupt

    whole = small_fit(**options)
    monkeypatch.setattr(scheduler.Scheduler, "_accept", interrupting)
    monkeypatch.setattr(pool, "cores", lambda: 1)
    try:
        part = small_fit(checkpoint=tmp_path / "run.npz", **options)
    except KeyboardInterrupt:
        assert blocks == 3
    else:
        assert part.draws < 200 and torch.equal(part["theta"], whole["theta"][: part.chains, : part.draws])
    assert_same_draws(small_fit(checkpoint=tmp_path / "run.npz", **options), whole)


@pytest.mark.filterwarnings("ignore:The (effective|chains|two halves):torchprox.SamplingWarning")
def test_a_model_that_cannot_be_traced_goes_to_pyros_nuts(tmp_path):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", -x if x > 0 else x)

    options = {"chains": 1, "warmup": 10, "draws": 10, "checkpoint": tmp_path / "run.npz"} | QUIET
    with pytest.warns(tp.SamplingWarning, match="branches on sampled values"):
        post = tp.fit(model, **options)
    assert post.attrs["sampler"] == "nuts"
    assert_same_draws(tp.fit(model, **options), post)
    with pytest.raises(ValueError, match="as it is written"):
        tp.fit(model, sampler="native", compile=False)


def test_a_strongly_correlated_gaussian_takes_few_steps(float64):
    scales = torch.logspace(-3, 3, 12)
    covariance = (0.999 + 0.001 * torch.eye(12)) * scales * scales[:, None]

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1e6 * scales).to_event(1))
        pyro.factor("f", dist.MultivariateNormal(scales, covariance).log_prob(x))

    post = tp.fit(model, thin=1, init={"x": 0 * scales}, **QUIET)
    whitened = (post["x"] - scales) @ torch.linalg.inv(torch.linalg.cholesky(covariance)).T
    assert_mean(whitened, np.zeros(12))
    assert_mean(whitened**2, np.ones(12))
    assert post.stats["n_steps"].double().mean() < 16


def test_columns_need_neither_centring_nor_scaling():
    X = 50 + torch.randn(100, 6) * torch.logspace(-1, 1, 6)
    y, prior = 1000 + 0.5 * X[:, 5] + 10 * torch.randn(100), tp.ProximalPrior(tp.L1(), normal(6, 5.0))

    def model(X):
        mean = pyro.sample("intercept", dist.Normal(0.0, 1e5)) + X @ prior("theta")
        pyro.sample("y", dist.Normal(mean, pyro.sample("noise", dist.HalfCauchy(20.0))).to_event(1), obs=y)

    raw, centred = (tp.fit(model, each, thin=2, **QUIET) for each in (X, X - X.mean(0)))
    assert not raw.warnings
    assert_mean(raw["theta"] - centred["theta"], np.zeros(6))


@pytest.mark.parametrize("z", [-30.0, -3.0, 0.7, 2.0, 9.0])
def test_the_coordinate_of_lambda_has_its_inverse_and_slopes(z):
    x, h = straightened.py_func(z, 0.7), 1e-5
    (back, slope, bend), low, high = (warped.py_func(x + step, 0.7) for step in (0.0, -h, h))
    assert back == pytest.approx(z) and slope == pytest.approx((high[0] - low[0]) / (2 * h))
    assert bend == pytest.approx(np.log(high[1] / low[1]) / (2 * h), abs=1e-8)


def test_a_run_that_diverges_draws_again_with_a_shorter_step():
    def model(y):
        pyro.sample("y", dist.Normal(prior("theta"), 0.3).to_event(1), obs=y)
        pyro.factor("wall", -60 * (pyro.sample("x", dist.Normal(0.0, 1.0)) - 2).relu() ** 2)

    prior, y = tp.ProximalPrior(tp.Monotone(), normal(3, 1.0), 1.0), torch.tensor([0.0, 0.0, 1.0])
    with pytest.warns(tp.SamplingWarning, match="diverged"):
        fixed = tp.fit(model, y, thin=1, **QUIET)
    post = tp.fit(model, y, **QUIET)
    assert post.stats["diverging"].sum() < fixed.stats["diverging"].sum() / 4
    assert post.stats["step_size"].max() < fixed.stats["step_size"].max()
    grid = torch.linspace(-8, 3, 11001).double()
    assert_mean(post["x"], (grid @ (-(grid**2) / 2 - 60 * (grid - 2).relu() ** 2).softmax(0)).item())


def test_an_operator_that_declares_nothing_has_the_same_posterior(float64):
    class Plain(tp.Prox):
        def _prox(self, beta, lam):
            return beta.sign() * (beta.abs() - lam).clamp(min=0)

    y, priors = torch.tensor([2.5, 0.3]), [tp.ProximalPrior(op, normal(2, 2.0), 1.5) for op in (Plain(), tp.L1())]
    plain, known = (tp.fit(normal_means(prior), y, thin=3, **QUIET) for prior in priors)
    assert plain.attrs["sampler"] == "native"
    assert_mean(plain.support("theta").double() - known.support("theta").double(), np.zeros(2))
    assert_mean(plain["theta"] - known["theta"], np.zeros(2))
