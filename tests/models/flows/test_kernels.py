"""The compiled code against the Pyro model, the prox and SciPy."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchprox as tp
from tests.models.flows.small import log_joint, prior_draws, small_data
from torchprox.models.flows import FlowFactors, simulate_flows
from torchprox.models.flows.kernels.loadings import potential
from torchprox.models.flows.loadings import CHANCE_ON, LoadingsPrior
from torchprox.models.flows.model import PRIORS
from torchprox.models.flows.simulate import simulate_trips
from torchprox.solvers.normal_kernel import log_mass, truncated_normal


def chain_at(model, data, sites):
    return model._problem(data).chain_at(np.random.default_rng(0), sites)


def latent_sites(model, data, count):
    """Prior draws in which every candidate is on."""
    rng, loadings = np.random.default_rng(1), LoadingsPrior(len(data.times))
    for sites in prior_draws(model, data, count):
        raw = rng.normal(size=sites["loadings"].shape)
        raw[:, 0] = np.abs(raw[:, 0])
        derived = ["loadings", "relative_flows"] + ["factors"] * (model.prior == "proximal")
        sites = {name: value for name, value in sites.items() if name not in derived}
        yield sites | {"loadings_beta": loadings.to_base(raw), "factors_variance": np.array(0.3)}


@pytest.mark.parametrize("external", [False, True])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_samplers_density_is_the_pyro_models(prior, external):
    model, data, gaps = FlowFactors(3, noise_floor=0.9, prior=prior), small_data(external), []
    for sites in latent_sites(model, data, 6):
        chain = chain_at(model, data, sites)
        seen, loadings, flows = chain.observations, chain.loadings, chain.factors.flows
        ours = chain.log_priors(chain.factors.latent, chain.raw).sum() - (seen.count + 2) * np.log(chain.noise)
        # The sampler's coordinates are `raw` and log τ.
        ours -= (
            ((loadings > 0).sum(1) - 1) * np.log1p(chain.loadings_prior.lam / np.linalg.norm(loadings, axis=1))
        ).sum()
        ours -= np.log(sites.get("factors_tau", 1.0)).sum() + 0.5 * np.square(seen.values / chain.noise).sum()
        for (pull, gram), x in [
            (seen.for_factors(loadings, chain.noise), flows.T[: seen.columns]),
            (seen.for_loadings(flows, chain.noise), loadings.T),
        ]:
            likelihood = (pull * x).sum() - 0.5 * np.einsum("ai,aij,aj", x, gram, x)
            gaps.append(ours + likelihood - log_joint(model, data, sites).item())
    assert np.ptp(gaps) < 1e-6


def test_the_nuts_potential_and_gradient_are_the_pyro_models():
    model, data, rng = FlowFactors(3, noise_floor=0.9), small_data(), np.random.default_rng(0)
    sites = next(latent_sites(model, data, 1))
    chain, gaps = chain_at(model, data, sites), []
    prior, positive = chain.loadings_prior, torch.tensor(chain.raw > 0)
    width = rng.uniform(0.05, 0.1, chain.raw.shape) * positive.numpy()
    for spread in (1, 3, 30):
        z = torch.tensor(rng.normal(2, spread, width.shape), requires_grad=True)
        loadings = torch.tensor(width) * torch.nn.functional.softplus(z, threshold=40)
        stretch = 1 + prior.lam / loadings.norm(dim=1)
        base = torch.where(positive, loadings * stretch[:, None], torch.tensor(chain.raw))
        log_jacobian = ((positive.sum(1) - 1) * stretch.log()).sum() + z[positive].sigmoid().log().sum()
        expected = -log_joint(model, data, sites | {"loadings_beta": base}) - log_jacobian
        ours, gradient = np.empty(width.shape), np.empty(int(positive.sum()))
        equations = chain.observations.for_loadings(chain.factors.flows, chain.noise)
        energy = potential(z.detach()[positive].numpy(), width, *equations, prior.lam, prior.scale, ours, gradient)
        np.testing.assert_allclose(ours, loadings.detach())
        np.testing.assert_allclose(gradient, torch.autograd.grad(expected, z)[0][positive], rtol=1e-7, atol=1e-7)
        gaps.append(energy - expected.item())
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(("lam", "node_weight"), [(0.5, 1.5), (0.1, 30.0), (3.0, 1.0)])
@pytest.mark.parametrize("data", [simulate_flows(nodes=40).data, simulate_trips(nodes=12, edges=50)])
def test_after_many_moves_the_flows_are_still_the_prox_of_beta(data, lam, node_weight):
    model = FlowFactors(3, noise_floor=0.5, lam=lam, node_weight=node_weight)
    problem, m = model._problem(data), len(data.edges)
    chain = problem.chain_from(rng := np.random.default_rng(0), problem.table.plain_fit()[:2])
    before = chain.factors.latent[0, :m].copy()
    for _ in range(30):
        chain.factors = problem.prior.factors(rng, chain.factors.latent, chain.factors.flows)
        chain.iterate()
    prox, beta = tp.FeasibleFlow(tp.Graph(data.edges), node_weight), torch.tensor(chain.factors.latent[:, :m])
    expected = torch.cat([prox(beta, lam), prox.external(prox(beta, lam))], 1).numpy()
    assert (chain.factors.latent[0, :m] != before).all()
    np.testing.assert_allclose(chain.factors.flows, expected, atol=1e-7)
    np.testing.assert_array_equal(chain.factors.flows != 0, expected != 0)
    assert problem.prior.scaled(chain.factors, np.ones(len(beta)))[1].tolist() == prox.dimension(beta, lam).tolist()


def test_with_no_data_the_cycle_move_gives_the_prior_of_the_operator():
    """From one fixed start, so this shows too that the move reaches everything."""
    data, count = small_data(), 4000
    prior, rng, m = FlowFactors()._factor_prior(data), np.random.default_rng(0), len(data.edges)
    factors, drawn = prior.factors(rng, np.zeros((8, prior.width))), []
    for _ in range(20 + count // 8):
        for _ in range(20):
            prior.update(rng, factors, None, np.zeros((0, 8)), np.zeros((0, 8, 8)))
        drawn.append(factors.flows.copy())
    flows = prior.prox(torch.tensor(rng.standard_cauchy((count, m))), 0.5)
    ours, theirs = np.vstack(drawn[20:]), torch.cat([flows, prior.prox.external(flows)], 1).numpy()
    for size in (0, 1, 5):  # each share has a standard error of at most 0.008, and about twice that in the chain
        assert np.abs((np.abs(ours) > size).mean(0) - (np.abs(theirs) > size).mean(0)).max() < 4 * 0.014


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (-0.5, np.inf), (2, 2.1), (1, 4), (40, np.inf), (-31, -30)])
def test_the_truncated_normal(low, high):
    rng, nearest = np.random.default_rng(0), np.clip(0, low, high)
    area = integrate.quad(lambda z: np.exp((nearest**2 - z**2) / 2), low, min(high, low + 12))[0]
    assert log_mass(float(low), float(high)) == pytest.approx(np.log(area) - nearest**2 / 2, abs=1e-7)
    draws = [truncated_normal(rng, float(low), float(high)) for _ in range(2000)]
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 1e-3


def test_the_noise_has_its_conditional_when_the_floor_is_far_above_the_residuals():
    model, data = FlowFactors(1, noise_floor=0.9), simulate_flows(nodes=9, times=40).data
    chain = chain_at(model, data, next(latent_sites(model, data, 1)))
    chain.remove(0)
    count = chain.observations.count
    chain.observations.values *= 0.1
    grid = np.linspace(0.9, 0.96, 20000)
    density = np.exp(-(count + 2) * np.log(grid / 0.9) - 0.005 * count / grid**2).cumsum()
    draws = [chain.redraw_noise() or chain.noise for _ in range(2000)]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, density / density[-1])).pvalue > 1e-3


@pytest.mark.parametrize("times", [1, 25, 400])
def test_a_candidate_is_on_with_the_same_prior_chance_however_many_times_there_are(times):
    prior = LoadingsPrior(times)
    on = tp.GroupLasso(nonnegative=True).support(prior.scale * torch.randn(4000, times), prior.lam)
    assert abs(on.double().mean() - CHANCE_ON) < 4 * np.sqrt(0.16 / 4000)
