"""Weights and densities against simulation, and against integrals done another way."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import torchprox as tp

pytestmark = pytest.mark.usefixtures("float64")
DRAWS = 200_000


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def iid(distribution, *shape):
    return distribution.expand(shape).to_event(len(shape))


def correlated():
    root = torch.tensor([[1.0, 0, 0], [0.8, 0.7, 0], [-0.9, 0.5, 1.5]])
    return dist.MultivariateNormal(vector(0.5, -0.3, 1), scale_tril=root)


def shifted():
    return dist.Normal(vector(0.5, -0.3, 1), 1.3).to_event(1)


def mixture():
    return dist.MixtureSameFamily(dist.Categorical(vector(0.3, 0.7)), dist.Normal(vector(-1, 1), vector(0.5, 1)))


PLANE, LINE = ([[1.0, 1, 1]], 1), ([[1.0, 1, 1], [1, -2, 0], [2, -1, 1]], [1, 0, 1])
CASES = {
    "normal": lambda: (tp.L1([1, 0.5, 2]), shifted(), 0.8),
    "unpenalised": lambda: (tp.L1([1, 0, 2]), shifted(), 0.8),
    "laplace": lambda: (tp.L1(), iid(dist.Laplace(0.3, 1.0), 2), 0.8),
    "student": lambda: (tp.L1(), dist.StudentT(vector(0.7, 4), vector(0, 1), 1.0).to_event(1), 0.8),
    "gamma": lambda: (tp.L1(), iid(dist.Gamma(2.0, 1.5), 2), 0.8),
    "beta": lambda: (tp.L1(), iid(dist.Beta(2.0, 0.8), 2), 0.4),
    "mixture": lambda: (tp.L1(), iid(mixture(), 2), 0.8),
    "diagonal": lambda: (tp.L1(), dist.MultivariateNormal(vector(0, 1), vector(1, 3).diag()), 0.8),
    "rows": lambda: (tp.GroupLasso(), dist.Normal(0.0, vector(1, 2)[:, None]).expand([2, 2]).to_event(2), 1.5),
    "groups": lambda: (tp.GroupLasso(["a", "b", "a"]), shifted(), 1.2),
    "plane": lambda: (tp.Affine(*PLANE), correlated(), None),
    "line": lambda: (tp.Affine(*LINE), correlated(), None),
    "near plane": lambda: (tp.Distance(tp.Affine(*PLANE)), correlated(), 0.8),
    "near line": lambda: (tp.Distance(tp.Affine(*LINE)), shifted(), 1.4),
}


def pieces(prior):
    """Each piece's draws, with an orthonormal basis of the flat set that they span."""
    beta, lam = prior._sample_inputs(DRAWS)
    theta, support = prior.prox(beta, lam), prior.prox.support(beta, lam).reshape(DRAWS, -1)
    codes = (support * 2 ** torch.arange(support.shape[1])).sum(1)
    for code in codes.unique():
        members = theta[codes == code]
        few = members[:50].flatten(1)
        _, values, directions = torch.linalg.svd(few - few[0], full_matrices=False)
        yield members, directions[values > 1e-8]


def assert_frequency(observed, expected, slack=0.0):
    assert abs(observed - expected) <= 4.5 * math.sqrt(expected * (1 - expected) / DRAWS + slack**2) + 1e-9


@pytest.mark.parametrize("case", CASES)
def test_weights_and_densities_match_simulation(case):
    prior = tp.ProximalPrior(*CASES[case]())
    induced, by_dimension = tp.InducedPrior(prior), torch.zeros(prior.base.event_shape.numel() + 1)
    for members, basis in pieces(prior):
        weight = induced.log_weight(members[0]).exp().item()
        assert_frequency(len(members) / DRAWS, weight)
        by_dimension[len(basis)] += weight
        if not len(basis):
            assert induced.log_density(members[0]).item() == pytest.approx(0, abs=1e-12)
            continue
        # The density's integral over a cube in the piece is the share of draws that fell in that cube.
        for centre in members[:2].flatten(1):
            offsets = torch.quasirandom.SobolEngine(len(basis), True, 0).draw(4096, dtype=torch.float64) * 2 - 1
            points = (centre + offsets @ basis).reshape(-1, *members.shape[1:])
            volumes = induced.log_prob(points).exp() * 2 ** len(basis)
            inside = (((members.flatten(1) - centre) @ basis.T).abs() < 1).all(1).sum().item()
            assert_frequency(inside / DRAWS, volumes.mean().item(), slack=volumes.std().item() / 64)
    assert_close(induced.dimension_distribution(), by_dimension)
    assert by_dimension.sum().item() == pytest.approx(1)


def test_a_laplace_base_gives_a_spike_and_a_laplace_slab():
    induced = tp.InducedPrior(tp.ProximalPrior(tp.L1(), iid(dist.Laplace(0.0, 2.0), 3), -2 * math.log(0.3)))
    theta = vector(0, -1.5, 4)
    assert induced.log_weight(theta).exp().item() == pytest.approx(0.7 * 0.3**2)
    assert_close(induced.log_density(theta), dist.Laplace(0.0, 2.0).log_prob(theta[1:]).sum())
    assert_close(induced.dimension_distribution(), torch.tensor(stats.binom(3, 0.3).pmf(range(4))))


