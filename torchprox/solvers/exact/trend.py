"""The prox of λ‖Dz‖₁ for differences of any order, as custom ops with the structural derivative.

With P the projector onto the sequences that have θ's knots and s the signs there, θ = P(β − λDᵀs).
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.custom_op import Derivative, rowwise_op
from torchprox.solvers.native.host import host_doubles, host_rows, like_rows, report_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.warm_starts import WarmStarts

_WORK_PER_ENTRY = 100
_warm_starts = WarmStarts()


def stencil(differences: int) -> tuple[float, ...]:
    """The coefficients of a difference taken this many times."""
    return tuple((-1.0) ** (differences - k) * math.comb(differences, k) for k in range(differences + 1))


def _fake(beta: Tensor, lam: Tensor, differences: int) -> tuple[Tensor, Tensor]:
    return beta.new_empty(beta.shape), beta.new_empty(
        (*beta.shape[:-1], beta.shape[-1] - differences), dtype=torch.int8
    )


@rowwise_op("trend", fake=_fake)
def trend_op(beta: Tensor, lam: Tensor, differences: int) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.exact.trend_kernel import solve_rows

    rows, lams = host_doubles(beta), host_doubles(lam)
    start = _warm_starts.take((rows.shape, differences))
    signs = np.sign(np.diff(rows, differences)).astype(np.int8) if start is None else start
    theta, solved = np.empty(rows.shape), np.empty(len(rows), np.bool_)
    arguments = (np.array(stencil(differences)), rows, lams, theta, signs, solved)
    over_rows(solve_rows, len(rows), rows.shape[1] * _WORK_PER_ENTRY, *arguments)
    _warm_starts.keep((rows.shape, differences), signs.copy())
    theta[~solved] = np.nan
    report_rows(~solved, "The search for the trend filter's knots did not converge")
    return like_rows(theta, beta), like_rows(signs, beta, torch.int8)


@rowwise_op("trend_project", fake=lambda x, knots: x.new_empty(x.shape))
def trend_project_op(x: Tensor, knots: Tensor) -> Tensor:
    from torchprox.solvers.exact.trend_kernel import project_rows

    rows, coefficients = host_doubles(x).copy(), np.array(stencil(x.shape[-1] - knots.shape[-1]))
    over_rows(project_rows, len(rows), rows.shape[1] * 5, coefficients, host_rows(knots).view(np.int8), rows)
    return like_rows(rows, x)


class _Project(Derivative):
    of = trend_project_op

    @staticmethod
    def forward(x: Tensor, knots: Tensor) -> Tensor:
        return trend_project_op(x, knots)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Project.apply(grad, *ctx.saved_tensors), None


class _Trend(Derivative):
    of = trend_op

    @staticmethod
    def forward(beta: Tensor, lam: Tensor, differences: int) -> tuple[Tensor, Tensor]:
        return trend_op(beta, lam, differences)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _, lam, ctx.differences = inputs
        ctx.save_for_backward(lam, output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor, Tensor, None]:
        lam, signs = ctx.saved_tensors
        projected = _Project.apply(grad, (signs != 0) | (lam == 0))
        return projected, -(projected.diff(ctx.differences) * signs).sum(-1, keepdim=True), None


def trend(beta: Tensor, lam: Tensor, differences: int) -> tuple[Tensor, Tensor]:
    """θ and the signs of its differences, for sequences longer than `differences`."""
    return _Trend.apply(beta, lam.expand(*beta.shape[:-1], 1), differences)


def polynomial_fit(x: Tensor, degree: int) -> Tensor:
    """The nearest polynomial along the last axis, for sequences longer than `degree` + 1."""
    return _Project.apply(x, torch.zeros_like(x[..., degree + 1 :], dtype=torch.bool))
