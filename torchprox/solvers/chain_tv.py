"""The prox of Σ|z_{j+1} − z_j| as a custom op, with its structural derivative.

With P the average over each run of ties and s the signs of the jumps, θ = P(β − λDᵀs). So
∂θ/∂β = P and ∂θ/∂λ = −PDᵀs, and the backward pass is one average.
"""

from typing import Any

import torch
from torch import Tensor

from torchprox.solvers.custom_op import host_rows, rowwise_op
from torchprox.solvers.segments import segment_mean


@rowwise_op("chain_tv", fake=lambda beta, lam: beta.new_empty(beta.shape))
def chain_tv_op(beta: Tensor, lam: Tensor) -> Tensor:
    from torchprox.solvers.chain_tv_kernel import denoise_rows
    from torchprox.solvers.jit import over_rows

    rows = host_rows(beta)
    theta = torch.empty(beta.shape, dtype=beta.dtype, device="cpu")
    over_rows(denoise_rows, len(rows), rows.shape[1], rows, host_rows(lam), theta.numpy().reshape(rows.shape))
    return theta.to(beta.device)


class _ChainTV(torch.autograd.Function):
    """Carries the op's derivative through `torch.func`, which ignores `register_autograd`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(beta: Tensor, lam: Tensor) -> Tensor:
        return chain_tv_op(beta, lam)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        theta, lam = ctx.saved_tensors
        signs = theta.detach().diff().sign()
        averaged = segment_mean(grad, (signs != 0) | (lam == 0))
        if not ctx.needs_input_grad[1]:
            return averaged, None
        return averaged, -(averaged.diff() * signs).sum(-1, keepdim=True)


chain_tv_op.register_autograd(_ChainTV.backward, setup_context=_ChainTV.setup_context)


def chain_tv(beta: Tensor, lam: Tensor) -> Tensor:
    """argmin_z λ Σ|z_{j+1} − z_j| + ½‖z − β‖² along the last axis; `lam` broadcasts to (..., 1)."""
    return _ChainTV.apply(beta, lam.expand(*beta.shape[:-1], 1))
