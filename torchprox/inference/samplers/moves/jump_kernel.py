"""Births, deaths and swaps of parts, proposed where the likelihood's gradient in θ points (Zanella, 2020).

With the gradient and a learned curvature, the potential in one part's θ is roughly a parabola. That gives the odds of
the part's being on, by which it is chosen, and a Gaussian from which a newborn θ is drawn. A part that dies gets a
new β inside its dead zone. A row of `pulls` starts with the potential and its gradient in each entry's θ, and ends with
the curvatures. Both are along the shear, and with the entry's partners following.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.chain_kernel import (
    Chain,
    accepts,
    carry,
    copy,
    evaluate,
    kept_share,
    kept_shares,
    norm,
    pasted,
)
from torchprox.inference.samplers.moves.flat_kernel import off_scale, widening
from torchprox.inference.samplers.moves.partner_kernel import condition, make_way
from torchprox.solvers.native.pointers import called_kernel, summing_kernel
from torchprox.solvers.tape import functions
from torchprox.solvers.tape.machine import WORK

_SHARE_BLIND = 0.2  # the weight, over all parts, of choosing one at random


@summing_kernel
def _total(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total


@called_kernel
def _pull(chain: Chain, z: np.ndarray, pulls: np.ndarray) -> None:
    shear, last = chain.tuning.shear, len(pulls) - len(chain.structure.entries)
    evaluate(chain, chain.entries.pulls, z, pulls[:last])
    for k in range(len(shear)):
        slope = pulls[1 + shear.shape[1] + k]
        for e in range(shear.shape[1]):
            pulls[1 + e] += shear[k, e] * slope
    copy(chain.tuning.precision, pulls[last:])
    if len(chain.tuning.references):
        condition(chain, z, pulls[1:], pulls[last:])


@called_kernel
def _precision(chain: Chain, pulls: np.ndarray, e: int) -> float:
    return pulls[len(pulls) - len(chain.structure.entries) + e]


@called_kernel
def _log_odds(chain: Chain, z: np.ndarray, pulls: np.ndarray, odds: np.ndarray, shares: np.ndarray) -> None:
    """Fill in the rough log odds that each part is on, and its `kept_share`."""
    entries, ends, handicaps = chain.structure.entries, chain.structure.part_ends, chain.room.handicaps
    slopes, precision, gains = pulls[1:], pulls[len(pulls) - len(entries) :], chain.room.saved
    kept_shares(chain, z, shares)
    for e in range(len(entries)):
        gains[e] = slopes[e] ** 2 / precision[e]
    for part in range(len(odds)):
        if shares[part] > 0:
            for e in range(ends[part], ends[part + 1]):
                gains[e] = (slopes[e] - precision[e] * shares[part] * z[entries[e]]) ** 2 / precision[e]
    usual = chain.tuning.precision
    for e in range(len(entries) if len(chain.tuning.references) else 0):
        gains[e] += functions.log(usual[e] / precision[e])
    for part in range(len(odds) if len(odds) < len(entries) else 0):
        gains[part] = _total(gains[ends[part] : ends[part + 1]])
    for part in range(len(odds)):
        odds[part] = 0.5 * gains[part] - handicaps[part]
    chain.w[WORK] += 4 * len(entries)


@called_kernel
def _flip_weights(chain: Chain, z: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> float:
    """Fill in about how likely each part is to accept being switched, and return the total."""
    shares, blind = chain.room.shares, _SHARE_BLIND / len(weights)
    _log_odds(chain, z, pulls, weights, shares)
    for part in range(len(weights)):
        favour = -weights[part] if shares[part] > 0 else weights[part]
        weights[part] = functions.exp(favour if favour < 0 else 0.0) + blind
    return _total(weights)


@called_kernel
def _chosen(rng: np.random.Generator, weights: np.ndarray, total: float) -> int:
    left = rng.random() * total
    for part in range(len(weights)):
        left -= weights[part]
        if left < 0:
            return part
    return len(weights) - 1


@called_kernel
def _short_length(chain: Chain, part: int) -> float:
    """The scale of a group's θ when it is only just on."""
    first, stop, total = chain.structure.part_ends[part], chain.structure.part_ends[part + 1], 0.0
    for e in range(first, stop):
        total += chain.tuning.precision[e]
    return (stop - first) ** 0.75 / math.sqrt(total)


