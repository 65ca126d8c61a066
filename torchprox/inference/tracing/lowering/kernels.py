"""Rules for our own custom ops, which become direct calls of their kernels."""

import math
from typing import Any

import numpy as np

from torchprox.inference.tracing.lowering.factorisations import pieces
from torchprox.inference.tracing.lowering.rule import Call, rule
from torchprox.inference.tracing.lowering.tape import Tape, Value
from torchprox.solvers.exact.graph_tv_kernel import state_sizes
from torchprox.solvers.exact.trend import stencil
from torchprox.solvers.graph_kernel import Adjacency
from torchprox.solvers.native import handles
from torchprox.solvers.tape import chain, kernels


def _sizes(x: Any) -> tuple[int, int]:
    return math.prod(x.shape[:-1]), x.shape[-1]


def _emit(call: Call, step: Any, operands: Any, integers: Any, *others: Any, work: float, state: int = 0) -> Any:
    """The first result, then `others` by their shapes. `work` is nominal nanoseconds for each entry of the operands."""
    if len({x.shape[:-1] for x in operands}) > 1:
        return NotImplemented
    shapes = [call.shape, *map(tuple, others)]
    cost = work * sum(math.prod(x.shape) for x in operands)
    return pieces(
        call.tape.emit(step, sum(map(math.prod, shapes)), operands, integers, state=state, cost=cost), *shapes
    )


@rule("chain_tv")
def _chain_tv(call: Call, beta: Any, costs: Any) -> tuple[Value, ...]:
    rows, n = _sizes(beta)
    return _emit(call, chain.chain_tv, [beta, costs], (rows, n), work=5, state=rows * (3 * n + 5))


@rule("chain_tv_backward")
def _chain_tv_backward(call: Call, grad: Any, theta: Any, costs: Any) -> tuple[Value, ...]:
    return _emit(call, chain.chain_tv_backward, [grad, theta, costs], _sizes(theta), costs.shape, work=1)


@rule("attach")
def _attach(call: Call, conditions: Any, solution: Any, beta: Any) -> Value:
    return call.tape.lift(solution)[..., : math.prod(beta.shape[len(solution.shape) - 1 :])]


@rule("isotonic_breaks")
def _isotonic_breaks(call: Call, y: Value) -> tuple[Value, ...]:
    return _emit(call, kernels.isotonic_breaks, [y], _sizes(y), work=10)


def solved_trend(tape: Tape, beta: Any, lam: Any, differences: int) -> Value:
    """θ, then the knots' signs, each for all the rows."""
    rows, n = _sizes(beta)
    integers, size = [rows, n, *kernels.packed([np.array(stencil(differences))])], rows * (2 * n - differences)
    return tape.emit(kernels.trend, size, [beta, lam], integers, state=rows * n, cost=100 * rows * (n + 1))


@rule("trend")
def _trend(call: Call, beta: Any, lam: Any, differences: int) -> tuple[Value, ...]:
    if beta.shape[:-1] != lam.shape[:-1]:
        return NotImplemented
    signs = (*beta.shape[:-1], beta.shape[-1] - differences)
    return pieces(solved_trend(call.tape, beta, lam, differences), beta.shape, signs)


@rule("trend_project")
def _trend_project(call: Call, x: Any, knots: Any) -> tuple[Value, ...]:
    rows, n = _sizes(x)
    integers = [rows, n, *kernels.packed([np.array(stencil(n - knots.shape[-1]))])]
    return _emit(call, kernels.trend_project, [x, knots], integers, work=15, state=rows * n)


def solved_graph(tape: Tape, beta: Any, costs: Any, graph: Adjacency, with_flows: bool = False) -> Value:
    """θ, the labels, and if they are wanted the flows, each for all the rows."""
    (rows, n), m = _sizes(beta), costs.shape[-1]
    room, size = state_sizes(n, m), rows * (2 * n + m * with_flows)
    integers = [rows, n, m, with_flows, *room, *kernels.packed(graph)]
    return tape.emit(kernels.graph_tv, size, [beta, costs], integers, state=rows * sum(room), cost=20 * rows * (n + m))


@rule("graph_tv")
def _graph_tv(call: Call, beta: Any, costs: Any, edges: Any, key: str) -> tuple[Value, ...]:
    if beta.shape[:-1] != costs.shape[:-1]:
        return NotImplemented
    return pieces(solved_graph(call.tape, beta, costs, handles.lookup(key).adjacency), beta.shape, beta.shape)


@rule("components")
def _components(call: Call, joined: Value, key: str) -> tuple[Value, ...]:
    (rows, m), topology = _sizes(joined), handles.lookup(key)
    return _emit(call, kernels.components, [joined], [rows, topology.num_nodes, m, *topology.edges.ravel()], work=5)


def _network(x: Any, key: str) -> list[int]:
    topology = handles.lookup(key)
    source, target, pattern = topology.network
    return [*_sizes(x), topology.num_nodes, *kernels.packed([source, target, *pattern])]


@rule("flow")
def _flow(call: Call, beta: Any, costs: Any, edges: Any, key: str) -> tuple[Value, ...]:
    rows, _, nodes, *_ = integers = _network(beta, key)
    return _emit(call, kernels.flow, [beta, costs], integers, costs.shape, work=40, state=rows * nodes)


@rule("flow_project")
def _flow_project(call: Call, x: Any, costs: Any, signs: Any, key: str) -> tuple[Value, ...]:
    return _emit(call, kernels.flow_project, [x, costs, signs], _network(x, key), work=5)
