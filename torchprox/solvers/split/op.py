"""One custom op for every solve that loops on data, so that tracing and `vmap` see a single call.

The op is given an operator's name (see `handles`) and all of its tensors. Inside, the operator
describes its terms again from those tensors, so a traced graph follows their values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.solvers import handles
from torchprox.solvers.custom_op import Derivative, batch_first, is_eager, rowwise_op
from torchprox.solvers.first_order import first_order_only
from torchprox.solvers.split import tasks
from torchprox.solvers.split.problem import Description, Problem


def _task(name: str) -> Callable[..., Tensor]:
    if name.startswith("layer"):
        from torchprox.solvers.conic import layer

        return {"layer": layer.solve, "layer_pull_back": layer.pull_back, "layer_dimension": layer.dimension}[name]
    table: dict[str, Callable[..., Tensor]] = {
        "admm": tasks.solve,
        "auto": functools.partial(tasks.solve, rescue=True),
        "cvxpylayers": tasks.solve_conic,
        "pull_back": tasks.pull_back,
        "dimension": tasks.dimension,
    }
    return table[name]


def _split(
    rows: list[Tensor],
    arguments: list[Tensor],
    event_dims: list[int],
    shape: list[int],
    key: str,
    task: str,
    width: int,
) -> Tensor:
    """Run a task, for a result of `width` doubles a problem.

    `rows` are flat β, λ and what else the task needs, all with the same batch axes and one more.
    Each of the `arguments` ends in its number of `event_dims`, and broadcasts against the batch.
    """
    batch = rows[0].shape[:-1]
    if batch.numel() == 0:
        return rows[0].new_empty((*batch, width), dtype=torch.float64)
    owner = handles.lookup(key)
    coarse = any(x.dtype != torch.float64 for x in arguments)
    settings = tasks.Settings(owner.max_iterations, rows[0].dtype != torch.float64, 1e-6 if coarse else 1e-9)
    # Leaving inference mode also restores autograd, which is off inside a custom op and which finds J.
    with torch.inference_mode(False), torch.no_grad():
        beta, lam, *extra = (_own(x).reshape(batch.numel(), -1) for x in rows)
        batched = [x.dim() > dims for x, dims in zip(arguments, event_dims, strict=True)]
        flat = [_flat(_own(x), dims, batch) for x, dims in zip(arguments, event_dims, strict=True)]
        problem = Problem(Description(owner, tuple(shape)), beta, lam, flat, batched)
        return _task(task)(problem, settings, *extra).reshape(*batch, width).contiguous()


def _own(x: Tensor) -> Tensor:
    """In double precision, and fit for autograd even if it was made in inference mode."""
    return x.detach().to(torch.float64, copy=x.is_inference())


def _flat(x: Tensor, event_dim: int, batch: torch.Size) -> Tensor:
    if x.dim() == event_dim:
        return x
    event = x.shape[x.dim() - event_dim :]
    return x.expand(*batch, *event).reshape(batch.numel(), *event)


split_op = torch.library.custom_op("torchprox::split", _split, mutates_args=())


@split_op.register_fake
def _fake(rows: list[Tensor], *rest: Any) -> Tensor:
    return rows[0].new_empty((*rows[0].shape[:-1], rest[-1]), dtype=torch.float64)


@split_op.register_vmap
def _mapped(
    info: Any, in_dims: Any, rows: list[Tensor], arguments: list[Tensor], event_dims: list[int], *rest: Any
) -> tuple[Tensor, int]:
    rows = batch_first(info.batch_size, tuple(in_dims[0]), tuple(rows))
    aligned = []
    for x, dim, event_dim in zip(arguments, in_dims[1] or (), event_dims, strict=True):
        if dim is not None:  # an argument that is not mapped stays shared, and so does its factorisation
            x = x.movedim(dim, 0)
            x = x.reshape(len(x), *(1,) * (rows[0].dim() - 1 + event_dim - x.dim()), *x.shape[1:])
        aligned.append(x)
    return split_op(rows, aligned, event_dims, *rest), 0


class Call(NamedTuple):
    """An operator's input, as the op takes it."""

    key: str
    beta: Tensor
    lam: Tensor
    arguments: list[Tensor]
    event_dims: list[int]
    shape: list[int]

    def run(self, task: str, width: int, *extra: Tensor) -> Tensor:
        handles.hold(self.key)
        rows = [x.detach() for x in (self.beta, self.lam, *extra)]
        arguments = [x.detach() for x in self.arguments]
        solve = _split if is_eager(*rows, *arguments) else split_op
        return solve(rows, arguments, self.event_dims, self.shape, self.key, task, width)

    def implicit(self, task: str, solution: Tensor, conditions: Tensor) -> Tensor:
        """θ, which starts `solution`, as a function of `conditions`, whose gradient `task` finds."""
        statics = (self.key, task, tuple(self.event_dims), tuple(self.shape))
        detached = (x.detach() for x in (self.beta, self.lam, *self.arguments))
        return _Implicit.apply(conditions, solution, _Statics(*statics), *detached)


class _Statics:
    """Not a tuple, so that `torch.func` does not look inside."""

    def __init__(self, key: str, task: str, event_dims: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self.key, self.task, self.event_dims, self.shape = key, task, event_dims, shape


@rowwise_op("attach", fake=lambda conditions, solution, size: solution.new_empty((*solution.shape[:-1], size)))
def attach_op(conditions: Tensor, solution: Tensor, size: int) -> Tensor:
    """θ. As an op, it makes differentiating a trace of the forward pass alone raise, rather than give zeros."""
    return solution[..., :size].clone(memory_format=torch.contiguous_format)


class _Implicit(Derivative):
    @staticmethod
    def forward(conditions: Tensor, solution: Tensor, statics: _Statics, *inputs: Tensor) -> Tensor:
        return attach_op(conditions, solution, math.prod(statics.shape))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        conditions, solution, ctx.statics, *rest = inputs
        ctx.save_for_backward(conditions, solution, *rest)
        ctx.owner = handles.hold(ctx.statics.key)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        conditions, solution, beta, lam, *arguments = ctx.saved_tensors
        statics = ctx.statics
        call = Call(statics.key, beta, lam, arguments, list(statics.event_dims), list(statics.shape))
        gradient = call.run(statics.task, conditions.shape[-1], solution, grad)
        what = "a map solved by ADMM or cvxpylayers"
        return first_order_only(what, gradient, conditions, grad), *[None] * (4 + len(arguments))
