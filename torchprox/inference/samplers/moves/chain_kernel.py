"""What every move works on: the model's programs, what warm-up has learned, and a chain's point."""

import math
from typing import NamedTuple

import numba
import numpy as np

from torchprox.solvers.native.jit import kernel
from torchprox.solvers.native.pointers import Pointer, called_kernel
from torchprox.solvers.tape.machine import run

MOST_PARTNERS, _KEPT_COLUMNS = 24, 256

# numba optimises a kernel again with all that it calls, so a short one that calls much is pasted into its caller.
pasted = numba.njit(inline="always")


class Structure(NamedTuple):
    """Coordinates of z, in lists that are laid end to end: list k is `items[ends[k] : ends[k + 1]]`.

    Attributes:
        entries, part_ends: The entries of each part.
        part_kinds: A number that the parts of one site and one size share.
        free: The coordinates that every trajectory moves: all but the entries, and what their thresholds depend on.
        logs: Those of them that are the logarithm of a λ, or of another number that a θ depends on.
        carried: How many of the free may be carried along when a θ changes: all, or if they are many, none.
        shifted, shift_ends: The coordinates of each move on λ.
        face_entries, face_problems: The entries of the faces, and the number of each one's problem.
    """

    entries: np.ndarray
    part_ends: np.ndarray
    part_kinds: np.ndarray
    free: np.ndarray
    logs: np.ndarray
    carried: int
    shifted: np.ndarray
    shift_ends: np.ndarray
    face_entries: np.ndarray
    face_problems: np.ndarray


class Entries(NamedTuple):
    """Where each program starts. `NativeForm` and `Moves` say what they give."""

    value: int
    gradient: int
    limits: int
    priors: int
    pulls: int
    faces: int


class Tuning(NamedTuple):
    """What the moves learn in warm-up.

    Attributes:
        precision: For each entry of a part, the curvature of the potential in its θ.
        base_precision: The base's share of that.
        width: For each entry, the root mean square of its β while it is off.
        tails: For each part, how fast the base's density of its norm falls just inside the threshold.
        shear: How much each free coordinate changes with each entry's θ, as an intercept must with the slope of a
            column that is not centred. It has no rows if that would gain nothing.
        references: The points at which the Hessian for partners is taken; none if it is nearly diagonal.
        offsets: For each kind of part, the log odds against a part's being on, beyond what its curvature explains.
        strides: For each move on λ, its step without and with stretching.
    """

    precision: np.ndarray
    base_precision: np.ndarray
    width: np.ndarray
    tails: np.ndarray
    shear: np.ndarray
    references: np.ndarray
    offsets: np.ndarray
    strides: np.ndarray


class Partners(NamedTuple):
    """Room for the entries that follow a birth or a death."""

    parts: np.ndarray
    slots: np.ndarray  # for each part, the number from 1 of its row in `columns`, or 0; then how many are in use
    columns: np.ndarray
    gathered: np.ndarray  # the partners' columns, and a row to work in
    small: np.ndarray  # their Hessian's Cholesky factor, the inverse of that, and three vectors
    shares: np.ndarray
    probe: np.ndarray


class Room(NamedTuple):
    """Scratch arrays. In those with rows, the first is for z, the second for the point on trial."""

    trial: np.ndarray
    limits: np.ndarray
    faces: np.ndarray
    priors: np.ndarray
    pulls: np.ndarray
    weights: np.ndarray
    shares: np.ndarray  # each part's θ as a multiple of its β
    handicaps: np.ndarray  # the log odds against each part's being on, before the gradient is seen
    saved: np.ndarray  # entries, to go back to
    partners: Partners


class Chain(NamedTuple):
    z: np.ndarray
    w: np.ndarray
    code: np.ndarray
    entries: Entries
    structure: Structure
    tuning: Tuning
    room: Room


@kernel
def _new_partners(size: int, structure: Structure, is_used: bool) -> Partners:
    ends, entries = structure.part_ends, len(structure.entries) * is_used
    lists = np.zeros(MOST_PARTNERS + 1, np.int64), np.zeros(len(ends), np.int64)
    columns = np.empty((min(len(ends) - 1, _KEPT_COLUMNS), entries)), np.empty((MOST_PARTNERS + 1, entries))
    return Partners(
        *lists, *columns, np.zeros((2 * MOST_PARTNERS + 3, MOST_PARTNERS)), np.zeros(len(ends) - 1), np.zeros(size)
    )


@kernel
def new_room(size: int, structure: Structure, has_partners: bool) -> Room:
    entries, parts, faces = len(structure.entries), len(structure.part_kinds), len(structure.face_entries)
    problems = structure.face_problems[-1] + 1 if faces else 0
    limits, priors = np.zeros((2, parts + problems)), np.zeros((2, entries))
    on_faces, pulls = np.zeros((2, 1 + 2 * faces + problems)), np.zeros((3, 1 + 2 * entries + structure.carried))
    weights, shares, handicaps = np.zeros((2, parts)), np.zeros(parts), np.zeros(parts)
    partners, trial = _new_partners(size, structure, has_partners), np.zeros(size)
    return Room(trial, limits, on_faces, priors, pulls, weights, shares, handicaps, np.zeros(entries), partners)


@called_kernel
def copy(source: Pointer, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@called_kernel
def evaluate(chain: Chain, entry: int, z: np.ndarray, out: np.ndarray) -> None:
    copy(run(chain.w, chain.code, entry, z), out)


@called_kernel
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """An infinite ratio comes from a point that is no use."""
    return -rng.standard_exponential() < log_ratio < math.inf


@called_kernel
def norm(z: np.ndarray, entries: np.ndarray, first: int, stop: int) -> float:
    if stop - first == 1:
        return abs(z[entries[first]])
    total = 0.0
    for e in range(first, stop):
        total += z[entries[e]] ** 2
    return math.sqrt(total)


@called_kernel
def kept_share(chain: Chain, z: np.ndarray, part: int) -> float:
    """θ as a multiple of β."""
    ends, threshold = chain.structure.part_ends, chain.room.limits[0, part]
    radius = norm(z, chain.structure.entries, ends[part], ends[part + 1])
    return 1 - threshold / radius if radius > threshold else 0.0


@called_kernel
def kept_shares(chain: Chain, z: np.ndarray, shares: np.ndarray) -> None:
    """`kept_share` for all the parts."""
    entries, ends, limits = chain.structure.entries, chain.structure.part_ends, chain.room.limits[0]
    if len(shares) == len(entries):
        for part in range(len(shares)):
            shares[part] = abs(z[np.uint64(entries[part])])
    else:
        for part in range(len(shares)):
            shares[part] = norm(z, entries, ends[part], ends[part + 1])
    for part in range(len(shares)):
        shares[part] = 1 - limits[part] / shares[part] if shares[part] > limits[part] else 0.0


@called_kernel
def carry(chain: Chain, z: np.ndarray, part: int, sign: float) -> None:
    """Add a part's shear to the free coordinates, or take it away. That preserves volume."""
    structure, shear = chain.structure, chain.tuning.shear
    share = sign * kept_share(chain, z, part) if len(shear) else 0.0
    for k in range(len(shear)):
        for e in range(structure.part_ends[part], structure.part_ends[part + 1]):
            z[structure.free[k]] += shear[k, e] * share * z[structure.entries[e]]
