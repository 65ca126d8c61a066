"""A user's own function as a custom op, differentiated by simultaneous perturbation (Spall, 1992).

    Jᵀg ≈ (1/m) Σₖ Δₖ ⟨g, prox(β + εΔₖ) − prox(β)⟩ / ε

The signs Δₖ are the same in every call. The estimate is then a fixed function of β, so leapfrog steps
stay reversible and keep volume, and a sampler that accepts by the true density stays exact.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers import handles
from torchprox.solvers.custom_op import Derivative, rowwise_op
from torchprox.solvers.first_order import first_order_only
from torchprox.solvers.host import host_doubles, like_rows, report_rows
from torchprox.solvers.threshold import nonzero


def directions(size: int, count: int) -> np.ndarray:
    """At most `count` rows of ±1, from a Hadamard matrix; all of its rows give ΔᵀΔ = mI exactly."""
    order = 1 << (size - 1).bit_length()
    generator = np.random.default_rng(0)
    rows, columns = generator.permutation(order)[:count], generator.permutation(order)[:size]
    return np.where(np.bitwise_count(rows[:, None] & columns) % 2, -1.0, 1.0) * generator.choice([-1.0, 1.0], size)


def _evaluate(owner: Any, beta: np.ndarray, lam: float, shape: list[int]) -> np.ndarray:
    with torch.inference_mode(False):  # the function may use autograd for its own ends
        theta = owner.function(torch.tensor(beta).reshape(shape), float(lam))
    theta = np.array(theta.detach().cpu() if isinstance(theta, Tensor) else theta)
    if theta.shape != tuple(shape):
        raise ValueError(f"function must return the shape of beta, {tuple(shape)}, but returned {theta.shape}")
    if theta.dtype.kind == "f" and theta.dtype.itemsize < 8 and owner.step < 1e-4:
        raise TypeError(
            f"function returned {theta.dtype}, too coarse for step={owner.step:g}; use float64 or step=1e-3"
        )
    return theta.astype(np.float64).ravel()


@rowwise_op("black_box", fake=lambda beta, lam, shape, key: beta.new_empty(beta.shape))
def black_box_op(beta: Tensor, lam: Tensor, shape: list[int], key: str) -> Tensor:
    owner, rows = handles.lookup(key), host_doubles(beta)
    theta = np.empty(rows.shape)
    for row, (point, (own_lam,)) in enumerate(zip(rows, host_doubles(lam), strict=True)):
        theta[row] = _evaluate(owner, point, own_lam, shape)
    failed = ~np.isfinite(theta).all(1)
    theta[failed] = np.nan
    report_rows(failed, "The black box returned values that are not finite")
    return like_rows(theta, beta)


def _fake_gradient(grad: Tensor, *rest: Any) -> Tensor:
    return grad.new_empty((*grad.shape[:-1], grad.shape[-1] + 1))


@rowwise_op("black_box_gradient", fake=_fake_gradient)
def gradient_op(grad: Tensor, beta: Tensor, lam: Tensor, steps: Tensor, shape: list[int], key: str) -> Tensor:
    """The gradients of β and λ side by side; `steps` has the size of the perturbation of each."""
    owner, points, lams, sizes, grads = handles.lookup(key), *map(host_doubles, (beta, lam, steps, grad))
    signs = directions(points.shape[1], owner.perturbations)
    result = np.zeros((len(points), points.shape[1] + 1))
    for row in np.flatnonzero(grads.any(1)):
        point, (own_lam,), (step, lam_step) = points[row], lams[row], sizes[row] * owner.step
        theta = _evaluate(owner, point, own_lam, shape)
        if np.isfinite(theta).all():
            changes = np.stack([_evaluate(owner, point + step * sign, own_lam, shape) - theta for sign in signs])
            result[row, :-1] = changes @ grads[row] @ signs / (step * len(signs))
            result[row, -1] = (_evaluate(owner, point, own_lam + lam_step, shape) - theta) @ grads[row] / lam_step
    return like_rows(result, grad)


class _BlackBox(Derivative):
    @staticmethod
    def forward(beta: Tensor, lam: Tensor, event_dim: int, key: str) -> Tensor:
        shape = list(beta.shape[-event_dim:])
        return black_box_op(beta.flatten(-event_dim), lam, shape, key).reshape(beta.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        beta, lam, ctx.event_dim, ctx.key = inputs
        ctx.save_for_backward(beta, lam)
        ctx.owner = handles.hold(ctx.key)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        beta, lam = ctx.saved_tensors
        flat, fixed = beta.detach().flatten(-ctx.event_dim), lam.detach()
        size = nonzero(flat.abs().amax(-1, keepdim=True))
        steps, shape = torch.cat([size, torch.where(fixed > 0, fixed, size)], -1), list(beta.shape[-ctx.event_dim :])
        both = gradient_op(grad.detach().flatten(-ctx.event_dim), flat, fixed, steps, shape, ctx.key)
        both = first_order_only("a black box", both, beta, lam, grad)
        return both[..., :-1].reshape(beta.shape), both[..., -1:], None, None


def black_box(beta: Tensor, lam: Tensor, event_dim: int, key: str) -> Tensor:
    """Apply the `function` of the object named `key` to each problem; `lam` broadcasts to (..., 1)."""
    handles.hold(key)
    return _BlackBox.apply(beta, lam.expand(*beta.shape[:-event_dim], 1), event_dim, key)