@pytest.mark.parametrize(("df", "loc", "scale", "lam"), [(0.5, 0, 1, 1), (3, 100, 0.1, 2), (30, 0, 1e-6, 9e-6)])
def test_a_base_without_a_cdf_is_integrated_accurately(df, loc, scale, lam):
    base = iid(dist.StudentT(vector(df), vector(loc), vector(scale)), 1)
    weights = tp.InducedPrior(tp.ProximalPrior(tp.L1(), base, lam)).log_weight(vector(0, 1)[:, None]).exp()
    t = stats.t(df, loc, scale)
    assert_close(weights, vector(t.cdf(lam) - t.cdf(-lam), t.sf(lam) + t.cdf(-lam)), rtol=1e-6, atol=0)


def test_the_degenerate_gaussian_has_the_pseudo_inverse_as_its_precision():
    prior = tp.ProximalPrior(tp.Affine(*PLANE), correlated())
    along, theta = torch.eye(3) - 1 / 3, prior.sample(5)
    exact = stats.multivariate_normal(prior.prox(prior.base.mean), along @ prior.base.covariance_matrix @ along, True)
    induced = tp.InducedPrior(prior)
    assert_close(induced.log_density(theta), torch.tensor(exact.logpdf(theta)))
    assert induced.log_density(theta[0] + 1e-6) == -math.inf


def test_the_papers_plane_has_probability_0_487():
    prior = tp.ProximalPrior(tp.Distance(tp.Affine(*PLANE)), iid(dist.Normal(0.0, 3.0), 3), 2.0)
    assert tp.InducedPrior(prior).log_weight(vector(1, 0, 0)).exp().item() == pytest.approx(0.487, abs=5e-4)


@pytest.mark.parametrize("lam", [None, "lognormal", "uniform", "exponential"])
def test_a_random_lam_is_integrated_out(lam):
    named = {"lognormal": dist.LogNormal(0.9, 0.2), "uniform": dist.Uniform(1, 4), "exponential": dist.Exponential(1)}
    prior = tp.ProximalPrior(tp.L1(), iid(dist.Normal(0.0, 1.0), 100), named.get(lam))
    induced, theta = tp.InducedPrior(prior), torch.zeros(100).index_fill(0, torch.arange(2), 0.5)

    def integrand(x):
        slab = stats.norm.pdf(0.5 + x) ** 2 * math.erf(x / math.sqrt(2)) ** 98
        return slab * prior.lam.log_prob(torch.tensor(x)).exp().item()

    exact = integrate.quad(integrand, 1, 4 if lam == "uniform" else 6, epsabs=0, epsrel=1e-5)[0]
    assert induced.log_prob(theta).exp().item() == pytest.approx(exact, rel=1e-3)
    gap = (induced.dimension_distribution() - prior.dimension_distribution(draws=20_000)).cumsum(0)
    assert gap.abs().max() < 1.95 / math.sqrt(20_000)  # Kolmogorov's bound at the 0.1% level


@pytest.mark.parametrize("case", ["normal", "groups", "line", "near plane"])
def test_batches_single_precision_and_nan(case):
    prox, base, _ = CASES[case]()
    prior = tp.ProximalPrior(prox, base, vector(0.5, 1.5))
    theta = prior.sample(40).reshape(40, -1, 3).expand(40, 2, 3)
    together = tp.InducedPrior(prior).log_prob(theta)
    for column, lam in enumerate((0.5, 1.5)):
        assert_close(together[:, column], tp.InducedPrior(tp.ProximalPrior(prox, base, lam)).log_prob(theta[:, column]))
    single = tp.InducedPrior(prior.float())
    assert_close(single.log_prob(theta.float()), together.float(), atol=1e-3, rtol=1e-4)
    assert single.log_density(prior.sample(2000)).isfinite().all()
    assert single.log_prob(vector(0, math.nan, 0)).isnan().all()


@pytest.mark.parametrize(
    ("prox", "base", "message"),
    [
        (tp.FusedLasso(), shifted, "known for L1"),
        (tp.L1(), correlated, "independent coordinates"),
        (tp.GroupLasso([0, 0]), lambda: dist.Normal(0.0, vector(1, 2)).to_event(1), "one scale"),
        (tp.GroupLasso([0, 0, 1], nonnegative=True), shifted, "nonnegative"),
        (tp.Affine(*PLANE), lambda: iid(dist.Laplace(0.0, 1.0), 3), "Gaussian"),
        (tp.Distance(tp.Affine(*LINE)), correlated, "isotropic"),
    ],
)
def test_other_priors_are_refused(prox, base, message):
    with pytest.raises(NotImplementedError, match=message):
        tp.InducedPrior(tp.ProximalPrior(prox, base(), 1.0))


def test_a_theta_of_the_wrong_size_is_refused():
    for size in (1, 4):
        with pytest.raises(ValueError, match=rf"\(3,\), but got \({size},\)"):
            tp.InducedPrior(tp.ProximalPrior(tp.L1(), shifted(), 1.0)).log_prob(torch.zeros(size))
