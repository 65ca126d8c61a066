import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import init_to_median, init_to_value

import torchprox as tp
from benchmarks.studies import guides


def normal(*shape, scale=3.0):
    return dist.Normal(0.0, scale).expand(shape).to_event(len(shape))


def errors(model, exact, steps=1000, particles=8):
    guide = tp.AutoProximal(model)
    guides.train(model, guide, steps, particles)
    with pyro.poutine.mask(mask=False):
        return (guides.inclusion(model, guide) - exact).abs()


@pytest.mark.parametrize(
    ("base", "size"),
    [
        ("normal", 1),
        *(pytest.param(*each, marks=pytest.mark.long) for each in [("Laplace", 1), ("normal", 2), ("Laplace", 2)]),
    ],
)
def test_inclusion_of_independent_means_is_the_exact_one(base, size):
    assert errors(*guides.means(guides.BASES[base], size)[:2]).max() < 0.05


@pytest.mark.long
def test_inclusion_with_counts_a_random_threshold_and_subsampled_members():
    y = torch.tensor([1, 2, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9, 10, 11, 12, 15.0])
    prior, lams = tp.ProximalPrior(tp.L1(), dist.Laplace(torch.zeros(1), 1.0).to_event(1), 1.0), dist.Gamma(2.0, 2.0)

    def model():
        lam = pyro.sample("lam", lams)
        with pyro.plate("members", len(y), subsample_size=8, dim=-1) as rows:
            pyro.sample("y", dist.Poisson(4 * prior("theta", lam=lam)[..., 0].exp()), obs=y[rows])

    # Under a Laplace base a part is on with probability exp(−λ), and then has the base's distribution.
    theta, lam = torch.linspace(-8, 8, 3201).double()[:, None], torch.arange(0.005, 10, 0.01).double()[:, None]
    slab = (dist.Poisson(4 * theta.exp()).log_prob(y) - theta.abs()).exp().sum(0) * 0.005 / 2
    on, off = (-lam).exp() * slab, -(-lam).expm1() * dist.Poisson(4.0).log_prob(y).exp()
    exact = ((lams.log_prob(lam) + (on + off).log().sum(1, keepdim=True)).softmax(0) * on / (on + off)).sum(0)
    guides.train(model, guide := tp.AutoProximal(model), 500, 16)
    post = tp.variational_posterior(model, guide, draws=1000, seed=0)
    assert (post.inclusion("theta")[:, 0] - exact).abs().max() < 0.05 + 3 * 0.5 / 1000**0.5


@pytest.mark.long
@pytest.mark.parametrize("lam", [0.8, dist.Exponential(2.0)])
def test_inclusion_in_a_regression_is_close_to_the_gibbs_samplers(lam):
    found = errors(*guides.regression(lam)[:2], particles=32)
    assert found.max() < 0.1 and found.mean() < 0.03


@pytest.mark.long
def test_a_million_rows_in_minibatches_give_the_true_support():
    assert errors(*guides.many_rows(1_000_000)[:2], steps=2000, particles=1).max() < 0.1


@pytest.mark.parametrize("prox", [tp.L1(), tp.GroupLasso([0, 1])], ids=["L1", "GroupLasso"])
def test_a_gate_that_shut_on_a_slab_of_the_wrong_sign_reopens(prox):
    prior = tp.ProximalPrior(prox, normal(2), lam=3.0)

    def model():
        pyro.sample("y", dist.Normal(prior("theta"), 0.1).to_event(1), obs=torch.tensor([1.0, 0.0]))

    guide = tp.AutoProximal(model, init_loc_fn=init_to_value(values={"theta_beta": torch.full((2,), -4.0)}))
    guide()
    guide.gates.theta_beta.data.fill_(-8.0)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.2, "betas": (0.5, 0.9)}), Trace_ELBO())
    for _ in range(100):
        svi.step()
    assert (guide.median()["theta"] > 0).tolist() == [True, False]


def mixed(x, y=None):
    """Three priors: with a random λ, base and operator; on rows, one for each unit; and one that has no gates."""
    one = x.new_ones(())
    spread, weight = (
        pyro.sample("spread", dist.LogNormal(one, 0.2)),
        pyro.sample("weight", dist.LogNormal(0 * one, 0.2)),
    )
    base = dist.Laplace(x.new_zeros(2), spread[..., None]).to_event(1)
    slopes = tp.ProximalPrior(tp.L1(weight[..., None] * x.new_ones(2)), base, dist.Exponential(one))("slopes")
    levels = tp.ProximalPrior(tp.FusedLasso(), dist.Normal(x.new_zeros(3), 3.0).to_event(1), 1.0)("a.levels")
    rows = tp.ProximalPrior(tp.GroupLasso(), dist.Normal(x.new_zeros(2, 3), 1.0).to_event(2), dist.Gamma(9 * one, 3.0))
    with pyro.plate("units", len(x), dim=-1, device=x.device):
        mean = (slopes * x).sum(-1, keepdim=True) + levels + rows("effects").sum(-2)
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=y)


