"""Programs that give a ready-made model the first release's draws, or read its sites as that release meant them."""

import pyro
import pytest
import torch
from pyro import poutine

import torchprox as tp
from tests.release.records import member
from tests.release.runs import PANEL, RUNS

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.SamplingWarning")
SERIES = ["change-points", "change-points-linear", "change-points-skipping", "change-points-off-grid"]
BRIEF = {"chains": 1, "warmup": 0, "draws": 4, "seed": 0, "progress": False}


def released_draws(name, tmp_path):
    (path := tmp_path / "posterior.nc").write_bytes(member(f"run-{name}", "posterior.nc"))
    return tp.load(path)


def prox_of(model):
    return tp.TrendFilter(1) if model.order else tp.FusedLasso()


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_a_level_is_the_prox_of_its_beta_at_the_users_times(name, sampler, tmp_path):
    model, (y,), old = RUNS[name].model(), RUNS[name].data, released_draws(name, tmp_path)
    depth = {"max_tree_depth": 2} if sampler == "nuts" else {}
    new = tp.fit(model, y, sampler=sampler, **BRIEF, **depth)
    assert {site: new[site].shape[2:] for site in old} == {site: old[site].shape[2:] for site in old}
    assert old.stats.keys() <= new.stats.keys()
    prox, beta, lam = prox_of(model), new["level_beta"], new["level_lam"]
    torch.testing.assert_close(prox(beta, lam), new["level"])
    assert new.support("level").shape[2:] == old.support("level").shape[2:]
    if name != "change-points-off-grid":  # where a line that is straight in time is not straight in position
        assert torch.equal(new.support("level"), prox.support(beta, lam))
        assert torch.equal(new.dimension("level"), prox.dimension(beta, lam))


@pytest.mark.parametrize("name", SERIES)
def test_the_pyro_model_makes_the_released_level_of_a_released_beta(name, tmp_path):
    model, (y,), old = RUNS[name].model(), RUNS[name].data, released_draws(name, tmp_path)
    given = {site: draws[0] for site, draws in old.items() if site != "level"}
    given |= {"noise": given["noise"] / 100} if "noise" in given else {}  # under any floor
    found = pyro.infer.Predictive(model, given)(y)
    torch.testing.assert_close(found["level"], old["level"][0])
    assert found["y"].shape == (old.draws, y.count())


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("sites", [("level",), ("level_beta", "level_lam"), ("level", "level_lam")])
def test_a_chain_starts_at_a_released_level(name, sites, tmp_path):
    class Watched(poutine.messenger.Messenger):
        def _pyro_post_sample(self, msg):
            if msg["name"] == "level":
                levels.append(msg["value"].detach())

    model, (y,), old, levels = RUNS[name].model(), RUNS[name].data, released_draws(name, tmp_path), []
    factor = {"level_lam": 1e4} if "level" in sites else {}  # as large as a long series made it
    init = {site: old[site][0, -1] * factor.get(site, 1) for site in sites}
    assert model.fit(y, init=init, **BRIEF)["level"].isfinite().all()
    tp.fit(Watched()(model), y, init=init, compile=False, max_tree_depth=1, **BRIEF)
    assert any(torch.allclose(level, old["level"][0, -1]) for level in levels)


def test_a_start_under_the_floor_of_the_noise_is_taken():
    series = RUNS["change-points"].data[0]
    for model, data in ((tp.models.FactorModel(), PANEL), (tp.models.ChangePoints(resolution=0.5), series)):
        assert model.fit(data, init={"noise": 0.01}, **BRIEF)["noise"].isfinite().all()
        with pytest.raises(ValueError, match="outside the interior"):
            model.fit(data, init={"noise": -1.0}, **BRIEF)