@called_kernel
def _birth_density(chain: Chain, z: np.ndarray, part: int, pulls: np.ndarray, stiffness: float) -> float:
    """The log density of proposing the β that this part has in z, from a point where it is off.

    Like `_death_density`, it leaves out a factor of 1/√(2π) for each entry.
    """
    entries, first, stop = chain.structure.entries, chain.structure.part_ends[part], chain.structure.part_ends[part + 1]
    share, size, total = kept_share(chain, z, part), stop - first, 0.0
    for e in range(first, stop):
        precision = stiffness * _precision(chain, pulls, e)
        miss, width = share * z[entries[e]] + pulls[1 + e] / precision, widening(size) / math.sqrt(precision)
        total -= math.log(width) + 0.5 * (miss / width) ** 2
    if size == 1:
        return total
    length, scale = share * norm(z, entries, first, stop), _short_length(chain, part)
    short = math.lgamma(size / 2) + (size - 1) / 2 * math.log(2) - 0.5 * math.log(math.pi) - math.log(scale)
    short -= 0.5 * (length / scale) ** 2 + (size - 1) * math.log(length)
    return np.logaddexp(total, short) - math.log(2) + (size - 1) * math.log(share)  # the last is β ↦ θ's Jacobian


@called_kernel
def _death_density(chain: Chain, z: np.ndarray, part: int) -> float:
    ends, total = chain.structure.part_ends, 0.0
    for e in range(ends[part], ends[part + 1]):
        scale = off_scale(chain.tuning.width[e], chain.room.limits[0, part], ends[part + 1] - ends[part])
        total -= math.log(scale) + 0.5 * (z[chain.structure.entries[e]] / scale) ** 2
    return total


@called_kernel
def _give_birth(rng: np.random.Generator, chain: Chain, part: int, pulls: np.ndarray, stiffness: float) -> None:
    """A whole shell of β maps close to θ = 0, so half of a group's births are short, in any direction."""
    entries, first, stop = chain.structure.entries, chain.structure.part_ends[part], chain.structure.part_ends[part + 1]
    trial, is_short = chain.room.trial, stop - first > 1 and rng.random() < 0.5
    for e in range(first, stop):
        precision, noise = stiffness * _precision(chain, pulls, e), rng.standard_normal()
        aimed = widening(stop - first) * noise / math.sqrt(precision) - pulls[1 + e] / precision
        trial[entries[e]] = noise if is_short else aimed
    radius = norm(trial, entries, first, stop)
    length = abs(rng.standard_normal()) * _short_length(chain, part) if is_short else radius
    for e in range(first, stop):
        trial[entries[e]] *= (length + chain.room.limits[0, part]) / radius
    carry(chain, trial, part, 1.0)
    make_way(chain, trial, part, 1.0)


@called_kernel
def _kill(rng: np.random.Generator, chain: Chain, part: int) -> bool:
    """False if the new β misses the dead zone."""
    ends, threshold = chain.structure.part_ends, chain.room.limits[0, part]
    make_way(chain, chain.room.trial, part, -1.0)
    carry(chain, chain.room.trial, part, -1.0)
    for e in range(ends[part], ends[part + 1]):
        scale = off_scale(chain.tuning.width[e], threshold, ends[part + 1] - ends[part])
        chain.room.trial[chain.structure.entries[e]] = scale * rng.standard_normal()
    return threshold > 0 and kept_share(chain, chain.room.trial, part) == 0


@called_kernel
def _flip(rng: np.random.Generator, chain: Chain, total: float, gain: float) -> float:
    """One birth or death. Takes and returns the total of z's weights."""
    z, trial, pulls, weights = chain.z, chain.room.trial, chain.room.pulls, chain.room.weights
    part = _chosen(rng, weights[0], total)
    is_birth = kept_share(chain, z, part) == 0
    copy(z, trial)
    if is_birth:
        _give_birth(rng, chain, part, pulls[0], 1.0)
    elif not _kill(rng, chain, part):
        return total
    _pull(chain, trial, pulls[1])
    new_total = _flip_weights(chain, trial, pulls[1], weights[1])
    on, off, off_pulls, way = (trial, z, pulls[0], 1) if is_birth else (z, trial, pulls[1], -1)
    proposals = _death_density(chain, off, part) - _birth_density(chain, on, part, off_pulls, 1.0)
    ratio, choice = pulls[0, 0] - pulls[1, 0] + way * proposals, math.log(weights[1, part] / weights[0, part])
    if gain and abs(ratio) < 5:  # the weights are right when they cancel the ratio
        chain.tuning.offsets[chain.structure.part_kinds[part]] -= 0.2 * gain * way * min(max(ratio + choice, -1.0), 1.0)
    if not accepts(rng, ratio + choice + math.log(total / new_total)):
        return total
    copy(trial, z)
    copy(pulls[1], pulls[0])
    copy(weights[1], weights[0])
    return new_total


