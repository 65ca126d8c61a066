"""Solvers inside samplers."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchprox as tp

TRIANGLE = tp.Graph([(0, 1), (1, 2), (0, 2)])


def observed(op, y, noise):
    prior = tp.ProximalPrior(op, dist.Normal(0.0, 1.5).expand(y.shape).to_event(1), 0.4)

    def model():
        pyro.sample("y", dist.Normal(prior("theta"), noise).to_event(1), obs=y)

    return model


def assert_matches_importance_sampling(post, op, y, noise):
    """The means of θ and of its support, against a weighted sample from the prior that is far larger."""
    import arviz

    theta = op(1.5 * torch.randn(200_000, len(y)), 0.4)
    weights = dist.Normal(theta, noise).log_prob(y).sum(-1).softmax(0)
    for statistic in (lambda x: x, lambda x: (x != 0).double()):
        expected, draws = weights @ statistic(theta), statistic(post["theta"])
        spread = (weights @ (statistic(theta) - expected) ** 2).sqrt()
        sizes = torch.tensor([float(arviz.ess(column.numpy(), method="mean")) for column in draws.unbind(-1)])
        assert sizes.min() > 30
        assert ((draws.mean((0, 1)) - expected).abs() < 4 * spread / sizes.sqrt()).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("solver", "draws"),
    [
        ("exact", 600),
        pytest.param("admm", 300, marks=pytest.mark.long),
        pytest.param("cvxpylayers", 200, marks=pytest.mark.long),
    ],
)
def test_a_flow_posterior_is_the_same_whichever_solver_runs(solver, draws):
    y, options = torch.tensor([2.0, 1.5, -0.3]), {"chains": 1, "warmup": 50, "seed": 0, "progress": False}
    post = tp.fit(observed(tp.FeasibleFlow(TRIANGLE, solver=solver), y, 1.0), draws=draws, max_tree_depth=3, **options)
    assert post.stats["solver_failures"].sum() == 0
    assert_matches_importance_sampling(post, tp.FeasibleFlow(TRIANGLE), y, 1.0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nuts_is_exact_through_a_black_box_with_a_rough_gradient():
    box = tp.BlackBox(lambda beta, lam: beta - beta.clamp(-lam, lam), perturbations=2)
    y, options = torch.tensor([2.0, 0.0, -1.0]), {"chains": 1, "warmup": 100, "seed": 0, "progress": False}
    post = tp.fit(observed(box, y, 1.5), draws=600, max_tree_depth=3, **options)
    assert_matches_importance_sampling(post, tp.L1(), y, 1.5)


def test_failures_inside_a_sampler_are_counted_and_reported():
    def model():
        total = pyro.sample("total", dist.Normal(3.0, 1.0))  # the data pull it to zero, below which the set is empty
        op = tp.Polyhedron(-torch.eye(2), 0, torch.ones(1, 2), total, solver="admm")
        theta = tp.ProximalPrior(op, dist.Normal(0.0, 1.0).expand([2]).to_event(1))("theta")
        pyro.factor("fit", -20 * theta.square().sum())

    with pytest.warns(UserWarning) as caught:
        post = tp.fit(model, chains=1, draws=20, warmup=10, seed=0, progress=False, max_tree_depth=3)
    assert post.stats["solver_failures"].sum() > 0
    assert any("solver" in str(warning.message) for warning in caught)
    assert (post["total"] >= 0).all()
