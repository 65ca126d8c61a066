"""Clusters of exactly equal rows."""

import torch
from torch import Tensor

from torchprox.operators.graph import Graph
from torchprox.operators.iterative import MAX_ITERATIONS
from torchprox.operators.structured.on_graph import OnGraph
from torchprox.solvers.segments import group_mean
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import RowNorms, Term
from torchprox.solvers.threshold import nonzero, safe_sqrt
from torchprox.solvers.topology import edge_differences, is_first, node_sums


class ConvexClustering(OnGraph):
    """Makes whole rows of a matrix exactly equal to their neighbours'.

        g(Z) = Σ over edges of wᵢⱼ‖Zᵢ − Zⱼ‖₂

    Z has one row a node. `support` marks the edges between different clusters, and `dimension` is the
    number of clusters times the number of columns.

    Args:
        graph: The pairs that may fuse, and the weights w.
        solver: `"auto"`, `"admm"` or `"cvxpylayers"`.
        max_iterations: When the solver gives up on a problem.
    """

    event_dim = 2

    def __init__(self, graph: Graph, *, solver: str = "auto", max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__(graph, solver, max_iterations)

    def _check_event(self, shape: torch.Size) -> str | None:
        size = self.graph.num_nodes
        return None if shape[0] == size else f"matrices of {size} rows, one a node"

    def _gaps(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The differences along the edges, of shape (..., columns, edges), and their lengths."""
        gaps = edge_differences(z.mT, self._edges(z))
        return gaps, safe_sqrt(gaps.square().sum(-2))

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        nodes, width = beta.shape[-2:]
        matrix = LinearMap.differences(self._edges(beta), nodes, beta, width)
        return [RowNorms(matrix, None, self._edge_costs(lam), width)]

    def _penalty(self, z: Tensor) -> Tensor:
        return (self.weights.to(z) * self._gaps(z)[1]).sum(-1)

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return self._gaps(theta)[1] > tolerance[..., 0]

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        fused = ~self._support(beta, lam) & (self._edge_costs(lam[..., 0]) > 0)
        return is_first(self._components(fused)).sum(-1) * beta.shape[-1]

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        gaps, lengths = self._gaps(theta)
        pulls = gaps * (self._edge_costs(lam[..., 0]) / nonzero(lengths))[..., None, :]
        return theta + node_sums(pulls, -pulls, self._edges(theta), theta.shape[-2]).mT

    def _limit(self, beta: Tensor) -> Tensor:
        return group_mean(beta.mT, self._components(self._edge_costs(beta.new_ones(1)) > 0)[..., None, :]).mT
