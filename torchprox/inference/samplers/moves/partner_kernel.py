"""Letting the entries that are on make way for one that is born, and stand in for one that dies.

Where columns are correlated, a birth or a death is refused unless its partners move too. They follow the shear that
keeps their own gradients as they are, under a Hessian in θ that is fixed in warm-up. Its columns are worked out as they
are needed. Only parts of one entry are partners, or have any.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.chain_kernel import MOST_PARTNERS, Chain, carry, copy, kept_share, kept_shares
from torchprox.solvers.linalg.cholesky_kernel import whiten
from torchprox.solvers.native.pointers import called_kernel, first
from torchprox.solvers.tape.arrays import combine
from torchprox.solvers.tape.machine import WORK, run

_STEP = 0.01  # in standard deviations
# The rows of `Partners.small` that follow its two matrices.
_GIVEN, _WHITENED, _SOLVED = 2 * MOST_PARTNERS, 2 * MOST_PARTNERS + 1, 2 * MOST_PARTNERS + 2


@called_kernel
def _clear(x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = 0.0


@called_kernel
def _add_pulls(chain: Chain, z: np.ndarray, weight: float, column: np.ndarray) -> None:
    pulls, shear = run(chain.w, chain.code, chain.entries.pulls, z), chain.tuning.shear
    for e in range(len(column)):
        column[e] += weight * pulls[1 + e]
    for k in range(len(shear)):
        for e in range(len(column)):
            column[e] += weight * shear[k, e] * pulls[1 + len(column) + k]


@called_kernel
def _differentiate(chain: Chain, part: int, column: np.ndarray) -> None:
    """The likelihood's Hessian times this part's θ, along the shear, averaged over the reference points."""
    references, probe, e = chain.tuning.references, chain.room.partners.probe, chain.structure.part_ends[part]
    i, step = chain.structure.entries[e], _STEP / math.sqrt(chain.tuning.precision[e])
    _clear(column)
    for z in references:
        copy(z, probe)
        limit, signed = run(chain.w, chain.code, chain.entries.limits, z)[part], math.copysign(step, z[i])
        _add_pulls(chain, probe, -1 / (signed * len(references)), column)
        probe[i] = math.copysign(max(abs(z[i]), limit), z[i]) + signed
        for k in range(len(chain.tuning.shear)):
            probe[chain.structure.free[k]] += chain.tuning.shear[k, e] * signed
        _add_pulls(chain, probe, 1 / (signed * len(references)), column)
    ends = chain.structure.part_ends
    for other in range(len(ends) - 1):
        if ends[other + 1] - ends[other] > 1:
            _clear(column[ends[other] : ends[other + 1]])


@called_kernel
def _gather(chain: Chain, z: np.ndarray, left_out: int) -> int:
    """List the partners, with their columns and a whitening of their Hessian. None serve if they are too many."""
    room, ends, shares, count = chain.room.partners, chain.structure.part_ends, chain.room.partners.shares, 0
    kept_shares(chain, z, shares)
    for part in range(len(ends) - 1):
        if shares[part] > 0 and ends[part + 1] - ends[part] == 1:
            room.parts[min(count, MOST_PARTNERS)], count = part, count + (part != left_out)
    chain.w[WORK] += len(ends) + count**3 / 3
    if count > MOST_PARTNERS:
        return 0
    if room.slots[-1] + count > len(room.columns) < len(ends) - 1:
        for part in range(len(room.slots)):
            room.slots[part] = 0
    for part in room.parts[:count]:
        if not room.slots[part]:
            _differentiate(chain, part, room.columns[room.slots[-1]])
            room.slots[part] = room.slots[-1] = room.slots[-1] + 1
    for j in range(count):
        a = room.parts[j]
        for k in range(j):
            b = room.parts[k]
            room.small[j, k] = (room.columns[room.slots[a] - 1, ends[b]] + room.columns[room.slots[b] - 1, ends[a]]) / 2
        room.small[j, j] = chain.tuning.precision[ends[a]]
    whiten(room.small, count, room.small[MOST_PARTNERS:])
    for j in range(count):
        if not room.small[j, j] ** 2 > 0.25 * chain.tuning.base_precision[ends[room.parts[j]]]:
            return 0  # the likelihood is far from convex
    return count


@called_kernel
def _solve(small: np.ndarray, count: int) -> None:
    """From the row `_GIVEN`, fill in the two that follow."""
    _clear(small[_SOLVED])
    for j in range(count):
        total = 0.0
        for k in range(j + 1):
            total += small[MOST_PARTNERS + j, k] * small[_GIVEN, k]
        small[_WHITENED, j] = total
        for k in range(j + 1):
            small[_SOLVED, k] += small[MOST_PARTNERS + j, k] * total


@called_kernel
def _take_out(row: np.ndarray, slope: float, pulls: np.ndarray, precision: np.ndarray) -> None:
    for e in range(len(row)):
        pulls[e], precision[e] = pulls[e] - slope * row[e], precision[e] - row[e] * row[e]


@called_kernel
def condition(chain: Chain, z: np.ndarray, pulls: np.ndarray, precision: np.ndarray) -> None:
    """Change each entry's slope and curvature into those that it has when its partners follow."""
    room, ends, entries, base = (
        chain.room.partners,
        chain.structure.part_ends,
        chain.structure.entries,
        chain.tuning.base_precision,
    )
    count, small, row = _gather(chain, z, -1), room.small, room.gathered[MOST_PARTNERS]
    for j in range(count):
        part = room.parts[j]
        copy(room.columns[room.slots[part] - 1], room.gathered[j])
        small[_GIVEN, j] = pulls[ends[part]] + base[ends[part]] * kept_share(chain, z, part) * z[entries[ends[part]]]
    _solve(small, count)
    for j in range(count):
        combine(first(row), first(small[MOST_PARTNERS + j]), first(room.gathered), j + 1, len(row), False)
        _take_out(row, small[_WHITENED, j], pulls, precision)
    for e in range(len(row)):
        precision[e] = max(precision[e], base[e])
    for j in range(count):
        part, variance = room.parts[j], 0.0
        for k in range(j, count):
            variance += small[MOST_PARTNERS + k, j] ** 2
        e = ends[part]
        precision[e] = 1 / variance
        pulls[e] = small[_SOLVED, j] / variance - base[e] * kept_share(chain, z, part) * z[entries[e]]
    chain.w[WORK] += (1 + 0.05 * count) * count * len(row)


@called_kernel
def make_way(chain: Chain, z: np.ndarray, part: int, sign: float) -> None:
    """Move the partners as this part, which is on, is born (1) or dies (−1). That preserves volume."""
    room, ends, entries = chain.room.partners, chain.structure.part_ends, chain.structure.entries
    if not len(chain.tuning.references) or ends[part + 1] - ends[part] > 1:
        return
    count, theta = _gather(chain, z, part), kept_share(chain, z, part) * z[entries[ends[part]]]
    for j in range(count):
        room.small[_GIVEN, j] = sign * theta * room.columns[room.slots[room.parts[j]] - 1, ends[part]]
    _solve(room.small, count)
    for j in range(count):
        other = room.parts[j]
        i = entries[ends[other]]
        moved = kept_share(chain, z, other) * z[i] - room.small[_SOLVED, j]
        carry(chain, z, other, -1.0)
        z[i] = moved + math.copysign(chain.room.limits[0, other], moved)
        carry(chain, z, other, 1.0)
