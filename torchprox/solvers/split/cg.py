"""Conjugate gradients for a batch of positive semi-definite systems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]

_BETWEEN_READS = 8


class State(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def length(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def start(x: Tensor, residual: Tensor) -> State:
    return State(x, residual, torch.zeros_like(x), torch.zeros_like(x[..., :1]))


def step(state: State, apply: Linear, precondition: Linear | None = None) -> State:
    """One iteration, which reads nothing to the host and leaves a solved row where it is."""
    search = state.residual if precondition is None else precondition(state.residual)
    energy = dot(state.residual, search)
    direction = torch.addcmul(search, torch.where(state.energy > 0, energy / state.energy, 0.0), state.direction)
    image = apply(direction)
    # Curvature at the level of rounding belongs to the null space, and would give an enormous step.
    curvature = dot(direction, image)
    stride = torch.where(curvature > torch.finfo(image.dtype).eps * dot(direction, direction), energy / curvature, 0.0)
    return State(
        torch.addcmul(state.x, stride, direction), torch.addcmul(state.residual, -stride, image), direction, energy
    )


def solve(apply: Linear, rhs: Tensor, tolerance: Tensor, limit: int, precondition: Linear | None = None) -> Tensor:
    """Each row's best iterate.

    A singular system's iterates wander off once only rounding error is left, so the best is kept
    rather than the last, and a row keeps the first that meets its `tolerance`.
    """
    state = start(torch.zeros_like(rhs), rhs)
    best, least = state.x, length(rhs)
    for _ in range(0, limit, _BETWEEN_READS):
        if not (least > tolerance).any():
            break
        for _ in range(_BETWEEN_READS):
            state = step(state, apply, precondition)
            size = length(state.residual)
            better = (size < least) & (least > tolerance)
            best, least = torch.where(better, state.x, best), torch.where(better, size, least)
    return best
