"""The regression sampler against enumeration, importance sampling and simulation-based calibration."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_diabetes

import torchprox as tp
from tests.models.importance import assert_same_posterior
from tests.models.regression.enumeration import default_prior_answer, enumerate_supports
from torchprox.inference.results.diagnostics import ess
from torchprox.models.regression import sampler as regression

pytestmark = pytest.mark.usefixtures("float64")
QUIET = {"seed": 0, "progress": False}


def normal_prior(p, scale, lam):
    return tp.ProximalPrior(tp.L1(), dist.Normal(0.0, scale).expand([p]).to_event(1), lam)


def correlated(n, p, correlation, seed=0):
    rng = np.random.default_rng(seed)
    return np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(n, p)), rng


def assert_matches(post, inclusion, mean, least_ess):
    theta, count = post["theta"], post.chains * post.draws
    sizes = ess((theta != 0).double(), "mean").nan_to_num(count)
    assert sizes.min() > least_ess
    error = (torch.tensor(inclusion * (1 - inclusion)).clamp(min=0) / sizes).sqrt() + 1 / count
    assert ((post.inclusion("theta") - torch.tensor(inclusion)).abs() < 4 * error).all()
    assert ((theta.mean((0, 1)) - torch.tensor(mean)).abs() < 4 * theta.std((0, 1)) / ess(theta, "mean").sqrt()).all()


@pytest.mark.parametrize("largest_gram", [3000, 0], ids=["gram", "residuals"])
@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99, 0.9999])
def test_enumeration(correlation, largest_gram, monkeypatch):
    monkeypatch.setattr(regression, "_LARGEST_GRAM", largest_gram)
    X, rng = correlated(60, 5, correlation)
    X *= [1, -1, 2, 0.7, 1]
    y = X @ [2.0, 0, 0, 0.4, 0] + rng.normal(size=60)
    exact = enumerate_supports(
        X,
        y,
        1.0,
        lambda theta, on: stats.norm.logpdf(abs(theta) + 3, scale=2).sum(1),
        lambda on: (~on).sum() * np.log(1 - 2 * stats.norm.sf(3 / 2)),
        np.full(5, 2.0),
        points=2**15,
    )
    post = tp.models.SparseRegression(normal_prior(5, 2.0, 3.0), 1.0, intercept=False).fit(X, y, draws=5000, **QUIET)
    assert_matches(post, *exact, least_ess=2000)


@pytest.mark.parametrize("largest_gram", [3000, 0], ids=["gram", "residuals"])
def test_enumeration_with_more_columns_than_rows(largest_gram, monkeypatch):
    monkeypatch.setattr(regression, "_LARGEST_GRAM", largest_gram)
    X, rng = correlated(5, 6, 0.5)
    y = 2 * X[:, 0] + 0.5 * rng.normal(size=5)
    post = tp.models.SparseRegression(noise=0.5).fit(X, y, draws=4000, thin=1, **QUIET)
    assert_matches(post, *default_prior_answer(X, y, 0.5, points=2**14), least_ess=2000)


def test_riboflavin_converges(real_data):
    table = pd.read_csv(real_data / "tables" / "riboflavin.csv.gz")
    post = tp.models.SparseRegression().fit(table.drop(columns="y"), table["y"], **QUIET)
    assert post.warnings == [] and post.terms()["YOAB_at"] > 0.9


def test_duplicate_columns_share_a_strong_effect():
    X, rng = correlated(100, 3, 0.0)
    X[:, 1] = -5 * X[:, 0]
    y = X[:, 0] + 0.01 * rng.normal(size=100)
    post = tp.models.SparseRegression(noise=0.01).fit(X, y, draws=5000, **QUIET)
    assert_matches(post, *default_prior_answer(X, y, 0.01, points=2**15), least_ess=2000)


def test_diabetes():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    post = tp.models.SparseRegression(noise=54.0).fit(X, y, draws=10_000, **QUIET)
    assert_matches(post, *default_prior_answer(X, y, 54.0), least_ess=4000)


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize("honest", [True, False])
def test_calibration(honest):
    """Ranks of the truth among the draws are uniform, unless the sampler is given other priors."""
    X, rng = correlated(8, 12, 0.9)
    prior, noise = normal_prior(12, 2.0, dist.LogNormal(0.7, 0.4)), dist.LogNormal(-0.5, 0.5)
    model = tp.models.SparseRegression(prior, noise if honest else dist.LogNormal(0.0, 0.5), intercept=False)
    ranks = []
    for seed in range(200 if honest else 80):
        lam, sd = prior.lam.sample(), noise.sample()
        theta = prior.prox(prior.base.sample(), lam)
        y = X @ theta.numpy() + sd.item() * rng.normal(size=8)
        post = model.fit(X, y, chains=1, warmup=40, draws=19, thin=8, seed=seed, progress=False)
        truths = [lam, sd, theta[0], (theta != 0).sum(), theta.sum()]
        draws = [
            post["theta_lam"],
            post["noise"],
            post["theta"][..., 0],
            post.dimension("theta"),
            post["theta"].sum(-1),
        ]
        ranks.append([(d < t).sum() + rng.random() * ((d == t).sum() + 1) for d, t in zip(draws, truths, strict=True)])
    least = min(stats.kstest(column / 20, "uniform").pvalue for column in np.array(ranks).T)
    assert (least > 0.001) == honest


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
def test_many_more_columns_than_rows():
    X, rng = correlated(80, 3500, 0.0)
    post = tp.models.SparseRegression().fit(
        X, X[:, :3] @ [4, -3, 5] + rng.normal(size=80), draws=100, warmup=50, **QUIET
    )
    assert (post.inclusion("theta") > 0.5).nonzero().flatten().tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
@pytest.mark.parametrize(
    ("base", "lam"),
    [(None, None), (dist.Laplace(0.0, 1.0), dist.Exponential(1.0)), (dist.Normal(0.0, 2.0), dist.Uniform(1.0, 5.5))],
)
def test_no_chain_of_a_wide_problem_starts_among_the_sets_that_fit_exactly(base, lam):
    X, rng = correlated(40, 1000, 0.5)
    model = tp.models.SparseRegression(base and tp.ProximalPrior(tp.L1(), base.expand([1000]).to_event(1), lam))
    post = model.fit(X, X[:, 0] + rng.normal(size=40), chains=8, warmup=0, draws=5, **QUIET)
    assert post.dimension("theta").max() < 40


def test_fit_gives_the_same_draws_on_any_threads_and_from_a_checkpoint(tmp_path):
    X, rng = correlated(30, 4, 0.7)
    data, model, threads = (X, X[:, 0] + rng.normal(size=30)), tp.models.SparseRegression(), torch.get_num_threads()
    first = model.fit(*data, checkpoint=tmp_path / "run", **QUIET)
    resumed = model.fit(*data, checkpoint=tmp_path / "run", **QUIET)
    torch.set_num_threads(3 - min(threads, 2))
    try:
        direct = tp.fit(model, *map(torch.tensor, data), sampler="gibbs", keep=["theta", "theta_beta"], **QUIET)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(first["theta"], resumed["theta"]) and torch.equal(first["theta"], direct["theta"])
    assert list(direct) == ["theta", "theta_beta"]


def test_a_prior_without_exact_conditionals_is_refused():
    X, rng = correlated(30, 4, 0.0)
    prior = tp.ProximalPrior(tp.FusedLasso(), dist.Normal(0.0, 1.0).expand([4]).to_event(1), 1.0)
    with pytest.raises(ValueError, match="needs an L1 prior"):
        tp.models.SparseRegression(prior).fit(X, rng.normal(size=30), sampler="gibbs")


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
@pytest.mark.parametrize("intercept", [True, False])
def test_regression(family, intercept, monkeypatch):
    monkeypatch.setattr(regression, "_ENTRIES_IN_CACHE", 12)  # the weighted Gram matrix is summed over blocks of rows
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(10, 1)) + 0.4 * rng.normal(size=(10, 3)) + 0.5) * [1, -30, 0.01]
    y = X[:, 0] + rng.normal(size=10)
    y = y if family == "gaussian" else y > 0

    def statistics(v):
        extra = [v[name] for name in ("intercept", "noise") if name in v]
        return [*v["theta"], *(v["theta"] != 0), *v["theta_beta"].abs(), v["theta_lam"], *extra]

    proposals = {"baseline": dist.StudentT(4.0, y.mean(), 0.7)} if intercept else {}
    model = tp.models.SparseRegression(intercept=intercept, family=family)
    assert_same_posterior(model, [X, y], statistics, proposals=proposals)


def test_logistic_regression_with_more_columns_than_rows():
    X, _ = correlated(4, 5, 0.5)

    def statistics(v):
        return [*v["theta"], *(v["theta"] != 0), v["theta_lam"]]

    model = tp.models.SparseRegression(intercept=False, family="logistic")
    assert_same_posterior(model, [X, [1, 0, 0, 1]], statistics, draws=50_000, iterations=2000)


def test_regression_with_a_shifted_weighted_prior():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(6, 1)) + 0.3 * rng.normal(size=(6, 4))
    base = dist.Normal(torch.tensor([0.0, 1.0, -0.5, 0.0]), torch.tensor([1.0, 0.5, 2.0, 1.0])).to_event(1)
    prior = tp.ProximalPrior(tp.L1([1.0, 0.5, 2.0, 0.0]), base, dist.Uniform(0.3, 2.0))

    def statistics(v):
        return [*v["theta"], *(v["theta"][:3] != 0), *v["theta_beta"], v["theta_lam"], v["noise"]]

    model = tp.models.SparseRegression(prior, dist.HalfNormal(1.0), intercept=False)
    assert_same_posterior(model, [X, X[:, 0] + rng.normal(size=6)], statistics)
