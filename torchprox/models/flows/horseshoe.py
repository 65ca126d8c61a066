"""The two continuous shrinkage priors that the paper compares with, and the moves on them."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchprox.models.flows.factor_prior import FactorPrior, Factors
from torchprox.models.flows.kernels.horseshoe import move_node_scales, sweep_edges
from torchprox.operators.graph import Graph

_SHAPE, _RATE = 2.0, 0.01


class HorseshoeFactors(FactorPrior):
    """An edge's flow is N(0, τₑ² s²) or, `by_node`, N(0, τᵢτⱼ s²), with τ half-Cauchy and s² ~ InverseGamma(2, 0.01).

    `latent` is the flows followed by log τ, and `shared` is s².
    """

    def __init__(self, graph: Graph, by_node: bool) -> None:
        super().__init__(graph)
        self.by_node, self.scales = by_node, self.n if by_node else self.m
        pairs: np.ndarray = self.edges.T if by_node else np.tile(np.arange(self.m), (2, 1))
        self.first, self.second = pairs[0], pairs[1]  # the two scales of each edge
        self.costs, self.width = np.zeros(self.m + self.n), self.m + self.scales

    def sites(self, count: int, like: Tensor) -> Tensor:
        variance = pyro.sample("factors_variance", dist.InverseGamma(like.new_tensor(_SHAPE), _RATE))
        tau = pyro.sample("factors_tau", dist.HalfCauchy(like.new_ones(count, self.scales)).to_event(2))
        first, second = (tau[..., torch.as_tensor(ends, device=like.device)] for ends in (self.first, self.second))
        return pyro.sample("factors", dist.Normal(0.0, (first * second * variance[..., None, None]).sqrt()).to_event(2))

    def sites_at(self, rng: np.random.Generator, flows: np.ndarray) -> dict[str, np.ndarray]:
        return {"factors": flows, "factors_tau": np.ones((len(flows), self.scales)), "factors_variance": np.ones(())}

    def from_sites(self, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack([values["factors"], np.log(values["factors_tau"])]), values["factors_variance"].flatten()

    def factors(self, rng: np.random.Generator, latent: np.ndarray, flows: np.ndarray | None = None) -> Factors:
        latent, m, n = latent.reshape(-1, self.width).copy(), self.m, self.n
        flows = np.array([np.concatenate([row, self.external(row)]) for row in latent[:, :m]]).reshape(-1, m + n)
        return Factors(latent, flows, np.tile(np.arange(m, m + n), (len(latent), 1)))

    def _variances(self, log_tau: np.ndarray, shared: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(shared * np.exp(log_tau[..., self.first] + log_tau[..., self.second]))

    def draw(self, rng: np.random.Generator, shared: np.ndarray) -> Factors:
        log_tau = np.log(np.abs(rng.standard_cauchy(self.scales)))
        return self.factors(rng, np.concatenate([rng.normal(0, np.sqrt(self._variances(log_tau, shared))), log_tau]))

    def log_prior(self, latent: np.ndarray, shared: np.ndarray) -> np.ndarray:
        flows, log_tau, precisions = latent[:, : self.m], latent[:, self.m :], self.precisions(latent, shared)
        return _log_half_cauchy(log_tau) - 0.5 * (flows**2 * precisions - np.log(precisions)).sum(1)

    def precisions(self, latent: np.ndarray, shared: np.ndarray) -> np.ndarray:
        return 1 / self._variances(latent[:, self.m :], shared)

    def scaled(self, factors: Factors, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (flows, log_tau), column = np.split(factors.latent, [self.m], 1), multiples[:, None]
        return np.hstack([flows * column, log_tau + np.log(column)]), np.array(self.m)

    def update(
        self, rng: np.random.Generator, factors: Factors, shared: np.ndarray, pull: np.ndarray, gram: np.ndarray
    ) -> None:
        flows, log_tau = factors.flows, factors.latent[:, self.m :].copy()
        for _ in range(3):
            sweep_edges(rng, self.arcs.ends[: self.m], flows, self._variances(log_tau, shared), pull, gram)
            squares = flows[:, : self.m] ** 2
            if self.by_node:
                for row, scaled in zip(log_tau, squares / shared, strict=True):
                    move_node_scales(rng, self.arcs, row, scaled)
            else:  # the auxiliary variables of Makalic and Schmidt (2016)
                first, second = rng.standard_exponential((2, *log_tau.shape))
                log_tau = 0.5 * np.log((first / (1 + np.exp(-2 * log_tau)) + 0.5 * squares / shared) / second)
            rate = _RATE + 0.5 * (squares / self._variances(log_tau, np.ones(1))).sum()
            shared[:] = rate / rng.standard_gamma(_SHAPE + 0.5 * squares.size, 1)
            # Trade s against every τ, which leaves the variances as they are.
            shift = rng.standard_normal() * 3 / math.sqrt(log_tau.size)
            log_ratio = (_log_half_cauchy(log_tau - shift) - _log_half_cauchy(log_tau)).sum()
            if -rng.exponential() < log_ratio - 2 * _SHAPE * shift - _RATE / shared[0] * math.expm1(-2 * shift):
                log_tau, shared[:] = log_tau - shift, shared * math.exp(2 * shift)
        factors.latent[:] = np.hstack([flows[:, : self.m], log_tau])


def _log_half_cauchy(log_tau: np.ndarray) -> np.ndarray:
    """The log density of each row of log τ."""
    return (log_tau - np.log1p(np.exp(2 * log_tau))).sum(1)
