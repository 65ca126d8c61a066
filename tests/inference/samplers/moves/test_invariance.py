"""Each move leaves the target as it is.

No site is observed, so simulating a model gives exact draws from its target. A move is applied to each of them, and
no statistic may change on average. As a control, the move is given a density that is slightly wrong.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchprox as tp
from tests.inference.toys import normal
from torchprox.inference.density.target import Target
from torchprox.inference.samplers.native import curvature
from torchprox.inference.samplers.native import sampler as native
from torchprox.inference.samplers.native.iteration_kernel import Effort, Settings
from torchprox.inference.samplers.protocol import Plan

pytestmark = pytest.mark.usefixtures("float64")
POINTS, LIMIT = 3000, 4.5
MOVES = {
    "trajectory": Effort(),
    "refresh": Effort(trajectories=0, refreshes=1),
    "flip": Effort(trajectories=0, flips=3),
    "swap": Effort(trajectories=0, swaps=3),
    "shift": Effort(trajectories=0, shifts=2),
}
ON_NODES = {"nodes": Effort(trajectories=0, sweeps=1)}


def design(rows, columns):
    rng = np.random.default_rng(0)
    return torch.tensor(rng.normal(size=(rows, columns)) + rng.normal(1.0, size=(rows, 1)))


def regression():
    """The columns are not centred, so the free coordinates are carried along with θ."""
    prior = tp.ProximalPrior(tp.L1([1.0, 2.0, 1.0, 0.0, 1.0]), dist.Laplace(0.2, 1.0).expand([5]).to_event(1), 1.0)
    noise = pyro.sample("noise", dist.LogNormal(-0.3, 0.3))
    mean = prior("theta", lam=dist.LogNormal(0.0, 0.5)) @ design(4, 5).T
    intercept = pyro.sample("intercept", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(intercept[..., None] + mean, noise[..., None]).to_event(1))


def groups():
    """The base's scale is sampled, and λ is used again in the likelihood."""
    scale, lam = pyro.sample("scale", dist.LogNormal(0.0, 0.3)), pyro.sample("lam", dist.LogNormal(0.3, 0.3))
    base = dist.Normal(torch.zeros(8), scale[..., None]).to_event(1)
    theta = tp.ProximalPrior(tp.GroupLasso([0, 1, 0, 2, 2, 2, 3, 1]), base, lam)("theta")
    pyro.sample("y", dist.Normal(theta @ design(4, 8).T, 0.5 * lam[..., None]).to_event(1))


def correlated():
    """Births and deaths move their partners. One part is a group, and has none."""
    columns = 0.05 * design(70, 6) + 0.2 * design(70, 1)
    base = dist.Normal(torch.zeros(6), 1.5).to_event(1)
    theta = tp.ProximalPrior(tp.GroupLasso([0, 1, 2, 3, 4, 4]), base, dist.LogNormal(0.2, 0.3))("theta")
    pyro.sample("y", dist.StudentT(6.0, theta @ columns.T, 0.7).to_event(1))


def plates():
    """Two priors, each with a λ for every member of a plate."""
    level = tp.ProximalPrior(tp.FusedLasso(), normal(5, 2.0), dist.LogNormal(0.3, 0.5))
    spikes = tp.ProximalPrior(tp.L1(), normal(5, 1.5), dist.LogNormal(0.3, 0.4))
    with pyro.plate("units", 2, dim=-1):
        pyro.sample("y", dist.Normal(level("level") + spikes("theta"), 0.6).to_event(1))


def shared():
    """β and the operator's argument are used elsewhere, and λ serves two priors."""
    lam, weight = pyro.sample("lam", dist.LogNormal(0.0, 0.5)), pyro.sample("weight", dist.LogNormal(-1.0, 0.3))
    with pyro.poutine.trace() as run:
        theta = tp.ProximalPrior(tp.L1(), normal(3, 1.5), lam)("theta")
    level = tp.ProximalPrior(tp.FusedLasso(weight), normal(3, 2.0), lam)("level")
    pyro.sample("echo", dist.Normal(run.trace.nodes["theta_beta"]["value"] + weight[..., None], 1.0).to_event(1))
    pyro.sample("y", dist.Normal(theta + level, 0.5).to_event(1))


