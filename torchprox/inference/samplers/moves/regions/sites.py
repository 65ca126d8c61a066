"""The sites whose operators have `fused_pairs`, as one graph, with the programs and the room for moving its nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.samplers.moves.regions.field import ARC, BORDER, EDGE, FIELD, NODE, SLOT
from torchprox.inference.samplers.moves.regions.sweep_kernel import sweep
from torchprox.inference.samplers.moves.regions.tables_kernel import KNOT, KNOTS
from torchprox.inference.tracing.lowering.assembly import Machine
from torchprox.inference.tracing.lowering.kernels import solved_graph
from torchprox.inference.tracing.lowering.substitution import substituted
from torchprox.inference.tracing.lowering.tape import Value
from torchprox.inference.tracing.native import NativeForm
from torchprox.solvers.graph_kernel import adjacency

_MOST_INTERACTION = 0.1
# Moves for each node in an iteration, and `Effort.length`. On a chain, gradients are cheap, and cuts need long
# trajectories; with cycles it is the other way round.
_ON_CHAINS, _WITH_CYCLES = (1, 0.5), (4, 0.15)


def pair_results(site: Any, base_site: Any) -> dict[str, Tensor]:
    """The pairs of all the site's problems, as places in its flattened β, with their costs; and the base's slopes."""
    beta, found = site.beta, site.prox.fused_pairs(site.beta.detach(), site.lam)
    if found is None or base_site is None or not beta.requires_grad:
        return {}
    prior = (base_site["fn"].log_prob(beta) * base_site["scale"]).sum()
    batch = beta.shape[: beta.dim() - site.prox.event_dim]
    pairs = found[0] + torch.arange(0, beta.numel(), beta.numel() // batch.numel())[:, None, None]
    (slopes,) = torch.autograd.grad(0 * beta.sum() - prior, beta)  # a flat base does not depend on β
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
    """The graph of some sites. `sources` gives the coordinates of z that values depend on.

    Attributes:
        nodes: Their coordinates in z.
        moves, length: The `Effort` that suits it.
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
        sweeps, self.length = _WITH_CYCLES if len(graph.source) > 1.2 * len(self.nodes) else _ON_CHAINS
        self.moves = sweeps * len(self.nodes)
        self._arcs = np.zeros(len(graph.head), ARC)
        self._arcs["sign"], self._arcs["head"], self._arcs["edge"] = graph.sign, graph.head, graph.edge
        self._arcs["tail"] = np.arange(len(self.nodes)).repeat(np.diff(graph.start))

    def are_apart(self, form: NativeForm) -> bool:
        """Whether moving half of the nodes leaves the slopes of the others about as they were, as the tables assume."""
        z, spread = form.target.centre.double().numpy(), form.target.spread.double().numpy()
        is_moved, moved = np.random.default_rng(0).permutation(len(self.nodes)) % 2 == 0, z.copy()
        moved[self.nodes] += 0.01 * spread[self.nodes] * is_moved
        changes = [np.subtract(*form.machine(name, np.stack([z, moved]))) for name in ("node_pulls", "base_pulls")]
        squares = np.nan_to_num(np.square(changes))
        return bool((squares[:, ~is_moved].sum(1) <= _MOST_INTERACTION**2 * squares[:, is_moved].sum(1)).all())

    def first_grids(self, target: Target) -> np.ndarray:
        grid = torch.stack([target.centre, target.spread], 1).double().numpy()[self.nodes]
        return np.stack([grid, grid])

    def fitted_grids(self, machine: Machine, grids: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Knots around each node's θ at these points, which reach to the other nodes' levels."""
        levels = machine("solution", points)[:, len(self.nodes) : 2 * len(self.nodes)]
        units = np.maximum(3 * levels.std(0), 0.5 * levels.std())
        return np.stack([np.column_stack([levels.mean(0), np.where(units > 0, units, grids[0, :, 1])]), grids[1]])

    def sweep(self, machine: Machine, z: np.ndarray, grids: np.ndarray, **settings: float) -> "Sweep":
        """The settings: `moves` an iteration, in a `batch` whose length is tuned at the rate `gain`; and a `seed`."""
        n, m = len(self.nodes), len(self._graph.source)
        arrays = {"nodes": np.zeros(n + 1, NODE), "edges": np.zeros(m, EDGE), "borders": np.zeros(m + 1, BORDER)}
        arrays |= {"slots": np.zeros(max(n, m) + 1, SLOT), "tables": np.zeros(2 * n * KNOTS, KNOT), "arcs": self._arcs}
        arrays |= {"grids": grids, "z": z, "trial": z.copy(), "code": machine.code}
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
        return [sweep.address, self.field.ctypes.data]
