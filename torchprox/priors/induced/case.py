"""What each tractable case provides.

Every tensor is in double precision. `lam` has one number a problem, and broadcasts against θ's batch.
"""

from typing import Protocol

from torch import Tensor


class Case(Protocol):
    def log_weight(self, theta: Tensor, lam: Tensor, rounding: float) -> Tensor:
        """The log probability of the piece that θ is on; `rounding` is θ's relative precision."""

    def log_prob(self, theta: Tensor, lam: Tensor, rounding: float) -> Tensor:
        """The log of that probability times the density within the piece."""

    def dimension_distribution(self, lam: Tensor) -> Tensor:
        """The probability of each dimension from 0 to p, along the last axis."""


def sum_of_switches(on: Tensor, sizes: list[int]) -> Tensor:
    """The distribution of Σ sizeⱼ·Bⱼ, for independent Bⱼ ~ Bernoulli(onⱼ) along the last axis."""
    probabilities = on.new_zeros(*on.shape[:-1], sum(sizes) + 1)
    probabilities[..., 0], reach = 1, 1
    for chance, size in zip(on.unbind(-1), sizes, strict=True):
        moved = probabilities[..., :reach] * chance[..., None]
        probabilities[..., :reach] -= moved
        probabilities[..., size : size + reach] += moved
        reach += size
    return probabilities
