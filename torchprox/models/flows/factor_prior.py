"""What the sampler needs from a prior on the factors."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchprox.models.flows.kernels.forests import arcs_of
from torchprox.operators.graph import Graph


class Factors(NamedTuple):
    """Some factors, a row each. The moves change these arrays in place."""

    latent: np.ndarray  # the prior's variables; the first, one an edge, are what the flows follow
    flows: np.ndarray  # on each edge, and then into the network at each node
    parents: np.ndarray  # a spanning tree; see kernels/forests.py


class FactorPrior:
    """A prior under which factors are independent given `shared`, a vector that may be empty.

    Attributes:
        costs: The threshold of each edge, and then of each node.
        width: The length of a row of `latent`.
        is_reversible: Whether `update` is, and not only invariant.
    """

    costs: np.ndarray
    width: int
    is_reversible = False

    def __init__(self, graph: Graph) -> None:
        self.graph, self.edges = graph, graph.edges.cpu().numpy()
        self.m, self.n = graph.num_edges, graph.num_nodes
        self.arcs = arcs_of(self.edges, self.n)

    def external(self, flows: np.ndarray) -> np.ndarray:
        return np.bincount(self.edges[:, 0], flows, self.n) - np.bincount(self.edges[:, 1], flows, self.n)

    def sites(self, count: int, like: Tensor) -> Tensor:
        """Sample `count` factors inside a Pyro model, at the site "factors"."""
        raise NotImplementedError

    def sites_at(self, rng: np.random.Generator, flows: np.ndarray) -> dict[str, np.ndarray]:
        """Values of the latent sites that give these (factors, edges) flows, or very nearly."""
        raise NotImplementedError

    def from_sites(self, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Every candidate's `latent`, and `shared`."""
        raise NotImplementedError

    def factors(self, rng: np.random.Generator, latent: np.ndarray, flows: np.ndarray | None = None) -> Factors:
        """New arrays for these rows of `latent`. Their `flows`, if known, save a solve."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, shared: np.ndarray) -> Factors:
        """One factor from the prior."""
        raise NotImplementedError

    def log_prior(self, latent: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """For each row, up to a term in `shared`."""
        raise NotImplementedError

    def precisions(self, latent: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Those of the edges' flows, if these are normal given the rest of `latent`; otherwise empty rows."""
        return np.empty((len(latent), 0))

    def scaled(self, factors: Factors, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`latent` with each row's flows multiplied, and the power of its multiple that is this map's Jacobian."""
        raise NotImplementedError

    def update(
        self, rng: np.random.Generator, factors: Factors, shared: np.ndarray, pull: np.ndarray, gram: np.ndarray
    ) -> None:
        """Move the factors and `shared`, given the likelihood from `Observations.for_factors`."""
        raise NotImplementedError
