"""What is chosen from the data: the resolution, the start and the length of the run."""

import dataclasses

import numpy as np
import pytest
import torch

from torchprox.inference import SamplingWarning
from torchprox.inference.samplers.protocol import Lengths
from torchprox.models.flows import FlowFactors, forecast, simulate_flows
from torchprox.models.flows.resolution import Remainder
from torchprox.models.flows.sampler import FlowSampler
from torchprox.models.flows.simulate import simulate_trips
from torchprox.models.flows.start import searched

TRIPS = simulate_trips(nodes=16, edges=80)


def floor(data, *args, **options):
    return FlowFactors(*args, **options)._problem(data).floor


@pytest.mark.parametrize(("factors", "candidates", "noise"), [(2, 10, 0.15), (5, 10, 0.15), (3, 2, 0.15), (3, 10, 0.0)])
def test_a_few_patterns_and_noise_keep_the_least_floor(factors, candidates, noise):
    assert floor(simulate_flows(factors=factors, noise=noise).data, candidates) == 0.05


def test_data_of_no_small_rank_get_a_floor_in_a_gap_unless_one_is_given():
    data, rng = simulate_flows(times=40).data, np.random.default_rng(0)
    (times, m), sizes = data.values.shape, np.array([8, 5, 4, *(1.5 * 0.85 ** np.arange(20))])
    left = np.linalg.qr(np.column_stack([np.ones(times), rng.normal(size=(times, len(sizes) - 1))]))[0]
    data = dataclasses.replace(data, values=left * sizes @ np.linalg.qr(rng.normal(size=(m, len(sizes))))[0].T)
    hides = sizes / data.rms / (np.sqrt(times) + np.sqrt(m))  # the noise whose largest singular value is each size
    assert 1.2 * hides[3] < floor(data) < hides[2] / 1.2
    assert floor(data, noise_floor=0.07) == 0.07


@pytest.mark.filterwarnings("ignore::torchprox.inference.SamplingWarning")
def test_trips_have_a_morning_and_an_evening_factor_and_intervals_from_their_residuals():
    posterior = FlowFactors().fit(TRIPS, chains=2, warmup=40, draws=60, seed=0, progress=False)
    peaks = sorted(each.loadings.mean.argmax() for each in posterior.factor_summaries())
    assert posterior.noise_floor == floor(TRIPS) > 0.05 and peaks == [8, 17]
    (_, low, high), (_, lower, higher) = posterior.fitted(), posterior.fitted(predictive=True)
    added = np.mean((higher - lower) ** 2 - (high - low) ** 2) ** 0.5 / 3.29 / TRIPS.rms
    assert added == pytest.approx(posterior.error(TRIPS), rel=0.25) and added < 0.7 * posterior.noise_floor


@pytest.mark.filterwarnings("ignore::torchprox.inference.SamplingWarning")
def test_a_checkpoint_made_at_the_least_floor_resumes_at_it_under_the_default(tmp_path):
    options = {"chains": 1, "warmup": 2, "draws": 4, "seed": 0, "progress": False, "checkpoint": tmp_path / "run.npz"}
    first = FlowFactors(4, noise_floor=0.05).fit(TRIPS, **options)
    again = FlowFactors(4).fit(TRIPS, **options)
    assert floor(TRIPS, 4) > again.noise_floor == 0.05 and torch.equal(again["factors"], first["factors"])


def test_the_search_unmixes_a_basis():
    truth, rng = simulate_flows(factors=3, nodes=36, seed=1), np.random.default_rng(0)
    mixing, rms = np.array([[1, 0.6, 0.3], [0.5, 1, 0.1], [0.2, 0.7, 1]]), truth.data.rms
    loadings = mixing @ truth.loadings
    flows = np.linalg.lstsq(loadings.T, truth.data.values / rms)[0]
    fit = Remainder(loadings, flows, truth.data.values / rms - loadings.T @ flows, 0.15, 0.0)
    assert np.corrcoef(flows, truth.factors)[:3, 3:].max(0).min() < 0.9
    starts = [searched(FlowFactors()._factor_prior(truth.data), fit, 0.15, emphasis, rng) for emphasis in (1.0, 0.8)]
    assert not np.array_equal(starts[0][1], starts[1][1])
    for _, found in starts:
        assert np.corrcoef(found, truth.factors)[:3, 3:].max(0).min() > 0.97


@pytest.mark.filterwarnings("ignore::torchprox.inference.SamplingWarning")
def test_a_default_run_goes_on_until_the_sampler_is_content(monkeypatch):
    verdicts = iter([False, False, True])
    monkeypatch.setattr(FlowSampler, "defaults", Lengths(1, 4, 8))
    monkeypatch.setattr(FlowSampler, "is_good_enough", lambda *args: next(verdicts))
    posterior = FlowFactors().fit(TRIPS, chains=1, warmup=4, seed=0, progress=False)
    assert (posterior.draws, posterior.attrs["thin"]) == (8, 4)


def test_one_fitted_flow_that_the_chains_disagree_on_keeps_a_run_going():
    draws = {"values/noise": torch.rand(4, 1000), "values/factor_count": torch.ones(4, 1000)}
    draws |= {"values/loadings": torch.ones(4, 1000, 1, 3), "values/factors": torch.randn(4, 1000, 1, 500)}
    assert FlowSampler().is_good_enough(draws, None) and not FlowSampler().is_good_enough(draws, 8000)
    draws["values/factors"][0, :, 0, -1] += 1
    assert not FlowSampler().is_good_enough(draws, None)


def test_the_wait_is_foretold_and_a_long_one_comes_with_advice(capsys):
    problem = FlowFactors()._problem(TRIPS)
    start = problem.table.plain_fit()[:2]
    forecast.forecast(problem, start, Lengths(1, 1, 1), None, show=True)
    assert capsys.readouterr().err == "Sampling should take about 5 seconds.\n"
    with pytest.warns(SamplingWarning, match="hours.*noise floor above.*fewer draws"):
        forecast.forecast(problem, start, Lengths(4, 200, 10**8), None, show=False)
