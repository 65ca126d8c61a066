"""One trajectory of NUTS, through the coordinates that need gradients.

A part deep in its dead zone needs none: the moves on structure carry it much further. So a part that is off joins the
trajectory only with a probability that falls with its depth, and the trajectory keeps that choice valid by adding the
same probability to the density. This acts as a soft wall just inside the threshold, as steep as the likelihood outside.
"""

import math
from typing import NamedTuple

import numpy as np

from torchprox.inference.samplers.moves.chain_kernel import Chain, carry, evaluate, kept_share, norm
from torchprox.inference.samplers.native import nuts_kernel as nuts
from torchprox.inference.samplers.native.state import State
from torchprox.inference.samplers.native.warp_kernel import straightened, warped
from torchprox.solvers.linalg.cholesky_kernel import whiten
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.native.pointers import called_kernel, first, shifted
from torchprox.solvers.tape.arrays import combine, dot
from torchprox.solvers.tape.machine import WORK


class Subspace(NamedTuple):
    """The coordinates that have joined, the coupled ones first, and room for a trajectory through them.

    The trajectory starts at zero and moves in units of `scale`; the coupled coordinates along the rows of `directions`.

    Attributes:
        counts: How many coordinates have joined, how many of those are coupled, and how many parts they belong to.
        rows: The row of the mass matrix for each of the coupled ones.
        found: The potential at the chain's point, then its gradient.
        warps: The anchor of each of `Structure.logs` that is warped, then the two slopes that `warped` gave for it.
    """

    counts: np.ndarray
    coordinates: np.ndarray
    parts: np.ndarray
    rows: np.ndarray
    scale: np.ndarray
    directions: np.ndarray
    mass: np.ndarray
    origin: np.ndarray
    found: np.ndarray
    warps: np.ndarray
    work: np.ndarray
    tree: nuts.Tree


@kernel
def new_subspace(state: State, max_depth: int) -> Subspace:
    size, coupled, warps = len(state.z), len(state.coupled), np.zeros((len(state.anchors), 3))
    lists, numbers = np.zeros((4, size + 3), np.int64), np.zeros((3, size + 1))
    matrices, work, tree = np.zeros((2, coupled, coupled)), np.zeros((4, size)), nuts.new_tree(size, max_depth)
    for k in range(len(warps)):
        warps[k, 0] = state.anchors[k]
    joined = lists[0], lists[1], lists[2], lists[3]
    return Subspace(*joined, numbers[0], matrices[0], matrices[1], numbers[1], numbers[2], warps, work, tree)


@called_kernel
def _join(rng: np.random.Generator, chain: Chain, space: Subspace, state: State) -> None:
    entries, ends, precision = chain.structure.entries, chain.structure.part_ends, chain.tuning.precision
    units, parts = space.work[0], 0  # zero for a coordinate that stays out, or has been listed
    for i in chain.structure.free:
        units[i] = state.scale[i]
    for part in range(len(ends) - 1):
        depth = chain.room.limits[0, part] - norm(chain.z, entries, ends[part], ends[part + 1])
        if depth <= 0 or 0.5 * precision[ends[part]] * depth**2 < rng.standard_exponential():
            space.parts[parts], parts = part, parts + 1
            carry(chain, chain.z, part, -1.0)
            for e in range(ends[part], ends[part + 1]):
                units[entries[e]] = 1 / math.sqrt(precision[e])
    size, is_same = 0, True
    for row, i in enumerate(state.coupled):
        if units[i]:
            is_same &= space.rows[size] == row
            space.coordinates[size], space.rows[size], space.scale[size], units[i], size = i, row, 1.0, 0.0, size + 1
    if size != space.counts[1] or not is_same:
        for j in range(size):
            for k in range(j + 1):
                space.mass[j, k] = state.coupling[space.rows[j], space.rows[k]]
        whiten(space.mass, size, space.directions)
        chain.w[WORK] += size**3 / 3
    space.counts[1], space.counts[2] = size, parts
    for i in range(len(units)):
        if units[i]:
            space.coordinates[size], space.scale[size], units[i], size = i, units[i], 0.0, size + 1
    for k in range(len(space.warps)):
        chain.z[chain.structure.logs[k]] = straightened(chain.z[chain.structure.logs[k]], space.warps[k, 0])
    for k in range(size):
        space.origin[k] = chain.z[space.coordinates[k]]
    space.counts[0] = size


