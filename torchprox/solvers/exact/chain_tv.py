"""The prox of λΣ|z_{j+1} − z_j| + t‖z‖₁ as a custom op, with its structural derivative.

With P the average over each run of ties that is not held at zero, and s the signs of the jumps,
θ = P(β − λDᵀs − t·sign θ). So the backward pass is one average. `costs` is λ and t side by side.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.custom_op import Derivative, rowwise_op
from torchprox.solvers.native.host import host_rows, like_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.segments import segment_mean


@rowwise_op("chain_tv", fake=lambda beta, costs: beta.new_empty(beta.shape))
def chain_tv_op(beta: Tensor, costs: Tensor) -> Tensor:
    from torchprox.solvers.exact.chain_tv_kernel import denoise_rows

    rows = host_rows(beta)
    theta = np.empty_like(rows)
    over_rows(denoise_rows, len(rows), rows.shape[1] // 3, rows, host_rows(costs), theta)
    return like_rows(theta, beta)


def _fake_gradients(grad: Tensor, theta: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    return grad.new_empty(grad.shape), costs.new_empty(costs.shape)


@rowwise_op("chain_tv_backward", fake=_fake_gradients)
def chain_tv_backward_op(grad: Tensor, theta: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.exact.chain_tv_kernel import pull_back_rows

    rows, prices = host_rows(grad), host_rows(costs)
    averaged, for_costs = np.empty_like(rows), np.empty_like(prices)
    over_rows(pull_back_rows, len(rows), rows.shape[1] // 3, rows, host_rows(theta), prices, averaged, for_costs)
    return like_rows(averaged, grad), like_rows(for_costs, costs)


class _ChainTV(Derivative):
    of = chain_tv_op

    @staticmethod
    def forward(beta: Tensor, costs: Tensor) -> Tensor:
        return chain_tv_op(beta, costs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        theta, costs = ctx.saved_tensors
        if grad.device.type == "cpu" and not torch.is_grad_enabled():
            return chain_tv_backward_op(grad, theta, costs)
        # The same in torch operations, which stay on the device and can be differentiated again.
        signs, is_free = theta.detach().diff().sign(), costs == 0
        averaged = segment_mean(grad, (signs != 0) | is_free[..., :1]) * ((theta != 0) | is_free[..., 1:])
        for_costs = [(averaged.diff() * signs).sum(-1), (averaged * theta.detach().sign()).sum(-1)]
        return averaged, -torch.stack(for_costs, -1)


def chain_tv(beta: Tensor, lam: Tensor, threshold: Tensor) -> Tensor:
    """θ along the last axis; `lam` and `threshold` broadcast to (..., 1)."""
    shape = (*beta.shape[:-1], 1)
    return _ChainTV.apply(beta, torch.cat([lam.expand(shape), threshold.expand(shape)], -1))
