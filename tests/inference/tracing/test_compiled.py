"""The batched sampler's compiled replay, which on the CPU serves models that the native form passes to torch."""

import functools
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.inference.tracing.test_potential import busy_model
from torchprox.inference.density.target import Target
from torchprox.inference.tracing.compiled import compiled
from torchprox.inference.tracing.potential import Potential
from torchprox.inference.tracing.replay import ReplayedForm

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")]
BRIEF = {"sampler": "batched", "chains": 4, "warmup": 3, "draws": 4, "max_tree_depth": 2, "seed": 0, "progress": False}


def small_model():
    theta = tp.ProximalPrior(tp.L1(), dist.Normal(0.0, 2.0).expand([3]).to_event(1), 1.0)("theta")
    pyro.sample("y", dist.Normal(theta, 0.5).to_event(1), obs=torch.tensor([2.0, 0.0, -1.0]))


def replayed(model, *args):
    target = Target(model, args)
    points = [torch.stack([target.start({}) for _ in range(4)]) for _ in range(2)]
    return ReplayedForm(target, points), points, target


@pytest.fixture
def replaying(monkeypatch):
    """As on a GPU."""
    monkeypatch.setattr(Potential, "_build", lambda self, points: ReplayedForm(self.target, self._batches(points)))


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_compiled_form_is_the_model_at_other_points(is_real, monkeypatch):
    if not is_real:  # the graph alone
        monkeypatch.setattr(torch, "compile", lambda module, **_: module)
    form, points, target = replayed(busy_model, torch.randn(6))
    fused, z = compiled(form, points, target.spread), 2 * torch.randn_like(points[0])
    assert fused.run is not form.run
    assert_close(fused(z), Potential(target, 4)(z))


def test_a_factorisation_keeps_the_step_that_reports_its_failure():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 0.1))
        pyro.factor("f", torch.linalg.cholesky(torch.eye(2) + x).sum())

    form, points, target = replayed(model)
    assert compiled(form, points, target.spread) is form


def test_only_a_batched_run_that_is_long_or_asks_is_compiled(replaying, monkeypatch):
    monkeypatch.setattr(torch, "compile", spy := mock.Mock(side_effect=lambda module, **_: module))
    fit = functools.partial(tp.fit, small_model, **BRIEF)
    fit(), fit(compile=False), fit(compile=True, sampler="nuts", chains=1)
    assert spy.call_count == 0
    fit(compile=True)
    assert spy.call_count == 1
    monkeypatch.setattr("torchprox.inference.samplers.batched._WORTH_COMPILING", 1)
    fit(warmup=25)
    assert spy.call_count == 2


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [
        (mock.Mock(side_effect=RuntimeError("No working C++ compiler found")), "C.. compiler"),
        (lambda module, **_: lambda z: module(z) | {"gradient": -z}, "its gradient differs"),
    ],
)
def test_a_missing_or_faulty_compiler_leaves_the_replay(stand_in, cause, replaying, monkeypatch):
    monkeypatch.setattr(torch, "compile", stand_in)
    with pytest.warns(tp.SamplingWarning, match=f"could not be compiled .*{cause}"):
        post = tp.fit(small_model, compile=True, **BRIEF)
    monkeypatch.setattr(Potential, "compile", lambda self: None)
    assert torch.equal(post["theta"], tp.fit(small_model, compile=True, **BRIEF)["theta"])
