"""The prox of Σ cₑ|zᵢ − zⱼ| as a custom op, with its structural derivative.

With P the average over each fused group and s the signs along the edges, θ = P(β − C(s · c)), so the
backward pass is one average, in plain torch operations.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native import handles
from torchprox.solvers.native.custom_op import Derivative, rowwise_op
from torchprox.solvers.native.host import host_doubles, like_rows, report_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.segments import group_mean
from torchprox.solvers.topology import edge_differences

_WORK_PER_EDGE = 10
_MOST_REMEMBERED = 4_000_000


def _fake(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    return beta.new_empty(beta.shape), beta.new_empty(beta.shape, dtype=torch.int64)


@rowwise_op("graph_tv", fake=_fake)
def graph_tv_op(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.exact.graph_tv_kernel import solve_rows, state_sizes

    topology, rows, prices = handles.lookup(key), host_doubles(beta), host_doubles(costs)
    theta, labels = np.empty(rows.shape), np.empty(rows.shape, np.int64)
    # A batch too large to remember is solved from cold.
    sizes = state_sizes(topology.num_nodes, prices.shape[1])
    kept = len(rows) if len(rows) == 1 or len(rows) * sum(sizes) <= _MOST_REMEMBERED else 0
    state = topology.warm_starts.take(("regions", kept))
    state = state or (np.zeros((kept, sizes[0])), np.zeros((kept, sizes[1]), np.int64))
    arguments = (topology.adjacency, rows, prices, theta, labels, *state)
    over_rows(solve_rows, len(rows), prices.shape[1] * _WORK_PER_EDGE, *arguments)
    topology.warm_starts.keep(("regions", kept), state)
    if np.isnan(theta[:, 0]).any():
        report_rows(np.isnan(theta[:, 0]) & np.isfinite(prices.sum(1)), "The search for the fused regions did not end")
    return like_rows(theta, beta), like_rows(labels, beta, torch.int64)


class _GraphTV(Derivative):
    of = graph_tv_op

    @staticmethod
    def forward(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
        return graph_tv_op(beta, costs, edges, key)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output, inputs[2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, unused: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        theta, labels, edges = ctx.saved_tensors
        averaged = group_mean(grad, labels)
        if not ctx.needs_input_grad[1]:
            return averaged, None, None, None
        return averaged, -edge_differences(theta.detach(), edges).sign() * edge_differences(averaged, edges), None, None


def graph_tv(beta: Tensor, costs: Tensor, edges: Tensor, key: str) -> tuple[Tensor, Tensor]:
    """θ and the first node of each node's fused group, on the `Topology` named `key`."""
    handles.hold(key)
    return _GraphTV.apply(beta, costs.expand(*beta.shape[:-1], -1), edges, key)
