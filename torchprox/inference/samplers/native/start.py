"""Where a chain of the native sampler starts, and with what step."""

import numpy as np
import torch

from torchprox.inference.density.descent import descend
from torchprox.inference.samplers.moves.chain_kernel import Structure
from torchprox.inference.seeds import generators
from torchprox.inference.tracing.lowering.assembly import Machine

_MOST_FLAT, _STRIDE, _MOST_STRIDES = 0.7, 0.5, 20


def loosened(machine: Machine, structure: Structure, z: np.ndarray) -> np.ndarray:
    """z with each face's λ lowered until θ has many pieces.

    A piece that the data do not need soon dies, but one that they do may wait for ever under a λ that is too large.
    """
    sizes = np.bincount(structure.face_problems)

    def lams(z: np.ndarray) -> np.ndarray:
        return machine("limits", z)[len(structure.part_kinds) :]

    for i in np.unique(structure.shifted) if len(sizes) else ():
        step = _STRIDE * (np.arange(len(z)) == i)
        step *= 1 if lams(z + step).sum() < lams(z).sum() else -1
        is_moved = lams(z + step) < lams(z)
        for _ in range(_MOST_STRIDES):
            is_flat = machine("faces", z)[-len(sizes) :] > _MOST_FLAT * sizes
            if not (is_flat & is_moved).any() or not np.isfinite(machine("gradient", z + step)).all():
                break
            z = z + step
    return z


def descended(machine: Machine, z: np.ndarray, units: torch.Tensor, steps: int) -> np.ndarray:
    def evaluate(z: torch.Tensor, leak: float) -> tuple[torch.Tensor, torch.Tensor]:
        found = torch.from_numpy(machine("leak", z.numpy()))
        return found[0], torch.add(*found[1:].chunk(2), alpha=leak)

    return descend(evaluate, torch.from_numpy(z), units, steps).numpy() if units.any() else z


@np.errstate(all="ignore")
def first_step(machine: Machine, z: np.ndarray, scale: np.ndarray) -> float:
    """The largest power of four at which the gradient's pull on one leapfrog step changes by less than one."""
    here, direction = machine("gradient", z)[1:], generators(1)[0].standard_normal(len(z))
    for step in 4.0 ** -np.arange(30):
        there = machine("gradient", z + step * scale * direction)
        if np.isfinite(there[0]) and step * np.abs((there[1:] - here) * scale).max() < 1:
            break
    return float(step)