def regions():
    """A graph with cycles, a free edge and a lone node. The base is not Gaussian, nor the response linear."""
    pairs = [[0, 1], [1, 2], [3, 4], [4, 5], [0, 3], [1, 4], [2, 5], [0, 4], [5, 6], [2, 6]]
    graph = tp.Graph(pairs, 8, weights=[1.0, 0.5, 1.0, 2.0, 1.0, 1.0, 0.3, 1.0, 1.0, 0.0])
    base = dist.StudentT(8.0, torch.linspace(-1, 1, 8), pyro.sample("scale", dist.LogNormal(0.3, 0.2))[..., None])
    theta = tp.ProximalPrior(0.5 * tp.GraphFusedLasso(graph), base.to_event(1), dist.LogNormal(0.4, 0.5))("theta")
    noise = pyro.sample("noise", dist.LogNormal(-0.3, 0.3))
    pyro.sample("y", dist.Normal(theta + theta.sin() / 2, noise[..., None]).to_event(1))


def mispaired():
    """The pairs are not the operator's, and the likelihood ties the nodes together a little."""

    class Ring(tp.FusedLasso):
        def fused_pairs(self, beta, lam=1.0):
            return torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0]]), 0.8 * torch.as_tensor(lam)[..., None]

    theta = tp.ProximalPrior(Ring(), normal(4, 1.5), dist.LogNormal(0.0, 0.3))("theta")
    pyro.sample("y", dist.Normal(theta + 0.03 * theta.flip(-1), 1.0).to_event(1))


def lines():
    """Broken lines under a plate. All is Gaussian, so the parabolas are exact."""
    prior = tp.ProximalPrior(tp.TrendFilter(1), normal(12, 2.0), dist.LogNormal(0.7, 0.6))
    noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.3))
    with pyro.plate("units", 2, dim=-1):
        pyro.sample("y", dist.Normal(prior("theta"), noise[..., None]).to_event(1))


def curves():
    """The base is not Gaussian, nor the response linear."""
    base = dist.StudentT(8.0, torch.linspace(-1, 1, 14), pyro.sample("scale", dist.LogNormal(0.3, 0.2))[..., None])
    theta = tp.ProximalPrior(0.5 * tp.TrendFilter(2), base.to_event(1), dist.LogNormal(1.5, 0.8))("theta")
    pyro.sample("y", dist.Normal(theta + theta.sin() / 2, 0.5).to_event(1))


def steps():
    """Two sites add up. A knot's growth in the first stops at its neighbours, and the second has room for one knot."""

    class Unpaired(tp.TrendFilter):
        penalized_differences = tp.TrendFilter.penalized_differences

    theta = tp.ProximalPrior(Unpaired(0), normal(10, 2.0), dist.LogNormal(0.3, 0.5))("theta")
    short = tp.ProximalPrior(tp.TrendFilter(1), normal(3, 1.0), 0.3)("short")
    pyro.sample("y", dist.Normal(theta + torch.nn.functional.pad(short, (0, 7)), 0.5).to_event(1))


def misordered():
    class Bent(tp.TrendFilter):
        def penalized_differences(self, beta, lam=1.0):
            return 2, 0.8 * torch.as_tensor(lam)

    theta = tp.ProximalPrior(Bent(0), normal(5, 1.5), dist.LogNormal(0.0, 0.3))("theta")
    pyro.sample("y", dist.Normal(theta, 2.0).to_event(1))