@pytest.fixture
def data():
    x = torch.randn(12, 2)
    return x, 3 * x[:, :1] + 0.3 * torch.randn(12, 3)


def test_several_priors_train_together_and_predict(data):
    # The units' own effects could explain the data too, so the slopes start near their estimates.
    start = {"slopes_lam": torch.tensor(1.0), "slopes_beta": torch.tensor([3.8, 0.0])}
    guide = tp.AutoProximal(mixed, init_loc_fn=init_to_value(values=start, fallback=init_to_median))
    with pytest.raises(ValueError, match="never been run"):
        tp.variational_posterior(mixed, guide, *data)
    elbo = Trace_ELBO(4, max_plate_nesting=1, vectorize_particles=True)
    svi = pyro.infer.SVI(mixed, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.985}), elbo)
    for _ in range(200):
        svi.step(*data)
    shapes = {name: tuple(value.shape) for name, value in pyro.get_param_store().items() if name.startswith("gates")}
    assert shapes == {"gates.slopes_beta": (2,), "gates.effects_beta": (12, 2)}  # no axis for the particles

    post, median = tp.variational_posterior(mixed, guide, *data, draws=50), guide.median(*data)
    assert post.inclusion("slopes")[0] > 0.95 and post.inclusion("effects").mean() < 0.2 and "y" not in post
    assert median["slopes"].tolist() == [pytest.approx(3, abs=0.2), 0] and not median["effects"].any()

    # A new guide finds the trained parameters in the store, and has never seen y observed.
    for each, parallel in [(guide, False), (copy.deepcopy(guide), True), (tp.AutoProximal(mixed), True)]:
        new = Predictive(mixed, guide=each, num_samples=40, parallel=parallel)(data[0])["y"]
        assert new.shape == (40, 12, 3) and 0.25 < (new - data[1]).std() < 0.8
    assert not [name for name in pyro.get_param_store() if name.endswith(".y")]


@pytest.mark.parametrize("kind", [Trace_ELBO, pyro.infer.TraceGraph_ELBO, pyro.infer.TraceMeanField_ELBO])
@pytest.mark.filterwarnings("ignore:Failed to verify mean field")
def test_every_parameter_gets_a_gradient(kind, data):
    guide = tp.AutoProximal(mixed)
    kind(num_particles=5).loss_and_grads(mixed, guide, *data)
    assert all(each.grad.isfinite().all() and each.grad.any() for each in guide.parameters())


@pytest.mark.parametrize("prox", [tp.L1(), tp.GroupLasso([0, 0, 1])])
def test_the_guide_stays_on_the_models_device_and_reads_nothing_back(prox):
    zeros = torch.zeros(3, device="meta")
    with pyro.validation_enabled(False):
        prior = tp.ProximalPrior(prox, dist.Laplace(zeros, 1.0).to_event(1), dist.LogNormal(zeros[0], 1.0)).to("meta")

        def model():
            pyro.sample("y", dist.Normal(prior("theta"), 1.0).to_event(1), obs=zeros)

        guide = tp.AutoProximal(model, init_loc_fn=pyro.infer.autoguide.init_to_sample)
        guide()
        model_trace, guide_trace = guide.get_traces()
        (model_trace.log_prob_sum() - guide_trace.log_prob_sum()).backward()
    assert {each.grad.device.type for each in guide.parameters()} == {"meta"}


def test_starting_values_and_priors_without_gates():
    def model():
        tp.ProximalPrior(tp.L1(), normal(2), 1.0)("gated")
        tp.ProximalPrior(tp.L1(), dist.StudentT(9.0, 0.0, 5.0).expand([200]).to_event(1), 1.0)("plain")

    guide = tp.AutoProximal(model, init_loc_fn=init_to_value(values={"gated_beta": torch.tensor([4.0, 0.5])}))
    with pytest.warns(UserWarning, match="'plain_beta' gets a normal guide.*StudentT"):
        assert guide.median()["gated"].tolist() == [3, 0]
    assert guide.scales.plain_beta.mean().item() == pytest.approx(5, rel=0.2)
    with pytest.raises(ValueError, match="init_scale"):
        tp.AutoProximal(model, init_scale=0)
    with pytest.raises(ValueError, match="discrete"):
        tp.AutoProximal(lambda: pyro.sample("coin", dist.Bernoulli(0.5)))()
