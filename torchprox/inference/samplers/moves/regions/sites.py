"""The sites whose operators have `fused_pairs`, as one graph, with the programs and the room for moving its nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.samplers.moves.regions.field import ARC, BORDER, EDGE, FIELD, NODE, SLOT
from torchprox.inference.samplers.moves.regions.sweep_kernel import FEWEST, sweep
from torchprox.inference.samplers.moves.regions.tables_kernel import KNOT, KNOTS
from torchprox.inference.tracing.lowering.assembly import Machine
from torchprox.inference.tracing.lowering.kernels import solved_graph
from torchprox.inference.tracing.lowering.substitution import substituted
from torchprox.inference.tracing.lowering.tape import Value
from torchprox.solvers.graph_kernel import adjacency


def pair_results(site: Any, base_site: Any) -> dict[str, Tensor]:
    """The pairs of all the site's problems, as places in its flattened β, with their costs; and the base's slopes."""
    beta, found = site.beta, site.prox.fused_pairs(site.beta.detach(), site.lam)
    if found is None or base_site is None:
        return {}
    batch = beta.shape[: beta.dim() - site.prox.event_dim]
    pairs = found[0] + torch.arange(0, beta.numel(), beta.numel() // batch.numel())[:, None, None]
    (slopes,) = torch.autograd.grad(-(base_site["fn"].log_prob(beta) * base_site["scale"]).sum(), beta)
    return {"pairs": pairs, "costs": found[1].expand(*batch, len(found[0])), "base_pull": slopes}


class Fused(NamedTuple):
    """One site, flattened. `pull` and `base_pull` are the potential's slopes in θ, and through the base in β."""

    coordinates: np.ndarray
    pairs: np.ndarray
    costs: Value
    theta: Value
    pull: Value
    base_pull: Value


class Regions:
    """Args:
        sources: Gives the coordinates of z that some values depend on.

    Attributes:
        nodes: Their coordinates in z.
        programs: "solution" gives the nodes' β, θ and regions, then the edges' flows and costs. "node_pulls" gives the
            slopes in θ, which it reads from β's coordinates, and "base_pulls" those in β.
    """

    def __init__(self, sites: list[Fused], sources: Callable[[list[Value]], np.ndarray]) -> None:
        tape, firsts = sites[0].theta.tape, np.cumsum([0, *(len(site.coordinates) for site in sites)])
        self.nodes = np.concatenate([site.coordinates for site in sites])
        pairs = [site.pairs.reshape(-1, 2) + first for site, first in zip(sites, firsts, strict=False)]
        self._graph = graph = adjacency(np.concatenate(pairs), len(self.nodes))
        beta, costs = tape.input[self.nodes], Value(tape, np.concatenate([site.costs.positions() for site in sites]))
        thetas = np.concatenate([site.theta.positions() for site in sites])
        self.programs = {
            "solution": [beta, solved_graph(tape, beta, costs, graph, with_flows=True), costs],
            "node_pulls": substituted([site.pull for site in sites], thetas, beta.at),
            "base_pulls": [site.base_pull for site in sites],
        }
        self._varies = [
            not np.isin(sources(self.programs[name]), self.nodes).all() for name in ("node_pulls", "base_pulls")
        ]
        self._arcs = np.zeros(len(graph.head), ARC)
        self._arcs["sign"], self._arcs["head"], self._arcs["edge"] = graph.sign, graph.head, graph.edge
        self._arcs["tail"] = np.arange(len(self.nodes)).repeat(np.diff(graph.start))

    def first_grids(self, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """For the nodes' θ and then their β, the centres and the units of the knots in their tables."""
        return np.tile(np.column_stack([centre[self.nodes], spread[self.nodes]]), (2, 1, 1))

    def grids(self, machine: Machine, old: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Knots around each node's θ at these points, which reach to the other nodes' levels."""
        levels = machine("solution", points)[:, len(self.nodes) : 2 * len(self.nodes)]
        units = np.maximum(3 * levels.std(0), 0.5 * levels.std())
        return np.stack([np.column_stack([levels.mean(0), np.where(units > 0, units, old[0, :, 1])]), old[1]])

    def sweep(self, machine: Machine, z: np.ndarray, grids: np.ndarray, **settings: float) -> "Sweep":
        n, m = len(self.nodes), len(self._graph.source)
        arrays = {"nodes": np.zeros(n + 1, NODE), "edges": np.zeros(m, EDGE), "borders": np.zeros(m + 1, BORDER)}
        arrays |= {"slots": np.zeros(max(n, m) + 1, SLOT), "tables": np.zeros(2 * n * KNOTS, KNOT), "arcs": self._arcs}
        arrays |= {"grids": np.ascontiguousarray(grids), "z": z, "trial": z.copy(), "code": machine.code}
        arrays["nodes"]["first_arc"], arrays["nodes"]["coordinate"][:n] = self._graph.start, self.nodes
        field = np.zeros(1, FIELD)
        settings |= {name: machine.programs[name].entry for name in ("value", *self.programs)}
        settings |= {"size": len(z), "num_nodes": n, "num_edges": m}
        settings |= {"likelihood_varies": self._varies[0], "base_varies": self._varies[1]}
        for name, value in (settings | {name: array.ctypes.data for name, array in arrays.items()}).items():
            field[name] = value
        return Sweep(field, arrays)


class Sweep(NamedTuple):
    """The moves for one block of a chain, which change its z in place. It keeps alive the arrays that they use."""

    field: np.ndarray
    arrays: dict[str, np.ndarray]

    @property
    def batch(self) -> float:
        return self.field["batch"].item()

    @property
    def instruction(self) -> list[int]:
        """A step and its operand, or nothing if warm-up has found that the tables are of no use."""
        return [sweep.address, self.field.ctypes.data] if self.field["gain"] or self.batch >= FEWEST else []
