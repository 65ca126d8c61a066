"""A site whose entries, or nodes, are moved many at a time: the programs for its tables, and the room for its moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.samplers.moves.nodes.field import FIELD, NODE
from torchprox.inference.samplers.moves.nodes.tables_kernel import POINT, POINTS
from torchprox.inference.tracing.lowering.assembly import Machine
from torchprox.inference.tracing.lowering.substitution import substituted
from torchprox.inference.tracing.lowering.tape import Value
from torchprox.inference.tracing.native import NativeForm
from torchprox.solvers.tape.machine import Step

_MOST_INTERACTION = 0.1
Sources = Callable[[list[Value]], np.ndarray]
"""Gives the coordinates of z that values depend on."""


def node_results(site: Any, base_site: Any) -> dict[str, Tensor]:
    """What the operator declares, for all the site's problems, with its costs; and the base's slopes."""
    prox, beta = site.prox, site.beta
    if base_site is None or not beta.requires_grad:
        return {}
    batch = beta.shape[: beta.dim() - prox.event_dim]
    if (paired := prox.fused_pairs(beta.detach(), site.lam)) is not None:
        pairs = paired[0] + torch.arange(0, beta.numel(), beta.numel() // batch.numel())[:, None, None]
        found = {"pairs": pairs, "costs": paired[1].expand(*batch, len(paired[0]))}
    elif (differences := prox.penalized_differences(beta.detach(), site.lam)) is not None:
        found = {"differences": torch.tensor(differences[0]), "costs": differences[1].expand(beta.shape[:-1])}
    else:
        return {}
    prior = (base_site["fn"].log_prob(beta) * base_site["scale"]).sum()
    (slopes,) = torch.autograd.grad(0 * beta.sum() - prior, beta)  # a flat base does not depend on β
    return found | {"base_pull": slopes}


class Site(NamedTuple):
    """Flattened. `pull` and `base_pull` are the potential's slopes in θ, and through the base in β."""

    name: str
    coordinates: np.ndarray
    beta: Value
    costs: Value
    theta: Value
    pull: Value
    base_pull: Value


class Sweep(NamedTuple):
    """The moves for one block of a chain, which change its z in place. It keeps alive the arrays that they use."""

    step: Step
    field: np.ndarray
    arrays: dict[str, np.ndarray]

    @property
    def batch(self) -> float:
        return self.field["batch"].item()

    @property
    def instruction(self) -> list[int]:
        return [self.step.address, self.field.ctypes.data]


class Nodes:
    """A subclass supplies the moves. Its `solution` starts with the nodes' β and θ.

    Attributes:
        step: Makes the moves.
        moves: How many to make in an iteration.
        length: The `Effort.length` that suits them.
        programs: The solution; "node_pulls", the slopes in θ, which it reads from β's coordinates; and "base_pulls",
            those in β. Each name ends in the site's.
    """

    step: Step
    moves: int
    length: float

    def __init__(self, site: Site, sources: Sources, solution: list[Value]) -> None:
        self.name, self.coordinates = site.name, site.coordinates
        pulls = {"node_pulls": substituted([site.pull], site.theta.positions(), site.beta.at)}
        pulls["base_pulls"] = [site.base_pull]
        self.programs = {f"{kind}/{self.name}": each for kind, each in {"solution": solution, **pulls}.items()}
        self._varies = [not np.isin(sources(each), self.coordinates).all() for each in pulls.values()]

    def are_apart(self, form: NativeForm) -> bool:
        """Whether moving half of the nodes leaves the slopes of the others about as they were, as the tables assume."""
        z, spread, nodes = form.target.centre.double().numpy(), form.target.spread.double().numpy(), self.coordinates
        is_moved, points = np.random.default_rng(0).permutation(len(nodes)) % 2 == 0, np.stack([z, z])
        points[1, nodes] += 0.01 * spread[nodes] * is_moved
        changes = [np.subtract(*form.machine(f"{kind}/{self.name}", points)) for kind in ("node_pulls", "base_pulls")]
        squares = np.nan_to_num(np.square(changes))
        return bool((squares[:, ~is_moved].sum(1) <= _MOST_INTERACTION**2 * squares[:, is_moved].sum(1)).all())

    def first_grids(self, target: Target) -> np.ndarray:
        grid = torch.stack([target.centre, target.spread], 1).double().numpy()[self.coordinates]
        return np.stack([grid, grid])

    def fitted_grids(self, machine: Machine, grids: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Grids around each node's θ at these points, which reach to the other nodes' levels."""
        levels = machine(f"solution/{self.name}", points)[:, len(self.coordinates) : 2 * len(self.coordinates)]
        units = np.maximum(3 * levels.std(0), 0.5 * levels.std())
        return np.stack([np.column_stack([levels.mean(0), np.where(units > 0, units, grids[0, :, 1])]), grids[1]])

    def sweep(
        self, machine: Machine, z: np.ndarray, grids: np.ndarray, batch: float, gain: float, rng: np.random.Generator
    ) -> Sweep:
        """`batch` is how many moves are made before the model is asked, and `gain` the rate at which that is tuned."""
        n, field = len(self.coordinates), np.zeros(1, FIELD)
        arrays = {"nodes": np.zeros(n + 1, NODE), "tables": np.zeros(2 * n * POINTS, POINT), "grids": grids.copy()}
        arrays |= {"z": z, "trial": z.copy(), "code": machine.code}
        arrays["nodes"]["coordinate"][:n] = self.coordinates
        settings = {"moves": self.moves, "batch": min(batch, self.moves), "gain": gain, "seed": rng.integers(2**63)}
        settings |= {name.partition("/")[0]: machine.programs[name].entry for name in ("value", *self.programs)}
        settings |= {"size": len(z), "num_nodes": n}
        settings |= {"likelihood_varies": self._varies[0], "base_varies": self._varies[1]}
        settings |= self._furnish(arrays)
        for name, value in (settings | {name: array.ctypes.data for name, array in arrays.items()}).items():
            field[name] = value
        return Sweep(self.step, field, arrays)

    def _furnish(self, arrays: dict[str, np.ndarray]) -> dict[str, float]:
        """Add the arrays that the moves need, and return their further settings."""
        raise NotImplementedError
