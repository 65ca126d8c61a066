"""Piecewise polynomial sequences."""

import torch
from torch import Tensor

from torchprox.operators.inputs import checked_lam
from torchprox.operators.iterative import MAX_ITERATIONS, Iterative
from torchprox.operators.structured.generalized_lasso import subgradient
from torchprox.solvers.exact.trend import polynomial_fit, stencil, trend
from torchprox.solvers.segments import consecutive_pairs
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Term, absolute


class TrendFilter(Iterative):
    """Makes a sequence piecewise polynomial, with few knots.

        g(z) = Σ|Δᵏ⁺¹z|ⱼ,    k = order

    `support` marks the n − order − 1 differences that are not zero, which are the knots, and
    `dimension` is their number plus order + 1.

    Args:
        order: The degree of the pieces: 0 for constant, 1 for linear, 2 for quadratic.
        solver: `"auto"`, `"exact"` (an active-set method with banded QR), `"admm"` or `"cvxpylayers"`.
        max_iterations: The limit for the last two.
    """

    is_homogeneous = is_polyhedral = True
    _always_prefers_exact = True

    def __init__(self, order: int, *, solver: str = "auto", max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__(solver, max_iterations)
        if not isinstance(order, int) or order < 0:
            raise ValueError(f"order must be a non-negative integer, but got {order!r}")
        self.order, self._stencil = order, stencil(order + 1)

    def fused_pairs(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor] | None:
        return None if self.order else (consecutive_pairs(beta), checked_lam(lam, beta)[..., None])

    def penalized_differences(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[int, Tensor]:
        return self.order + 1, checked_lam(lam, beta)

    def _matrix(self, like: Tensor) -> LinearMap:
        return LinearMap.band(self._stencil, like.shape[-1], like)

    def _has_differences(self, z: Tensor) -> bool:
        return z.shape[-1] > self.order + 1

    def _exact(self, beta: Tensor, lam: Tensor) -> Tensor:
        return trend(beta, lam, self.order + 1)[0] if self._has_differences(beta) else beta + 0 * lam

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return [absolute(self._matrix(beta), lam)]

    def _penalty(self, z: Tensor) -> Tensor:
        return self._matrix(z).apply(z).abs().sum(-1)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        if not self._has_differences(beta):
            return torch.zeros_like(beta[..., :0], dtype=torch.bool)
        if self._uses_exact(beta):
            return (trend(beta, lam, self.order + 1)[1] != 0) | (lam == 0)
        return self._free_rows(beta, lam)

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return self._matrix(theta).apply(theta).abs() > tolerance * 2**self.order

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._support(beta, lam).sum(-1) + min(self.order + 1, beta.shape[-1])

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta + lam * subgradient(self._matrix(theta), theta)

    def _limit(self, beta: Tensor) -> Tensor:
        return polynomial_fit(beta, self.order) if self._has_differences(beta) else beta

    def extra_repr(self) -> str:
        return f"order={self.order}, {super().extra_repr()}"
