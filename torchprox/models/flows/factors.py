"""What the sampler needs from a prior on the factors."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchprox.models.flows.kernels.rates import arcs_of
from torchprox.operators.graph import Graph


class Factor(NamedTuple):
    """One factor. The first entries of `latent`, one an edge, are what its flows follow."""

    latent: np.ndarray
    flows: np.ndarray  # on each edge, and then into the network at each node


class FactorPrior:
    """A prior under which factors are independent given `shared`, a vector that may be empty."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.edges = graph, graph.edges.cpu().numpy()
        self.m, self.n = graph.num_edges, graph.num_nodes
        self.arcs = arcs_of(self.edges, self.n)
        self.failures = 0  # moves that had to be given up

    def external(self, flows: np.ndarray) -> np.ndarray:
        return np.bincount(self.edges[:, 0], flows, self.n) - np.bincount(self.edges[:, 1], flows, self.n)

    def sites(self, count: int, like: Tensor) -> Tensor:
        """Sample `count` factors inside a Pyro model, at the site "factors"."""
        raise NotImplementedError

    def sites_at(self, flows: np.ndarray) -> dict[str, np.ndarray]:
        """Values of the latent sites that give these (factors, edges) flows."""
        raise NotImplementedError

    def from_sites(self, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Every candidate's `latent`, and `shared`."""
        raise NotImplementedError

    def factor(self, latent: np.ndarray) -> Factor:
        raise NotImplementedError

    def shifted(self, factor: Factor, shift: np.ndarray) -> Factor:
        """The factor with `shift` added to the first entries of its `latent`."""
        if not shift.any():
            return factor
        latent = factor.latent.copy()
        latent[: self.m] += shift
        return self.factor(latent)

    def draw(self, rng: np.random.Generator, shared: np.ndarray) -> Factor:
        raise NotImplementedError

    def log_prior(self, latent: np.ndarray, shared: np.ndarray) -> float:
        """Up to a term in `shared`."""
        raise NotImplementedError

    def scaled(self, factor: Factor, multiple: float) -> tuple[Factor, int]:
        """The factor with its flows multiplied, and the power of `multiple` that is this map's Jacobian."""
        raise NotImplementedError

    def update(
        self, rng: np.random.Generator, factors: list[Factor], shared: np.ndarray, pull: np.ndarray, gram: np.ndarray
    ) -> tuple[list[Factor], np.ndarray]:
        """New factors and `shared`, given the likelihood from `Observations.for_factors`."""
        raise NotImplementedError
