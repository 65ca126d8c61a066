"""Every move keeps the posterior.

Parameters and flows are drawn together from the Pyro model, so the parameters are an exact posterior
draw given those flows. A valid move then leaves the mean of every statistic as it was.
"""

import numpy as np
import pytest

from tests.models.flows.small import prior_draws, small_data
from torchprox.models.flows import FlowFactors, chain, crossing, feasible
from torchprox.models.flows.kernels import cycles, shears


def statistics(chain):
    (latent, flows, _), loadings, m = chain.factors, chain.loadings, chain.prior.m
    sizes = np.linalg.norm(loadings, axis=1)
    return [
        len(flows),
        np.log(chain.noise),
        np.square(chain.residual()).sum() / chain.noise**2,
        (flows[:, :m] != 0).sum(),
        (flows[:, m:] != 0).sum(),
        np.log1p(np.abs(flows)).sum(),
        np.log1p(np.abs(latent[:, :m])).sum(),
        (np.abs(latent[:, :m]) < 0.3).sum(),
        np.tanh(flows[:, 0] * flows[:, 1]).sum(),
        np.tanh(flows[:-1, :m] * flows[1:, :m]).sum(),
        (loadings == 0).sum(),
        np.log1p(sizes).sum(),
        (sizes < 0.3).sum(),
        np.sqrt(loadings / sizes[:, None]).sum(),
        np.minimum(chain.raw, 0).sum(),
        np.log1p(loadings[:, 0]).sum(),
        np.log(chain.shared).sum(),
        np.tanh(latent[:, m:]).sum(),
    ]


def largest_score(prior, move, replicates, repeats, floor=0.9, least_moved=0.3):
    """`move` is the name of a chain's method, or a route to cross."""
    model, data = FlowFactors(noise_floor=0.9, prior=prior), small_data()
    rng, problem, changes = np.random.default_rng(0), model._problem(data), []
    model.noise_floor = problem.floor = floor
    for sites in prior_draws(model, data, replicates):
        chain = problem.chain_at(rng, sites)
        chain.observations.values = sites["relative_flows"] * chain.observations.seen
        before = statistics(chain)
        for _ in range(repeats):
            if isinstance(move, crossing.Route):
                chain = crossing.cross(chain, move)
            elif len(chain.raw) or move in ("switch", "redraw_noise", "iterate"):
                getattr(chain, move)()
        changes.append(np.subtract(statistics(chain), before))
    changes = np.array(changes)
    assert (np.abs(changes) > 1e-6).any(1).mean() > least_moved, "the move seldom does anything"
    return np.abs(changes.mean(0) / (changes.std(0) + 1e-6)).max() * np.sqrt(replicates)


@pytest.mark.parametrize(
    ("prior", "move", "repeats", "floor"),
    [
        ("proximal", "redraw_factors", 8, 0.9),
        ("proximal", "redraw_factors", 8, 20.0),  # where the data say little, and the prior must be right
        ("proximal", "redraw_loadings", 4, 0.9),
        ("proximal", "move_loadings_together", 2, 0.9),
        ("proximal", "redraw_noise", 1, 0.9),
        ("proximal", "rescale", 4, 0.9),
        ("proximal", "shear", 4, 0.9),
        ("proximal", "shear", 4, 20.0),
        ("proximal", "switch", 10, 0.9),
        pytest.param("horseshoe", "iterate", 1, 0.9, marks=pytest.mark.long),
        ("group_horseshoe", "iterate", 1, 0.9),
    ],
)
def test_a_move_keeps_the_posterior(prior, move, repeats, floor):
    # Of about 150 scores in all, one beyond 4 has a chance of 1%.
    assert largest_score(prior, move, 1500, repeats, floor) < 4


def test_the_check_sees_a_cycle_move_without_its_jacobian(monkeypatch):
    """The same move hands a route from one factor to another."""
    right = cycles._propose

    def wrong(rng, m, costs, flows, cycle, length, *rest):
        return right(rng, m, costs * (cycle.arcs[:length] < m).sum(), flows, cycle, length, *rest)

    monkeypatch.setattr(cycles, "_propose", wrong)
    monkeypatch.setattr(feasible, "sweep_cycles", cycles.sweep_cycles.py_func)
    assert largest_score("proximal", "redraw_factors", 300, 4, 20.0) > 4


def test_the_check_sees_a_shear_that_forgets_the_prior(monkeypatch):
    right = shears._follow
    monkeypatch.setattr(shears, "_follow", lambda *args: 0 * right(*args))
    monkeypatch.setattr(chain, "sweep_shears", shears.sweep_shears.py_func)
    assert largest_score("proximal", "shear", 300, 4, 20.0) > 4


def test_the_check_sees_a_rescaling_whose_jacobian_is_off_by_one(monkeypatch):
    right = feasible.FeasibleFactors.scaled
    monkeypatch.setattr(feasible.FeasibleFactors, "scaled", lambda *args: (right(*args)[0], right(*args)[1] + 1))
    assert largest_score("proximal", "rescale", 500, 4) > 4


EARLY, MIDDLE, LATE = np.eye(3) + 0.1
TURN = crossing.Route(np.array([EARLY, MIDDLE]), np.array([MIDDLE, 2 * LATE]), 6, 16.0)
GROWTH = crossing.Route(np.array([MIDDLE]), np.array([LATE, MIDDLE]), 6, 1.0)


@pytest.fixture
def gentle(monkeypatch):
    """Any tethers are valid, and with these a short crossing is often accepted."""
    monkeypatch.setattr(crossing, "_SQUEEZE", 2.0)


@pytest.mark.parametrize(("route", "floor"), [(TURN._replace(stiffness=4.0), 0.9), (TURN, 20.0), (GROWTH, 20.0)])
def test_a_crossing_keeps_the_posterior(route, floor, gentle):
    assert largest_score("proximal", route, 1500, 1, floor, least_moved=0.02) < 4


def test_the_check_sees_a_crossing_that_forgets_the_work(monkeypatch):
    right = crossing.carried
    monkeypatch.setattr(crossing, "carried", lambda *args: (right(*args)[0], 0.0))
    assert largest_score("proximal", TURN, 600, 1, 20.0, least_moved=0.02) > 4


def test_the_check_sees_a_crossing_that_miscounts_the_places_for_a_factor(gentle, monkeypatch):
    right = crossing.carried

    def wrong(chain, route):
        there, work = right(chain, route)
        return there, work + np.log(2) * (len(route.end) - len(route.start))

    monkeypatch.setattr(crossing, "carried", wrong)
    assert largest_score("proximal", GROWTH, 1500, 1, 20.0, least_moved=0.02) > 4
