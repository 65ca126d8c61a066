"""Conjugate gradients for a batch of positive semi-definite systems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


class State(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def start(x: Tensor, residual: Tensor) -> State:
    return State(x, residual, torch.zeros_like(x), torch.zeros_like(x[..., :1]))


def step(state: State, apply: Linear, precondition: Linear | None = None) -> State:
    """One iteration, which reads nothing to the host and leaves a solved row where it is."""
    search = state.residual if precondition is None else precondition(state.residual)
    energy = dot(state.residual, search)
    direction = torch.addcmul(search, _ratio(energy, state.energy), state.direction)
    image = apply(direction)
    length = _ratio(energy, dot(direction, image))
    return State(
        torch.addcmul(state.x, length, direction), torch.addcmul(state.residual, -length, image), direction, energy
    )


def solve(
    apply: Linear, rhs: Tensor, tolerance: Tensor, limit: int, precondition: Linear | None = None
) -> tuple[Tensor, Tensor]:
    """Each row's best iterate and the length of its residual.

    A singular system's iterates wander off once only rounding error is left, so the best is kept
    rather than the last, and a row keeps the first that meets its `tolerance`.
    """
    state = start(torch.zeros_like(rhs), rhs)
    best, least = state.x, dot(rhs, rhs).sqrt()
    between_reads = 10 if precondition is None else 2
    for _ in range(0, limit, between_reads):
        for _ in range(between_reads):
            state = step(state, apply, precondition)
            size = dot(state.residual, state.residual).sqrt()
            better = (size < least) & (least > tolerance)
            best, least = torch.where(better, state.x, best), torch.where(better, size, least)
        if not (least > tolerance).any():
            break
    return best, least


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0.0)
