"""Signals that are constant over regions of a graph."""

import torch
from torch import Tensor

from torchprox.operators.graph import Graph
from torchprox.operators.inputs import checked_lam
from torchprox.operators.iterative import MAX_ITERATIONS
from torchprox.operators.structured.on_graph import OnGraph
from torchprox.operators.traits import Chaining, Feature
from torchprox.solvers.exact.graph_tv import graph_tv
from torchprox.solvers.segments import group_mean
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, absolute
from torchprox.solvers.topology import edge_differences, is_first, node_sums


class GraphFusedLasso(OnGraph):
    """Makes neighbouring nodes exactly equal.

        g(z) = Σ over edges of wᵢⱼ|zᵢ − zⱼ|

    z has one value a node. `support` marks the edges across which θ jumps, and `dimension` counts the
    fused regions.

    Args:
        graph: The neighbours, and the weights w.
        solver: `"auto"`, `"exact"` (minimum cuts), `"admm"` or `"cvxpylayers"`.
        max_iterations: The limit for the last two.
    """

    is_polyhedral = True
    chaining = Chaining(needs=Feature.ORDER)

    def __init__(self, graph: Graph, *, solver: str = "auto", max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__(graph, solver, max_iterations)

    def _check_event(self, shape: torch.Size) -> str | None:
        size = self.graph.num_nodes
        return None if shape[0] == size else f"a last axis of size {size}, one value a node"

    def fused_pairs(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        return self._edges(beta), self._edge_costs(checked_lam(lam, beta)[..., None])

    def _exact(self, beta: Tensor, lam: Tensor) -> Tensor:
        return graph_tv(beta, self._edge_costs(lam), self._edges(beta), self._graph_key)[0]

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return [absolute(LinearMap.differences(self._edges(beta), beta.shape[-1], beta), self._edge_costs(lam))]

    def _penalty(self, z: Tensor) -> Tensor:
        return (self.weights.to(z) * edge_differences(z, self._edges(z)).abs()).sum(-1)

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return edge_differences(theta, self._edges(theta)).abs() > tolerance / 1000

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        return is_first(self._components(~self._support(beta, lam) & (self._edge_costs(lam) > 0)))

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free(beta, lam).sum(-1)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        pulls = self._edge_costs(lam) * edge_differences(theta, self._edges(theta)).sign()
        return theta + node_sums(pulls, -pulls, self._edges(theta), theta.shape[-1])

    def _limit(self, beta: Tensor) -> Tensor:
        return group_mean(beta, self._components(self._edge_costs(beta.new_ones(1)) > 0))
