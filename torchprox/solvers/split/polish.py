"""From a nearly optimal point to a certified one, and from that to exact zeros and ties."""

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.host import host_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.split.linearised import RIDGE, Linearised, in_parts, is_direct
from torchprox.solvers.split.problem import Problem, largest
from torchprox.solvers.split.stack import Profile
from torchprox.solvers.split.terms import INFLATED, Mapped

# Relative to the largest entry of β and θ.
TOLERANCE = 1e-12
LAST_RESORT = 1e-9
_ON_A_KINK = 1e-11
# With this effort conjugate gradients follow the factor, which the kernel lacks.
_GREAT_EFFORT = 1000
# Where steps are cheap the kernel takes more of them, up to this many and this much work.
_MOST_CHEAP_STEPS, _STEPS_WORK = 96, 1_000_000


def certificate(problem: Problem, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x, the miss in x = K(β − Kᵀy) − c, and the size of the numbers to judge it by."""
    x = problem.prox(v, torch.ones_like(problem.lam))
    z = problem.primal(v - x)
    return x, problem.argument(z) - x, torch.maximum(largest(problem.beta), largest(z))


def newton(problem: Problem, v: Tensor, steps: int, effort: int) -> tuple[Tensor, Tensor]:
    """Take Newton steps from v, and say which rows they solved. The other rows' v is of no use.

    One step is exact for piecewise terms if v has the right pinned rows and signs.
    """
    if problem.profile is not None and effort < _GREAT_EFFORT:
        return _newton_by_kernel(problem, problem.profile, v, steps)
    solved = torch.zeros_like(v[:, 0], dtype=torch.bool)
    v = v.clone()
    for rows, part in in_parts(problem):
        left = torch.arange(len(problem), device=v.device)[rows]
        point = v[left]
        x, miss, size = certificate(part, point)
        for step in range(steps):
            y = point - x
            rounding = 1e-15 * (size + largest(y)) * part.size**0.5
            # Far from the answer, a linear system need not be solved better than it describes the problem.
            rough = 1e-3 * largest(miss) * (largest(miss) / size).nan_to_num(1.0).clamp(max=1)
            y = y + Linearised(part, x, y).solve(miss, rounding + rough, effort)[0]
            # A step from a wrong guess can overflow, which the terms' maps must not see.
            point = (part.argument(part.primal(y)) + y).nan_to_num(0.0, 0.0, 0.0)
            before = largest(miss)
            x, miss, size = certificate(part, point)
            # Large multipliers bring rounding error with them, but are believed only as far as λ explains them.
            believed = torch.minimum(largest(point), 1e5 * size + part.lam)
            tolerance = TOLERANCE * size + 1e-14 * believed
            good = (largest(miss) <= tolerance)[:, 0]
            v[left], solved[left] = point, good
            if step == steps - 1:
                break
            # Where a step is dear, a row gets another only while it is converging.
            hopeful = (is_direct(part) and not part.curved) or (largest(miss) < before)[:, 0]
            again = (~good & hopeful).nonzero()[:, 0]
            if len(again) == 0:
                break
            if len(again) < len(left):
                part = part.take(again)
                left, point, x, miss, size = (tensor[again] for tensor in (left, point, x, miss, size))
    return v, solved


def _newton_by_kernel(problem: Problem, profile: Profile, v: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.split.piecewise_kernel import Rows, newton_rows

    fields, solved = np.empty((len(problem), 4, problem.size)), np.empty(len(problem), bool)
    given = (problem.offset, problem.weight, problem.low, problem.high)
    for k, (field, default) in enumerate(zip(given, (0.0, 0.0, -np.inf, np.inf), strict=True)):
        fields[:, k] = default if field is None else field.numpy(force=True)
    limits = (max(steps, min(_MOST_CHEAP_STEPS, _STEPS_WORK // profile.work)), TOLERANCE, RIDGE)
    arguments = (host_rows(problem.beta), host_rows(problem.lam), fields, limits, points := host_rows(v).copy(), solved)
    over_rows(newton_rows, len(problem), profile.work // 4, Rows(*profile.arrays), *arguments)
    return torch.from_numpy(points).nan_to_num(0.0, 0.0, 0.0), torch.from_numpy(solved)


def finish(problem: Problem, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """θ, x and y at a solution, with whatever is on a kink up to rounding put exactly there."""
    x, miss, size = certificate(problem, v)
    y = v - x
    theta = problem.primal(y)
    near = torch.maximum(_ON_A_KINK * size, 4 * largest(miss))
    x = torch.where(x.abs() <= near, 0.0, x)
    for bound in (problem.low, problem.high):
        if bound is not None:
            x = torch.where((x - bound).abs() <= near, bound, x)
    held = problem.pinned(x) | (x == 0)
    for span, term in reversed(problem.curved):
        held[:, span] = (x[:, span] == 0) | (term.prox(v[:, span], torch.full_like(problem.lam, INFLATED)) == 0)
        if isinstance(term, Mapped):  # its own output has the exact rank, or whatever else it makes exact
            theta = x[:, span] if term.offset is None else x[:, span] + term.offset
    values = torch.where(problem.pinned(x), x, 0.0)
    return _snapped(problem, theta, held, values if problem.offset is None else values + problem.offset), x, y


def _snapped(problem: Problem, theta: Tensor, held: Tensor, values: Tensor) -> Tensor:
    """Make Kθ equal `values` to the last bit in the held rows that fix a coordinate or tie two."""
    short, p = problem.stack.short_rows, theta.shape[1]
    first, last = short.first.expand_as(held), short.last.expand_as(held)
    ties = held & short.ties & (values == 0)
    leaders = _leaders(first, torch.where(ties, last, first), p)
    fixed = torch.where(held & short.fixes, leaders.gather(1, first), p)
    spare = torch.cat([theta, theta[:, :1]], 1)
    return spare.scatter_reduce(1, fixed, values / short.total, "amax", include_self=False).gather(1, leaders)


def _leaders(first: Tensor, last: Tensor, size: int) -> Tensor:
    """The least coordinate that each is tied to, by hooking and pointer jumping."""
    leaders = torch.arange(size, device=first.device).expand(len(first), size)
    a, b = first, last
    while True:
        leaders = leaders.scatter_reduce(1, torch.maximum(a, b), torch.minimum(a, b), "amin")
        for _ in range(size.bit_length()):
            leaders = leaders.gather(1, leaders)
        a, b = leaders.gather(1, first), leaders.gather(1, last)
        if torch.equal(a, b):
            return leaders
