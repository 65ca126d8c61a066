import dataclasses
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import stats

import torchprox as tp
from tests.models.flows.small import small_data
from torchprox.models.flows import FlowFactors, FlowPosterior, simulate_flows
from torchprox.models.flows.align import align

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.inference.SamplingWarning")
TRUTH = simulate_flows(factors=2, nodes=16, times=12)
FLOWS = TRUTH.loadings.T @ TRUTH.factors


def fit(data, model=None, **options):
    options = {"chains": 1, "warmup": 4, "draws": 4, "seed": 0, "progress": False} | options
    return (model or FlowFactors()).fit(data, **options)


@pytest.fixture(scope="module")
def holed():
    hidden = np.random.default_rng(0).random(FLOWS.shape) < 0.2
    data = dataclasses.replace(TRUTH.data, values=np.where(hidden, np.nan, TRUTH.data.values))
    return data, hidden, fit(data, chains=2, warmup=60, draws=80)


def test_planted_factors_are_found_with_their_sources_and_sinks(holed):
    data, _, posterior = holed
    assert posterior.modal_count == 2
    noise = 0.15 * np.sqrt(np.mean(FLOWS**2))
    assert posterior["noise"].mean() == pytest.approx(noise, rel=4 / np.sqrt(2 * 0.8 * FLOWS.size))
    prox = tp.FeasibleFlow(tp.Graph(data.edges))
    for summary in posterior.factor_summaries():
        planted = TRUTH.factors[np.abs(TRUTH.factors @ summary.flows.mean).argmax()]
        assert np.corrcoef(planted, summary.flows.mean)[0, 1] > 0.99
        external = prox.external(torch.tensor(planted))
        assert (summary.external.mean.argmax(), summary.external.mean.argmin()) == (
            external.argmax(),
            external.argmin(),
        )


def test_missing_flows_are_filled_in_and_not_taken_as_zero(holed):
    data, hidden, posterior = holed
    band, wider = posterior.fitted(), posterior.fitted(predictive=True)
    assert np.sqrt(np.mean((band.mean - FLOWS)[hidden] ** 2)) < posterior["noise"].mean()
    assert (wider.high - wider.low > band.high - band.low).all()
    assert posterior.error(data) == pytest.approx(np.sqrt(np.nanmean((band.mean - data.values) ** 2)) / data.rms, 1e-4)


def test_each_flow_has_its_log_likelihood_and_a_replicate(holed):
    data, _, posterior = holed
    fitted, noise = (
        (posterior["loadings"].mT @ posterior["factors"]).numpy(),
        posterior["noise"].numpy()[..., None, None],
    )
    np.testing.assert_allclose(posterior.pointwise()["flows"], stats.norm.logpdf(data.values, fitted, noise), 1e-4)
    scores = (posterior.replicated()["flows"].numpy() - fitted) / noise
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size))


def test_a_saved_posterior_keeps_its_summaries(holed, tmp_path):
    posterior = holed[2]
    posterior.save(tmp_path / "flows.nc")
    again = FlowPosterior.load(tmp_path / "flows.nc")
    assert (again.rhat, again.factor_count) == (posterior.rhat, posterior.factor_count)
    loaded = tp.load(tmp_path / "flows.nc")
    assert type(loaded) is FlowPosterior and loaded.inclusion("factors").shape == (10, FLOWS.shape[1])


def test_chains_that_differ_only_in_their_fitted_flows_are_reported(holed):
    posterior = holed[2]
    factors = posterior["factors"] * torch.tensor([1.0, 1.5])[:, None, None, None]
    apart = FlowPosterior(posterior.tensors | {"values/factors": factors}, posterior.attrs)
    assert apart.max_rhat > 1.5 and "the fitted flows" in apart.warnings[-1]


@pytest.mark.parametrize("unit", [1e-20, 3.7e6])
def test_units_do_not_matter(unit):
    plain, scaled = fit(TRUTH.data), fit(dataclasses.replace(TRUTH.data, values=TRUTH.data.values * unit))
    np.testing.assert_allclose(scaled["loadings"], plain["loadings"], rtol=1e-5)
    for name in ("factors", "noise"):
        np.testing.assert_allclose(scaled[name] / unit, plain[name], rtol=1e-5)


