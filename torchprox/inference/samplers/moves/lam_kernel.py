"""Moving λ while θ stays as it is.

β maps to θ exactly when β − θ is λ times a subgradient. Its component along the set that θ lies on is fixed by θ, so
that must scale with λ. The rest of it is free, and either stays or is stretched too: a stretch keeps every constraint
but disturbs the base, and staying does the opposite. In a dead zone, staying is eased: the few parts that lie near the
threshold keep their quantiles under an exponential tail.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.chain_kernel import Chain, accepts, copy, evaluate, norm, pasted
from torchprox.solvers.native.pointers import called_kernel

_ACCEPTANCE = 0.35
_SAME = 1e-8
_DEPTH = 3.5  # of the tail that is eased, in its own mean lengths


@called_kernel
def _eased(radius: float, old: float, new: float, rate: float) -> tuple[float, float]:
    """The norm of a part that is off after its threshold has moved, and the log of its derivative in the one before."""
    floor = max(min(old, new) - _DEPTH / rate, 0.0)
    if radius <= floor:
        return radius, 0.0
    growth = math.expm1(rate * (floor - new)) / math.expm1(rate * (floor - old))
    moved = floor - math.log1p(growth * math.expm1(rate * (floor - radius))) / rate
    return moved, math.log(growth) + rate * (moved - radius)


@called_kernel
def _follow_parts(chain: Chain, stretch: bool) -> float:
    """Give the trial's parts the θ that they have at z. Returns the log Jacobian, or −∞ if that cannot be done."""
    z, trial, limits = chain.z, chain.room.trial, chain.room.limits
    entries, ends = chain.structure.entries, chain.structure.part_ends
    jacobian, ratio, log_ratio = 0.0, 1.0, 0.0
    for part in range(len(ends) - 1):
        old, new, size = limits[0, part], limits[1, part], ends[part + 1] - ends[part]
        if new == old:
            continue
        radius = norm(z, entries, ends[part], ends[part + 1])
        if not (old > 0 and new > 0):
            return -math.inf
        if radius > old:
            factor = (radius - old + new) / radius
            jacobian += (size - 1) * math.log(factor) if size > 1 else 0.0
        elif stretch:
            factor = new / old
            if factor != ratio:
                ratio, log_ratio = factor, math.log(factor)
            jacobian += size * log_ratio
        else:
            moved, log_slope = _eased(radius, old, new, chain.tuning.tails[part])
            if moved == radius:
                continue
            factor = moved / radius
            jacobian += log_slope + ((size - 1) * math.log(factor) if size > 1 else 0.0)
        for e in range(ends[part], ends[part + 1]):
            trial[entries[e]] *= factor
    return jacobian


@called_kernel
def _follow_faces(chain: Chain, stretch: bool) -> float:
    structure, trial, limits, faces = chain.structure, chain.room.trial, chain.room.limits, chain.room.faces[0]
    count, parts, jacobian = len(structure.face_entries), len(structure.part_kinds), 0.0
    for e in range(count):
        i, problem = structure.face_entries[e], parts + structure.face_problems[e]
        moved = chain.z[i] - faces[1 + e] if stretch else faces[1 + count + e]
        trial[i] += (limits[1, problem] / limits[0, problem] - 1) * moved
    for problem in range(parts, limits.shape[1] if stretch else parts):
        jacobian += faces[1 + 2 * count + problem - parts] * math.log(limits[1, problem] / limits[0, problem])
    return jacobian


@called_kernel
def _keeps_faces(chain: Chain) -> bool:
    """Whether θ is as it was, without which the move would not be its own way back."""
    faces, entries, size = chain.room.faces, chain.structure.face_entries, 0.0
    for i in entries:
        size = max(size, abs(chain.z[i]), abs(chain.room.trial[i]))
    same = True
    for k in range(1, 1 + len(entries)):
        same &= abs(faces[1, k] - faces[0, k]) <= _SAME * size
    for k in range(1 + 2 * len(entries), faces.shape[1]):
        same &= faces[1, k] == faces[0, k]
    return same


@called_kernel
def _shift(rng: np.random.Generator, chain: Chain, number: int, stretch: bool) -> bool:
    room, structure = chain.room, chain.structure
    copy(chain.z, room.trial)
    step = chain.tuning.strides[number, int(stretch)] * rng.standard_normal()
    for k in range(structure.shift_ends[number], structure.shift_ends[number + 1]):
        room.trial[structure.shifted[k]] += step
    evaluate(chain, chain.entries.limits, room.trial, room.limits[1])
    jacobian = _follow_parts(chain, stretch) + _follow_faces(chain, stretch)
    if not jacobian > -math.inf:
        return False
    evaluate(chain, chain.entries.faces, room.trial, room.faces[1])
    if not (accepts(rng, jacobian + room.faces[0, 0] - room.faces[1, 0]) and _keeps_faces(chain)):
        return False
    copy(room.trial, chain.z)
    copy(room.limits[1], room.limits[0])
    copy(room.faces[1], room.faces[0])
    return True


@pasted
def shift_lams(rng: np.random.Generator, chain: Chain, repeats: int, gain: float) -> None:
    """Each move on λ in both forms. `gain` is the rate at which they are tuned, and `limits` must be z's."""
    strides = chain.tuning.strides
    if len(strides):
        evaluate(chain, chain.entries.faces, chain.z, chain.room.faces[0])
    for _ in range(repeats):
        for number in range(len(strides)):
            for form in range(2):
                accepted = _shift(rng, chain, number, form == 1)
                strides[number, form] *= math.exp(gain * (accepted - _ACCEPTANCE))
