"""Thresholding singular values and eigenvalues.

Autograd through a decomposition divides by differences of the values, which is NaN when two agree.
The derivative of the whole map needs only divided differences of f(s) = max(s − λ, 0), and those
lie in [0, 1].
"""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.linalg.small_svd import suits_jacobi, tall_svd
from torchprox.solvers.native.blas import serial_blas
from torchprox.solvers.native.custom_op import Derivative, is_eager
from torchprox.solvers.native.first_order import first_order_only
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.threshold import kept, nonzero

_MOST_FOR_NUMPY = (32, 64)  # a matrix's shorter and longer side
_MOST_SERIAL_EIGH = 25  # beyond this OpenBLAS would start threads, which compete with torch's
_MOST_ERROR_GROWTH = 100


def _divided_differences(values: Tensor, shrunk: Tensor, on: Tensor) -> Tensor:
    """(f(sᵢ) − f(sⱼ)) / (sᵢ − sⱼ), which is f′ where both lie on the same side of λ."""
    across = (shrunk[..., :, None] - shrunk[..., None, :]) / nonzero(values[..., :, None] - values[..., None, :])
    return torch.where(on[..., :, None] & on[..., None, :], 1.0, across)


def _lam_gradient(rotated: Tensor, on: Tensor) -> Tensor:
    return -(rotated.diagonal(dim1=-2, dim2=-1) * on).sum(-1)[..., None, None]


class _Spectral(Derivative):
    """Returns the thresholded matrix, then the decomposition that the backward pass needs."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs, *output[1:])


class _SingularValues(_Spectral):
    """For matrices with at least as many rows as columns."""

    @staticmethod
    def forward(x: Tensor, lam: Tensor) -> tuple[Tensor, ...]:
        u, values, vh = tall_svd(x)
        return (u * (values[..., None, :] - lam).clamp(min=0)) @ vh, u, values, vh

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, Tensor]:
        x, lam, u, values, vh = ctx.saved_tensors
        on, shrunk = kept(values, lam[..., 0]), (values - lam[..., 0]).clamp(min=0)
        sums = values[..., :, None] + values[..., None, :]
        skew_gain = torch.where(lam == 0, 1.0, (shrunk[..., :, None] + shrunk[..., None, :]) / nonzero(sums))
        outside_gain = skew_gain.diagonal(dim1=-2, dim2=-1)[..., None, :]
        right = grad @ vh.mT.contiguous()  # BLAS is three times slower on a small transposed factor
        rotated = u.mT @ right
        inside = (
            _divided_differences(values, shrunk, on) * (rotated + rotated.mT) + skew_gain * (rotated - rotated.mT)
        ) / 2
        grad_x = (u @ (inside - rotated * outside_gain) + right * outside_gain) @ vh
        what = "singular-value thresholding"
        return first_order_only(what, grad_x, x, lam), first_order_only(what, _lam_gradient(rotated, on), x, lam)


class _Eigenvalues(_Spectral):
    """For symmetric matrices."""

    @staticmethod
    def forward(x: Tensor, lam: Tensor) -> tuple[Tensor, ...]:
        values, vectors = torch.linalg.eigh(x)
        return (vectors * (values[..., None, :] - lam).clamp(min=0)) @ vectors.mT, values, vectors

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, Tensor]:
        x, lam, values, vectors = ctx.saved_tensors
        on, shrunk = values > lam[..., 0], (values - lam[..., 0]).clamp(min=0)
        rotated = vectors.mT @ grad @ vectors
        grad_x = vectors @ (_divided_differences(values, shrunk, on) * rotated) @ vectors.mT
        what = "eigenvalue thresholding"
        return first_order_only(what, grad_x, x, lam), first_order_only(what, _lam_gradient(rotated, on), x, lam)


def symmetric_part(x: Tensor) -> Tensor:
    return (x + x.mT) / 2


def threshold_singular_values(x: Tensor, lam: Tensor) -> Tensor:
    """U max(S − λ, 0) Vᵀ for x = U S Vᵀ; `lam` broadcasts to (..., 1, 1)."""
    if x.shape[-2] < x.shape[-1]:
        return threshold_singular_values(x.mT, lam).mT
    return _SingularValues.apply(x, lam.expand(*x.shape[:-2], 1, 1))[0]


def threshold_without_gradient(x: Tensor, lam: float) -> Tensor | None:
    """The same for plain small matrices, by NumPy, whose calls cost less; None where the usual way is better."""
    rows, columns = x.shape[-2:]
    if (x.requires_grad and torch.is_grad_enabled()) or x.numel() == 0 or suits_jacobi(x):
        return None
    if min(rows, columns) > _MOST_FOR_NUMPY[0] or max(rows, columns) > _MOST_FOR_NUMPY[1]:
        return None
    given = x.numpy(force=True)
    theta = np.empty(given.shape, given.dtype)
    both = [each.reshape(-1, rows, columns) for each in (given, theta)]
    tall = both if rows >= columns else [each.swapaxes(1, 2) for each in both]
    with serial_blas() if min(rows, columns) > _MOST_SERIAL_EIGH else contextlib.nullcontext():
        served = over_rows(_threshold_tall, len(both[0]), 5 * rows * columns, *tall, lam)
    return torch.from_numpy(theta) if all(served) else None


def _threshold_tall(first: int, stop: int, matrices: np.ndarray, theta: np.ndarray, lam: float) -> bool:
    """False if a matrix is not finite."""
    x, out = matrices[first:stop], theta[first:stop]
    squares = [np.vdot(matrix, matrix) for matrix in x]
    if not all(map(math.isfinite, squares)):
        return False
    x = x.astype(np.float64, copy=False)
    # The eigenvectors of xᵀx take two thirds of an SVD's time, but multiply the rounding error by ‖x‖ / λ.
    if math.sqrt(max(squares)) <= _MOST_ERROR_GROWTH * lam:
        values, vectors = np.linalg.eigh(x.swapaxes(1, 2) @ x)
        factors = 1 - np.sqrt(lam**2 / np.maximum(values[:, None], lam**2))
        np.matmul(x @ (vectors * factors), vectors.swapaxes(1, 2), out=out)
    else:
        u, values, vh = np.linalg.svd(x, full_matrices=False)
        np.matmul(u * np.maximum(values[:, None] - lam, 0), vh, out=out)
    return True


def singular_values(x: Tensor) -> Tensor:
    """Largest first, and without gradients. A traced graph shares this decomposition with the threshold's."""
    if is_eager(x):
        return torch.linalg.svdvals(x)
    return tall_svd(x.detach().mT if x.shape[-2] < x.shape[-1] else x.detach())[1].sort(descending=True).values


