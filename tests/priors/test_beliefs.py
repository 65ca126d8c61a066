import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchprox as tp


def normal(*shape, scale=1.0):
    return dist.Normal(0.0, scale).expand(shape).to_event(len(shape))


@pytest.mark.parametrize("scale", [1e-6, 3.0, 1e6])
def test_five_of_five_hundred(scale):
    lam = tp.choose_lam(tp.L1(), normal(500, scale=scale), active=5, draws=1000)
    assert 1000 * stats.norm.sf(lam / scale) == pytest.approx(5, abs=4 * math.sqrt(5 / 1000))


def test_a_range_gives_a_prior_with_those_quantiles():
    lam = tp.choose_lam(tp.L1(), normal(500), active=(2, 15), draws=1000)
    for level, count in [(0.95, 2), (0.05, 15)]:
        expected = 1000 * stats.norm.sf(lam.icdf(torch.tensor(level)))
        assert expected == pytest.approx(count, abs=4 * math.sqrt(count / 1000))


def test_an_even_chance_for_the_null():
    lam = tp.choose_lam(tp.Distance(tp.Affine([[1.0, 1, 1]], 1)), normal(3, scale=3.0), null=0.5)
    gap = stats.norm(1 / math.sqrt(3), 3)
    assert gap.cdf(lam) - gap.cdf(-lam) == pytest.approx(0.5, abs=4 * 0.5 / math.sqrt(100_000))


@pytest.mark.parametrize(
    ("prox", "base", "belief", "statistic"),
    [
        (tp.NuclearNorm(), normal(6, 5), {"active": 2}, lambda x: torch.linalg.matrix_rank(x, rtol=1e-4)),
        (tp.GroupLasso(), normal(6, 50), {"active": 1.5}, lambda x: x.any(-1).sum(-1)),
        (tp.FusedLasso(), normal(40), {"dimension": 4}, lambda x: 1 + x.diff().count_nonzero(-1)),
        (tp.Distance(tp.Monotone()), normal(4), {"null": 0.3}, lambda x: (x.diff() >= 0).all(-1)),
        (tp.L1(), dist.Cauchy(0.0, 1.0).expand([2, 9]).to_event(2), {"null": 0.5}, lambda x: ~x.any(-1)),
        (tp.L1([[1.0], [2.0]]), normal(9), {"active": 3}, lambda x: x.count_nonzero(-1)),
    ],
)
def test_fresh_draws_bear_the_belief_out(prox, base, belief, statistic):
    lam = tp.choose_lam(prox, base, **belief, draws=2000)
    values = statistic(tp.ProximalPrior(prox, base, lam).sample(2000)).double()
    assert abs(values.mean() - next(iter(belief.values()))) < 4 * values.std() * math.sqrt(2 / 2000)


def test_answers_repeat_and_leave_the_stream_alone():
    before, prior = torch.get_rng_state(), tp.ProximalPrior(tp.L1(), normal(5), 1.0)
    first = tp.choose_lam(tp.L1(), normal(5), null=0.5, draws=500), prior.dimension_distribution(draws=500)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(3)
    assert tp.choose_lam(tp.L1(), normal(5), null=0.5, draws=500) == first[0]
    assert torch.equal(prior.dimension_distribution(draws=500), first[1])


@pytest.mark.parametrize(
    ("prox", "belief", "message"),
    [
        (tp.L1(), {}, "exactly one"),
        (tp.L1(), {"active": 1, "null": 0.5}, "exactly one"),
        (tp.L1(), {"null": 1}, "between 0 and 1"),
        (tp.L1(), {"active": (3, 2)}, "low < high"),
        (tp.L1(), {"active": "few"}, "a number or a pair"),
        (tp.L1(), {"active": 7}, "runs from 0 to 5"),
        (tp.L1(), {"active": 0.001}, "raise draws"),
        (tp.SquaredL2(), {"dimension": 2}, "runs from 5 to 5"),
        (tp.FusedLasso(), {"dimension": 0.5}, "runs from 1 to 5"),
        (tp.Simplex(), {"active": 2}, "no part"),
    ],
)
def test_impossible_beliefs_are_named(prox, belief, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.choose_lam(prox, normal(5), **belief, draws=500)


def test_the_dimension_distribution_of_each_problem_is_binomial():
    lams = torch.tensor([0.5, 1.5])
    prior = tp.ProximalPrior(tp.GroupLasso(), normal(4, 3), lams)
    exact = torch.tensor(stats.binom(4, stats.chi(3).sf(lams)[:, None]).pmf(range(5)))
    groups, dimensions = (prior.dimension_distribution(active=active, draws=20_000) for active in (True, False))
    assert ((groups - exact).abs() <= 4 * (exact * (1 - exact) / 20_000).sqrt() + 1e-4).all()
    assert dimensions.shape == (2, 13) and torch.equal(dimensions[:, ::3], groups)


def test_a_single_flag_is_counted():
    prior = tp.ProximalPrior(tp.Distance(tp.Monotone()), normal(3), 0.0)
    assert prior.dimension_distribution(active=True, draws=20_000).tolist() == pytest.approx([1 / 6, 5 / 6], abs=0.011)


def test_the_plot_shows_the_distribution():
    prior = tp.ProximalPrior(tp.NuclearNorm(), normal(4, 3), 1.5)
    bars = tp.plots.prior_dimension(prior, active=True, draws=500).axes[0].patches
    shares = prior.dimension_distribution(active=True, draws=500)
    assert [bar.get_height() for bar in bars] == shares[shares > 0].tolist()