@called_kernel
def _place(chain: Chain, space: Subspace, position: np.ndarray) -> None:
    coupled, shift = space.counts[1], space.work[1]
    combine(first(shift), first(position), first(space.directions), coupled, len(space.directions), False)
    for k in range(len(position)):
        chain.z[space.coordinates[k]] = space.origin[k] + (shift[k] if k < coupled else position[k])
    for k in range(len(space.warps)):
        i = chain.structure.logs[k]
        chain.z[i], space.warps[k, 1], space.warps[k, 2] = warped(chain.z[i], space.warps[k, 0])
    for part in space.parts[: space.counts[2]]:
        carry(chain, chain.z, part, 1.0)


@called_kernel
def _pull_back_shear(chain: Chain, space: Subspace, part: int) -> None:
    """Add to the gradient in a part's β what comes through the free coordinates that it carries."""
    structure, shear, found, pulls = chain.structure, chain.tuning.shear, space.found, chain.room.saved
    first, stop, share = structure.part_ends[part], structure.part_ends[part + 1], kept_share(chain, chain.z, part)
    along, squares = 0.0, 0.0
    for e in range(first, stop):
        pulls[e], beta = 0.0, chain.z[structure.entries[e]]
        for k in range(len(shear)):
            pulls[e] += shear[k, e] * found[1 + structure.free[k]]
        along, squares = along + pulls[e] * beta, squares + beta * beta
    for e in range(first, stop if share > 0 else first):
        i = structure.entries[e]
        found[1 + i] += share * pulls[e] + (1 - share) * along / squares * chain.z[i]


@called_kernel
def _potential(chain: Chain, space: Subspace, position: np.ndarray, slope: np.ndarray) -> float:
    """Move the chain to a point of the subspace, and return the potential there with its walls."""
    entries, ends, z, found = chain.structure.entries, chain.structure.part_ends, chain.z, space.found
    _place(chain, space, position)
    evaluate(chain, chain.entries.gradient, z, found)
    for part in space.parts[: space.counts[2]]:
        if len(chain.tuning.shear):
            _pull_back_shear(chain, space, part)
        radius = norm(z, entries, ends[part], ends[part + 1])
        if 0 < radius < chain.room.limits[0, part]:
            depth, steepness = chain.room.limits[0, part] - radius, chain.tuning.precision[ends[part]]
            found[0] += 0.5 * steepness * depth**2
            for e in range(ends[part], ends[part + 1]):
                found[1 + entries[e]] -= steepness * depth * z[entries[e]] / radius
    for k in range(len(space.warps)):
        i = 1 + chain.structure.logs[k]
        found[0], found[i] = found[0] - math.log(space.warps[k, 1]), found[i] * space.warps[k, 1] - space.warps[k, 2]
    for k in range(len(position)):
        slope[k] = found[1 + space.coordinates[k]]
    for k in range(space.counts[1] - 1, -1, -1):
        slope[k] = dot(shifted(first(space.directions), k * len(space.directions)), first(slope), k + 1)
    chain.w[WORK] += 60 + 4 * len(position) + 0.15 * space.counts[1] ** 2
    return found[0]


@called_kernel
def trajectory(
    rng: np.random.Generator, chain: Chain, space: Subspace, state: State, step: float, max_depth: int
) -> nuts.Outcome:
    """Move the chain. `limits` must be z's."""
    _join(rng, chain, space, state)
    size, tree = space.counts[0], space.tree
    start, gradient = space.work[2, :size], space.work[3, :size]
    for k in range(size):
        start[k] = 0.0
    potential = _potential(chain, space, start, gradient)
    # Jitter keeps the length of a trajectory from locking on to a period of the posterior.
    step *= rng.uniform(0.8, 1.2)
    # Parts that are alike add up to a stiff direction, so the more have joined, the shorter the step.
    step /= math.sqrt(1 + (size - len(chain.structure.free)) / 4)
    nuts.begin(rng, tree, start, potential, gradient, space.scale, step, max_depth * (size > 0))
    position, slope = tree.vectors[nuts.POSITION, :size], tree.vectors[nuts.SLOPE, :size]
    while nuts.drift(rng, tree):
        nuts.kick(rng, tree, _potential(chain, space, position, slope))
    outcome = nuts.finish(tree, start, gradient)
    _place(chain, space, start)
    return outcome