def threshold_eigenvalues(x: Tensor, lam: Tensor) -> Tensor:
    """Q max(E − λ, 0) Qᵀ, exactly symmetric, for the symmetric part Q E Qᵀ of x."""
    return symmetric_part(_Eigenvalues.apply(symmetric_part(x), lam.expand(*x.shape[:-2], 1, 1))[0])


def without_infinite_diagonal(x: Tensor) -> Tensor:
    """A −∞ on the diagonal makes its row and column zero in the positive part, as a lone negative entry does."""
    masked = x.diagonal(dim1=-2, dim2=-1) == -torch.inf
    size = nonzero(x.detach().nan_to_num(0.0, 0.0, 0.0).abs().amax((-2, -1), keepdim=True))
    is_cleared = ((masked[..., :, None] | masked[..., None, :]) & x.isfinite()) | masked.diag_embed()
    return torch.where(is_cleared, -size * masked.diag_embed(), x)


def above_rounding(values: Tensor, lam: Tensor) -> Tensor:
    """Which singular values or eigenvalues exceed `lam`, of shape (..., 1), by more than their error."""
    error = values.abs().amax(-1, keepdim=True) * values.shape[-1] * torch.finfo(values.dtype).eps
    return values > lam + error


def positive_eigenvalues(x: Tensor, lam: Tensor) -> Tensor:
    """Which eigenvalues, largest first, `threshold_eigenvalues` leaves positive."""
    return above_rounding(torch.linalg.eigvalsh(symmetric_part(x)).flip(-1), lam[..., 0])


def psd_dimension(positive: Tensor) -> Tensor:
    """The dimension of the symmetric matrices with these positive eigenvalues and the rest zero."""
    rank = positive.sum(-1)
    return rank * positive.shape[-1] - rank * (rank - 1) // 2