def misdeclared():
    class TooWide(tp.L1):
        def dead_zones(self, beta, lam=1.0):
            return torch.arange(beta.shape[-1]), 1.5 * torch.as_tensor(lam)[..., None]

    theta = tp.ProximalPrior(TooWide(), normal(4, 1.5), dist.LogNormal(0.0, 0.3))("theta")
    pyro.sample("y", dist.Normal(theta, 0.7).to_event(1))


def exact_points(model, target):
    with pyro.plate("points", POINTS, dim=-2):
        sites = pyro.poutine.trace(model).get_trace().nodes
    parts = [
        torch.distributions.biject_to(sites[name]["fn"].support).inv(sites[name]["value"]) for name in target.layout
    ]
    return torch.cat([part.reshape(POINTS, -1) for part in parts], 1).numpy()


def statistics(sampler, z):
    draws = sampler.form.draws(z)
    counts = [value.reshape(len(z), -1) for key, value in draws.items() if not key.startswith("values/")]
    return np.concatenate([z, abs(z), sampler.form.machine("terms", z), *counts], 1)


def largest_drift(model, move):
    """In standard errors, after the move has been tuned by a real warm-up."""
    target, sampler = Target(model), native.Native()
    sampler.prepare(target, Plan(1, 150, 1, 1, 0, [{}]))
    state, iteration = sampler.start(range(1)), 0
    while iteration < 150:
        block = range(iteration, iteration + sampler.block_from(state, iteration))
        state, iteration = sampler.advance(state, block)[0], block.stop
    assert len(state.shear) or model not in (regression, groups)
    assert len(state.anchors) or model is not plates
    assert len(state.references) or model is not correlated
    before, rng = exact_points(model, target), np.random.default_rng(0)
    settings, state = Settings(0, 4, 0.8, 10, (MOVES | ON_NODES)[move]), state._replace(batch=state.batch + 100)
    after = np.stack([sampler._run(rng, state._replace(z=z), settings, range(4))[0].z for z in before])
    assert (after != before).any(1).mean() > 0.1
    changes = statistics(sampler, after) - statistics(sampler, before)
    changes = changes[:, changes.std(0) > 1e-9]
    return abs(changes.mean(0) / changes.std(0)).max() * POINTS**0.5


@pytest.mark.parametrize(
    ("model", "move"),
    [(model, move) for model in (regression, groups, plates, misdeclared) for move in MOVES]
    + [(shared, "shift"), (shared, "trajectory"), (correlated, "flip"), (correlated, "swap")]
    + [(model, "nodes") for model in (regions, plates, shared, mispaired, lines, curves, steps, misordered)],
)
def test_a_move_keeps_the_target(model, move):
    assert largest_drift(model, move) < LIMIT


@pytest.mark.parametrize("move", ["flip", "swap"])
def test_partners_carry_the_free_coordinates_too(monkeypatch, move):
    monkeypatch.setattr(curvature, "_WORTH_PARTNERS", -1.0)
    assert largest_drift(regression, move) < LIMIT


@pytest.mark.parametrize(
    ("model", "move"), [*((regression, move) for move in MOVES), (regions, "nodes"), (lines, "nodes")]
)
def test_a_move_on_a_wrong_density_is_caught(monkeypatch, model, move):
    class Tempered(native.Lowered):
        def __init__(self, *args):
            super().__init__(*args)
            self.values |= {
                key: self.values[key] * 1.4 for key in {"potential", "gradient", "prior/theta"} & set(self.values)
            }

    monkeypatch.setattr(native, "Lowered", Tempered)
    monkeypatch.setattr(native.NativeForm, "_has_gradient", lambda *_: True)
    assert largest_drift(model, move) > LIMIT


def test_a_wrong_jacobian_on_a_face_is_caught(monkeypatch):
    class Miscounted(native.Lowered):
        def __init__(self, *args):
            super().__init__(*args)
            self.values["flats/level"] += 1

    monkeypatch.setattr(native, "Lowered", Miscounted)
    assert largest_drift(plates, "shift") > LIMIT
