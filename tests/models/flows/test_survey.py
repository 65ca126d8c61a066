"""Finding bases, weighing them, and starting the chains in those that matter."""

import math
import threading

import numpy as np
import pytest
from tqdm import tqdm

import torchprox as tp
from tests.models.flows.small import EDGES
from torchprox.models.flows import FlowFactors, FlowPosterior, simulate_flows
from torchprox.models.flows.crossing import Route, cross
from torchprox.models.flows.survey import Survey
from torchprox.models.flows.tasks import on_threads
from torchprox.models.flows.weighing import Basis, Weighing, settled

ONE, TWO = np.ones((1, 3)), np.eye(3)[:2]


def test_weighing_and_crossing_give_the_odds_that_the_switch_move_does():
    """A pattern so faint that the ordinary moves switch it on and off often."""
    rng = np.random.default_rng(0)
    values = np.outer([0, 1, 1], [2, 2, 2, 0, 0, 0, 0]) + rng.normal(size=(3, len(EDGES)))
    problem = FlowFactors(1, noise_floor=0.7)._problem(tp.FlowData(range(3), "abcdefg", EDGES, values))
    on = problem.chain_from(rng, problem.table.plain_fit()[:2])
    chain, off = on.copied(), on.copied(np.arange(0))
    share = np.mean([chain.iterate() or len(chain.raw) for _ in range(4000)])
    assert 0.1 < share < 0.9

    survey = Survey(problem, rng, 100, tqdm(disable=True))
    survey.live = bases = [Basis([each], settled(each, 40, lambda: None)) for each in (off, on)]
    survey._weigh()
    (mass_off, _), (mass_on, _) = (survey.masses()[each] for each in bases)
    assert mass_on - mass_off == pytest.approx(math.log(share / (1 - share)), abs=3 * survey.weighed[*bases].error)
    ((route, _),), shared = survey.routes()
    assert set(shared) == set(bases) and [each["sampled"] for each in survey.findings(shared)["rivals"]] == [True]
    counts = [len((chain := cross(chain, route)).raw) for _ in range(20)]
    assert set(counts) == {0, 1}


@pytest.mark.parametrize(
    ("end", "works", "arrivals", "saved", "loser"),
    [
        (ONE, (90, 10), (True, True), 0, 1),
        (ONE, (10, 90), (True, True), 0, 0),
        (ONE, (60, 40), (True, True), 0, None),
        (ONE, (10, 90), (False, True), 0, None),  # the small work may be from falling short
        (TWO, (10, 900), (True, True), 20, None),  # between counts, a hard way back proves nothing
        (TWO, (30, 900), (True, True), 1, 1),
        (TWO, (-10, 900), (True, True), 1, 0),
    ],
)
def test_a_basis_is_dropped_only_on_clear_evidence(end, works, arrivals, saved, loser):
    assert Weighing(Route(ONE, end, 1, 1.0), works, arrivals, sum(works) / 2, saved).loser == loser


@pytest.mark.filterwarnings("ignore::torchprox.inference.SamplingWarning")
def test_a_rival_that_was_not_sampled_is_named_in_the_report_and_kept_in_the_file(tmp_path):
    data = simulate_flows(factors=2, nodes=9, times=6).data
    plain = FlowFactors().fit(data, chains=1, warmup=2, draws=4, seed=0, progress=False)
    rival = {"factors": 3, "log_odds": -1.5, "error": 2.0, "sampled": False}
    doubted = FlowPosterior(plain.tensors, plain.attrs | {"bases": {"trials": 14, "found": 2, "rivals": [rival]}})
    doubted.save(tmp_path / "flows.nc")
    for posterior, words in [(plain, "did not weigh them"), (tp.load(tmp_path / "flows.nc"), "log odds -1.5 ± 2 ")]:
        tp.plots.flow_report(posterior, data, tmp_path / "report.html")
        assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_error_in_one_task_stops_the_others():
    def endless(tick):
        while not threading.Event().wait(0.01):
            tick()

    with pytest.raises(ZeroDivisionError):
        on_threads([lambda tick: 1 / 0, endless, endless], lambda: None)


@pytest.mark.long
def test_chains_given_two_bases_of_the_us_grid_agree_on_the_one_of_day_and_night(real_data):
    data = tp.read_flows(real_data / "us_grid" / "flows.csv", directions="mean")
    values = np.nan_to_num(data.values)
    daily = np.linalg.svd(values - values.mean(0), full_matrices=False)[0][:, 0]
    steady = [np.array([np.ones(len(daily)), way - way.min()]) for way in (daily, -daily)]
    init = [{"loadings": each, "factors": np.linalg.lstsq(each.T, values)[0]} for each in steady * 2]
    posterior = FlowFactors().fit(data, init=init, seed=0, progress=False)
    assert posterior.max_rhat < 1.05 and posterior.attrs["bases"]["found"] >= 3
    assert all(each.loadings.mean.min() < 0.2 for each in posterior.factor_summaries())


def test_flows_stay_conserved_from_a_start_with_empty_edges_and_balanced_nodes():
    truth = simulate_flows(factors=2, nodes=36, seed=23)
    problem, m = FlowFactors()._problem(truth.data), len(truth.data.edges)
    for seed in range(20):
        chain = problem.chain_from(np.random.default_rng(seed), (truth.loadings / truth.data.rms, truth.factors))
        for _ in range(5):
            chain.shear()
            chain.mix()
        for flows in chain.factors.flows:
            np.testing.assert_allclose(problem.prior.external(flows[:m]), flows[m:], atol=1e-9)
