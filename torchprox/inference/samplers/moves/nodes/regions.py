"""A site whose operator has `fused_pairs`, as a graph whose nodes move between regions."""

import numpy as np

from torchprox.inference.samplers.moves.nodes.field import ARC, BORDER, EDGE, SLOT
from torchprox.inference.samplers.moves.nodes.regions_kernel import sweep_regions
from torchprox.inference.samplers.moves.nodes.sites import Nodes, Site, Sources
from torchprox.inference.tracing.lowering.kernels import solved_graph
from torchprox.solvers.graph_kernel import adjacency

# Moves for each node in an iteration, and `Effort.length`. On a chain, gradients are cheap, and cuts need long
# trajectories; with cycles it is the other way round.
_ON_CHAINS, _WITH_CYCLES = (1, 0.5), (4, 0.15)


class Regions(Nodes):
    """Its solution goes on with the nodes' regions, then the edges' flows and costs."""

    step = sweep_regions

    def __init__(self, site: Site, sources: Sources, pairs: np.ndarray) -> None:
        n = len(site.coordinates)
        if pairs.dtype.kind != "i" or not 0 <= pairs.min() <= pairs.max() < n:
            raise ValueError(
                f"the fused_pairs of the operator at {site.name!r} must be integers that index its entries"
            )
        self._graph = graph = adjacency(pairs.reshape(-1, 2), n)
        solved = solved_graph(site.beta.tape, site.beta, site.costs, graph, with_flows=True)
        super().__init__(site, sources, [site.beta, solved, site.costs])
        sweeps, self.length = _WITH_CYCLES if len(graph.source) > 1.2 * n else _ON_CHAINS
        self.moves, self._arcs = sweeps * n, np.zeros(len(graph.head), ARC)
        self._arcs["sign"], self._arcs["head"], self._arcs["edge"] = graph.sign, graph.head, graph.edge
        self._arcs["tail"] = np.arange(n).repeat(np.diff(graph.start))

    def _furnish(self, arrays: dict[str, np.ndarray]) -> dict[str, float]:
        n, m = len(self.coordinates), len(self._graph.source)
        arrays["nodes"]["first_arc"] = self._graph.start
        arrays |= {"edges": np.zeros(m, EDGE), "borders": np.zeros(m + 1, BORDER), "arcs": self._arcs}
        arrays["slots"] = np.zeros(max(n, m) + 1, SLOT)
        return {"num_edges": m}
