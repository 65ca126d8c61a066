"""The proximal prior on factors."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchprox.models.flows.factor_prior import FactorPrior, Factors
from torchprox.models.flows.kernels.cycles import sweep_cycles
from torchprox.models.flows.kernels.forests import draw_tree, raise_potentials
from torchprox.operators.graph import Graph
from torchprox.operators.structured.feasible_flow import FeasibleFlow
from torchprox.priors import ProximalPrior
from torchprox.solvers.exact.flow_kernel import new_work, solve_row


class FeasibleFactors(FactorPrior):
    """The flow prox of Cauchy variables. Under lighter tails, extra factors get used to make up the large flows.

    `latent` is β followed by the prox's node potentials.
    """

    is_reversible = True

    def __init__(self, graph: Graph, lam: float, node_weight: float) -> None:
        super().__init__(graph)
        self.prox, self.lam = FeasibleFlow(graph, torch.tensor(node_weight, dtype=torch.float64)), lam
        self.costs, self.width = np.repeat([float(lam), float(lam * node_weight)], [self.m, self.n]), self.m + self.n

    def sites(self, count: int, like: Tensor) -> Tensor:
        base = dist.Cauchy(like.new_zeros(()), 1.0).expand([count, self.m]).to_event(2)
        return ProximalPrior(self.prox, base, self.lam).to(like.device)("factors")

    def sites_at(self, rng: np.random.Generator, flows: np.ndarray) -> dict[str, np.ndarray]:
        # A preimage of sparse flows has ties, which the prior never gives, and from which shears break conservation.
        beta = self.prox.preimage(torch.from_numpy(flows), self.lam).numpy()
        return {"factors_beta": beta + 1e-4 * self.lam * rng.standard_normal(beta.shape)}

    def from_sites(self, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.pad(values["factors_beta"], [(0, 0), (0, self.n)]), np.zeros(0)

    def factors(self, rng: np.random.Generator, latent: np.ndarray, flows: np.ndarray | None = None) -> Factors:
        latent, parents = latent.reshape(-1, self.width).copy(), np.empty((len(latent), self.n), np.int64)
        flows = np.array([self._solve(row) for row in latent] if flows is None else flows).reshape(latent.shape)
        for k in range(len(latent)):
            raise_potentials(self.arcs, self.costs, latent[k], flows[k])
            parents[k] = draw_tree(rng, self.arcs, self.costs, latent[k], flows[k])
        return Factors(latent, flows, parents)

    def _solve(self, latent: np.ndarray) -> np.ndarray:
        """The flows, leaving their potentials in `latent`."""
        m, network = self.m, self.graph.topology.network
        flows, signs = np.empty(self.width), np.empty(self.width, np.int8)
        if solve_row(network, latent[:m], self.costs, latent[m:], flows[:m], signs, new_work(network)) < 0:
            raise RuntimeError("the flow prox did not converge")
        flows[m:] = self.external(flows[:m]) * (signs[m:] != 0)
        return flows

    def draw(self, rng: np.random.Generator, shared: np.ndarray) -> Factors:
        return self.factors(rng, np.concatenate([rng.standard_cauchy(self.m), np.zeros(self.n)])[None])

    def log_prior(self, latent: np.ndarray, shared: np.ndarray) -> np.ndarray:
        return -np.log1p(latent[:, : self.m] ** 2).sum(1)

    def scaled(self, factors: Factors, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        latent, flowing = factors.latent.copy(), factors.flows != 0
        latent[:, : self.m] += (multiples[:, None] - 1) * factors.flows[:, : self.m]
        return latent, flowing.sum(1) - flowing[np.arange(len(latent))[:, None], factors.parents].sum(1)

    def update(
        self, rng: np.random.Generator, factors: Factors, shared: np.ndarray, pull: np.ndarray, gram: np.ndarray
    ) -> None:
        sweep_cycles(rng, self.arcs, self.costs, *factors, pull, gram, self.width)
