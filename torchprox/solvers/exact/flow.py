"""The flow prox as custom ops, with its structural derivative.

With P the projector onto the flows that are zero and balanced where θ is, and s the signs of θ and
Cθ, θ = P(β − [I Cᵀ](s · costs)). It is linear in β and the costs, so derivatives of any order are
projections. `costs` and `signs` have an entry for each edge followed by one for each node.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native import handles
from torchprox.solvers.native.custom_op import Derivative, rowwise_op
from torchprox.solvers.native.host import host_doubles, host_rows, like_rows, report_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.topology import node_sums

_WORK_PER_EDGE = 10


def _fake_flow(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    return beta.new_empty(beta.shape), costs.new_empty(costs.shape, dtype=torch.int8)


@rowwise_op("flow", fake=_fake_flow)
def flow_op(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.exact.flow_kernel import solve_rows

    topology, rows, prices = handles.lookup(key), host_doubles(beta), host_doubles(costs)
    count, edges = rows.shape
    potentials = topology.warm_starts.take(count)
    if potentials is None:
        potentials = np.zeros((count, topology.num_nodes))
    theta, signs, steps = np.empty(rows.shape), np.empty(prices.shape, np.int8), np.empty(count, np.int64)
    arguments = (topology.network, rows, prices, potentials, theta, signs, steps)
    over_rows(solve_rows, count, edges * _WORK_PER_EDGE, *arguments)
    topology.warm_starts.keep(count, potentials)
    report_rows(steps < 0, "Newton's method for the flow prox did not converge")
    return like_rows(theta, beta), like_rows(signs, costs, torch.int8)


@rowwise_op("flow_project", fake=lambda x, costs, signs, key: x.new_empty(x.shape))
def flow_project_op(x: Tensor, costs: Tensor, signs: Tensor, key: str) -> Tensor:
    from torchprox.solvers.exact.flow_kernel import project_rows

    rows, network = host_doubles(x).copy(), handles.lookup(key).network
    over_rows(project_rows, len(rows), rows.shape[1] * 2, network, host_doubles(costs), host_rows(signs), rows)
    return like_rows(rows, x)


class _Project(Derivative):
    of = flow_project_op

    @staticmethod
    def forward(x: Tensor, costs: Tensor, signs: Tensor, key: str) -> Tensor:
        return flow_project_op(x, costs, signs, key)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, costs, signs, ctx.key = inputs
        ctx.save_for_backward(costs, signs)
        ctx.topology = handles.hold(ctx.key)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _Project.apply(grad, *ctx.saved_tensors, ctx.key), None, None, None


class _Flow(Derivative):
    of = flow_op

    @staticmethod
    def forward(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
        return flow_op(beta, costs, edges, key)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _, costs, edges, ctx.key = inputs
        ctx.save_for_backward(costs, output[1], edges)
        ctx.topology = handles.hold(ctx.key)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        costs, signs, edges = ctx.saved_tensors
        projected = _Project.apply(grad, costs.detach(), signs, ctx.key)
        if not ctx.needs_input_grad[1]:
            return projected, None, None, None
        outflow = node_sums(projected, -projected, edges, costs.shape[-1] - len(edges))
        return projected, -signs * torch.cat([projected, outflow], -1), None, None


def flow_prox(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    """θ and its signs, on the `Topology` named `key`; `costs` broadcasts against the batch."""
    handles.hold(key)
    return _Flow.apply(beta, costs.expand(*beta.shape[:-1], -1), edges, key)