@called_kernel
def _stiffness(chain: Chain, z: np.ndarray, part: int, on_pulls: np.ndarray, off_pulls: np.ndarray) -> float:
    """How much stiffer than usual the potential was while this part went from off to its value in z."""
    seen, usual, share = 0.0, 0.0, kept_share(chain, z, part)
    for e in range(chain.structure.part_ends[part], chain.structure.part_ends[part + 1]):
        theta = share * z[chain.structure.entries[e]]
        seen += theta * (on_pulls[1 + e] - off_pulls[1 + e] + theta * chain.tuning.base_precision[e])
        usual += theta * theta * _precision(chain, off_pulls, e)
    return min(max(seen / usual, 0.1), 10.0)


@called_kernel
def _others(odds: np.ndarray, shares: np.ndarray, left_out: int, weights: np.ndarray) -> tuple[float, float]:
    """Fill in weights for the parts that are off, but for one. Returns their total and their log unit."""
    best = -math.inf
    for part in range(len(odds)):
        weights[part] = odds[part] if shares[part] == 0 and part != left_out else -math.inf
        best = max(best, weights[part])
    for part in range(len(odds)):
        weights[part] = functions.exp(weights[part] - best)
    return _total(weights), best


@called_kernel
def _swap(rng: np.random.Generator, chain: Chain) -> None:
    """A death, then a birth of whichever part the gradient then points to. The way back passes the same point."""
    z, trial, pulls, shares = chain.z, chain.room.trial, chain.room.pulls, chain.room.shares
    odds, weights = chain.room.weights[0], chain.room.weights[1]
    kept_shares(chain, z, shares)
    for part in range(len(odds)):
        weights[part] = shares[part] > 0
    count = _total(weights)
    dying = _chosen(rng, weights, count)
    copy(z, trial)
    if not (0 < count < len(odds) and _kill(rng, chain, dying)):
        return
    _pull(chain, trial, pulls[2])
    _log_odds(chain, trial, pulls[2], odds, shares)
    total, unit = _others(odds, shares, dying, weights)
    if not total < math.inf:
        return
    born = _chosen(rng, weights, total)
    back_total, back_unit = _others(odds, shares, born, weights)
    ratio = odds[dying] - odds[born] + math.log(total / back_total) + unit - back_unit
    stiffness = _stiffness(chain, z, dying, pulls[0], pulls[2])
    _give_birth(rng, chain, born, pulls[2], stiffness)
    _pull(chain, trial, pulls[1])
    ratio += _death_density(chain, z, born) - _birth_density(chain, trial, born, pulls[2], stiffness)
    stiffness = _stiffness(chain, trial, born, pulls[1], pulls[2])
    ratio -= _death_density(chain, trial, dying) - _birth_density(chain, z, dying, pulls[2], stiffness)
    if accepts(rng, ratio + pulls[0, 0] - pulls[1, 0]):
        copy(trial, z)
        copy(pulls[1], pulls[0])


@pasted
def jump(rng: np.random.Generator, chain: Chain, flips: int, swaps: int, gain: float) -> None:
    """So many births or deaths, and then swaps. `limits` must be z's."""
    ends, tuning, room = chain.structure.part_ends, chain.tuning, chain.room
    for part in range(len(ends) - 1):
        narrowing, size = 1.0, ends[part + 1] - ends[part]
        for e in range(ends[part], ends[part + 1]):
            narrowing *= tuning.precision[e] * off_scale(tuning.width[e], room.limits[0, part], size) ** 2
        offset = tuning.offsets[chain.structure.part_kinds[part]]
        room.handicaps[part] = 0.5 * functions.log(min(max(narrowing, 1e-300), 1e300)) + offset
    _pull(chain, chain.z, room.pulls[0])
    total = _flip_weights(chain, chain.z, room.pulls[0], room.weights[0])
    for _ in range(flips):
        total = _flip(rng, chain, total, gain)
    for _ in range(swaps):
        _swap(rng, chain)
