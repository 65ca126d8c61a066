"""A run goes on until it is good enough, by the same steps however it is stopped and resumed."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchprox as tp
from tests.inference.toys import assert_same_draws
from torchprox.inference.results import mixing
from torchprox.inference.results.diagnostics import diagnose
from torchprox.inference.samplers.protocol import Lengths, Sampler
from torchprox.inference.seeds import generators


class State(NamedTuple):
    x: np.ndarray


class Autoregression(Sampler):
    """A chain whose autocorrelation time is 19, and in which one solve fails at each iteration."""

    state_type, lockstep, block, defaults = State, True, 100, Lengths(2, 100, 1000)
    stop_at = None

    def start(self, chains):
        return State(np.zeros(len(chains)))

    def advance(self, state, iterations):
        if iterations.start == self.stop_at:
            raise KeyboardInterrupt
        x, kept = state.x, []
        for iteration, noise in zip(iterations, generators(1)[0].normal(size=(len(iterations), len(x))), strict=True):
            x = 0.9 * x + noise
            kept += [x] * self.plan.keeps(iteration)
        if not kept:
            return State(x), {}
        failures = torch.full((len(x), len(kept)), self.plan.thin)
        return State(x), {"values/x": torch.from_numpy(np.stack(kept, 1)), "stats/solver_failures": failures}

    def cost(self, state):
        return 1e-4


def fit(sampler=None, **options):
    kind = type("Tuned", (Autoregression,), sampler or {})
    return tp.fit(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), sampler=kind(), seed=0, progress=False, **options)


def doubts(post):
    return [message for message in post.warnings if "solver failed" not in message]


pytestmark = pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")


@pytest.mark.parametrize(("options", "goal", "draws"), [({}, 400, 1000), ({"ess": 1500}, 1500, 1500)])
def test_a_run_goes_on_to_its_goal_and_is_the_fixed_run_of_that_length(options, goal, draws):
    post = fit(**options)
    rhat, bulk, tail = diagnose(post["x"])
    assert post["x"].shape == (2, draws) and min(bulk, tail) >= goal and rhat < 1.01 and not doubts(post)
    thin = post.attrs["thin"]
    assert_same_draws(post, fit(draws=draws, thin=thin))
    assert post.stats["solver_failures"].sum() == 2 * draws * thin
    assert not mixing.meets(mixing.measure(fit(draws=draws, thin=thin // 2).tensors, None, None), goal)


def test_draws_that_the_sampler_disowns_are_dropped_unless_the_length_is_given():
    def steadied(self, state, draws):
        return State(0 * state.x) if draws["values/x"].max() > 100 else None

    astray = {"start": lambda self, chains: State(np.full(len(chains), 1e9)), "steadied": steadied}
    post = fit(astray)
    assert post["x"].shape == (2, 1000) and post["x"].max() < 100 and not doubts(post)
    assert fit(astray, thin=1)["x"].max() > 100 and fit(astray | {"budget": 0.3})["x"].max() > 100


def test_an_odd_number_of_draws_is_kept_whole():
    post = fit(draws=201, ess=200)
    assert post.draws == 201 and post.attrs["thin"] > 1
    assert (post.stats["solver_failures"].sum(1) >= 201 * post.attrs["thin"] / 2).all()


def test_a_given_length_is_kept_and_a_small_ess_is_reported():
    assert fit(thin=1).attrs["thin"] == 1
    with pytest.warns(tp.SamplingWarning, match=r"effective sample size \(ESS\) is only"):
        assert fit(draws=300).attrs["thin"] == 1


def test_the_limit_is_counted_in_work_and_the_run_says_how_far_it_got(tmp_path, monkeypatch):
    with pytest.warns(tp.SamplingWarning, match=r"limit on work, at 2,000 iterations a chain.* of \d+ for x"):
        post = fit({"budget": 0.3})
    post.save(tmp_path / "post.nc")
    monkeypatch.setattr(mixing, "measure", None)
    assert tp.load(tmp_path / "post.nc").warnings == post.warnings


def test_a_cheap_sampler_chooses_its_first_thinning():
    assert [fit({"least_seconds": seconds}).attrs["thin"] for seconds in (0.65, 2.05)] == [6, 8]


@pytest.mark.parametrize("stop_at", [100, 600, 1100, 2600])
def test_ctrl_c_keeps_the_draws_and_a_checkpoint_goes_on_to_the_same_end(tmp_path, monkeypatch, stop_at):
    monkeypatch.setattr("torchprox.inference.running.worker.STINT_SECONDS", 0.0)
    path = tmp_path / "run.npz"
    try:
        assert "stopped early" in fit({"stop_at": stop_at}, checkpoint=path).warnings[0]
    except KeyboardInterrupt:
        assert stop_at == 100
    assert_same_draws(fit(checkpoint=path), fit())
    with pytest.raises(ValueError, match="ess=400, not None"):
        fit(checkpoint=path, draws=1000)


def test_a_checkpoint_of_a_fixed_length_finishes_as_planned_unless_more_is_asked(tmp_path):
    path = tmp_path / "run.npz"
    fit({"stop_at": 500, "block": 400}, thin=1, checkpoint=path)
    assert fit(checkpoint=path).attrs["thin"] == 1
    assert fit(checkpoint=path, ess=400).attrs["thin"] > 1


def test_an_executor_gives_the_same_run():
    with ThreadPoolExecutor(1) as executor:
        assert_same_draws(fit(executor=executor), fit())


@pytest.mark.parametrize("options", [{"ess": 0}, {"ess": "many"}, {"ess": 400, "draws": 100}])
def test_a_goal_that_cannot_be_met_is_refused(options):
    with pytest.raises(ValueError, match="ess"):
        fit(**options)


@pytest.mark.long
def test_judging_loads_no_heavy_library():
    code = """
import json, sys, torch, torchprox as tp
tp.Posterior({"values/x": torch.randn(2, 100)}).warnings
print(json.dumps([name for name in ("arviz", "xarray", "pandas", "torch._dynamo") if name in sys.modules]))
"""
    assert json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) == []