def test_measured_external_flows_tell_of_an_edge_that_was_never_seen():
    edge = np.abs(FLOWS).max(0).argmax()
    values = np.where(np.arange(FLOWS.shape[1]) == edge, np.nan, TRUTH.data.values)
    external = tp.FeasibleFlow(tp.Graph(TRUTH.data.edges)).external(torch.tensor(FLOWS)).numpy()
    posterior = fit(dataclasses.replace(TRUTH.data, values=values, external=external), warmup=40, draws=40)
    _, low, high = posterior.fitted()
    assert np.abs(np.stack([low, high]) - FLOWS)[..., edge].max() < 0.15 * np.abs(FLOWS).max()


def test_alignment_undoes_any_order_and_scale():
    rng = np.random.default_rng(0)
    loadings, factors = np.zeros((50, 4, FLOWS.shape[0])), rng.normal(size=(50, 4, FLOWS.shape[1]))
    for draw in range(50):
        places, scales = rng.permutation(4)[:2], rng.lognormal(0, 2, (2, 1))
        loadings[draw, places], factors[draw, places] = TRUTH.loadings * scales, TRUTH.factors / scales
    align(loadings, factors)
    np.testing.assert_allclose(loadings.mT @ factors, np.broadcast_to(FLOWS, (50, *FLOWS.shape)), atol=1e-9)
    assert np.ptp(factors, axis=0).max() < 1e-9 and not factors[:, 2:].any()
    np.testing.assert_allclose(np.square(loadings).mean(-1), np.tile([1, 1, 0, 0], (50, 1)))


def test_warm_up_repairs_a_start_with_doubled_or_missing_factors():
    (a, b), (f, g) = TRUTH.loadings, TRUTH.factors
    starts = [([a, a, b], [f / 2, f / 2, g]), ([a], [f])]
    init = [{"loadings": loadings, "factors": factors} for loadings, factors in starts]
    posterior = fit(TRUTH.data, chains=2, init=init, warmup=60, draws=300)  # a visit to 3 factors can last dozens
    assert posterior["factor_count"].mode(1).values.tolist() == [2, 2]
    for chain in posterior["factors"][:, :, :2].mean(1):
        assert (np.corrcoef(chain, TRUTH.factors)[:2, 2:].max(1) > 0.99).all()


@pytest.mark.parametrize("prior", ["proximal", "horseshoe", "group_horseshoe"])
@pytest.mark.parametrize("values", [[[5.0, 5.0]], [[1.0], [2.0], [-3.0]], [[1.0, np.nan], [np.nan, np.nan]]])
def test_the_smallest_data_run(prior, values):
    edges = [[0, 1], [1, 2]][: len(values[0])]
    posterior = fit(tp.FlowData(range(len(values)), "abc", edges, values), FlowFactors(prior=prior), warmup=10)
    assert np.isfinite(posterior.fitted()).all() and len(posterior.factor_summaries()) == posterior.modal_count


def test_pure_noise_has_no_factor():
    noise = np.random.default_rng(0).normal(size=FLOWS.shape)
    assert fit(dataclasses.replace(TRUTH.data, values=noise), warmup=60, draws=100).modal_count == 0


def test_memory_follows_the_edges():
    fit(TRUTH.data)  # loading the kernels is not part of it
    n, rng = 4000, np.random.default_rng(0)
    values = np.outer([1, 2, 3], rng.normal(size=n - 1))
    data = tp.FlowData(range(3), range(n), np.stack([np.arange(n - 1), np.arange(1, n)], 1), values)
    tracemalloc.start()
    fit(data, FlowFactors(1), warmup=0, draws=1).factor_summaries()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n  # one byte for each pair of nodes


@pytest.mark.parametrize(("sampler", "chains"), [("nuts", 1), ("batched", 4)])
def test_the_general_samplers_run_on_the_model(sampler, chains):
    posterior = fit(small_data(), FlowFactors(2), sampler=sampler, chains=chains, max_tree_depth=2, compile=False)
    assert posterior.attrs["sampler"] != "flows" and np.isfinite(posterior.fitted()).all()


@pytest.mark.parametrize(
    "options", [{"factors": 0}, {"noise_floor": 0}, {"noise_floor": 5}, {"prior": "x"}, {"lam": -1}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FlowFactors(**options)


def test_bad_data_are_named():
    with pytest.raises(TypeError, match="FlowData"):
        fit(FLOWS)
    with pytest.raises(ValueError, match="zero or missing"):
        fit(dataclasses.replace(TRUTH.data, values=0 * FLOWS))
