"""The optimality conditions linearised at a point: Newton's step, the backward pass and the dimension.

With J the Jacobian of the terms' prox and N = I − J, each of them solves with the symmetric matrix

    S = NJ + NKKᵀN.

For piecewise terms N marks the pinned rows, and solving with S is projecting onto their null space.
Nothing here depends on how the point was found, or on how many iterations that took.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox.solvers.native.host import host_rows
from torchprox.solvers.native.threads import over_rows
from torchprox.solvers.split import cg
from torchprox.solvers.split.linear_map import times
from torchprox.solvers.split.problem import Problem
from torchprox.solvers.split.stack import Profile

# S is factorised for each row, as a preconditioner, when it has at most this many rows itself.
MAX_FACTORED_SIZE = 1_200
# Below this, calling a curved term costs more than its arithmetic, so its Jacobian is best found all at once.
_FEW_ENTRIES = 1_500
_ENTRIES_AT_ONCE = 20_000_000
# Redundant rows make S singular. Beside curved terms the factor is rough anyway, and a large ridge is safer.
RIDGE, _RIDGE_BESIDE_CURVED = 1e-11, 1e-3
# The backward pass aims at the first, relative to the gradient, and fails beyond the second.
_TOLERANCE, _ACCEPTED = 1e-13, 1e-8


class Linearised:
    def __init__(self, problem: Problem, x: Tensor, y: Tensor) -> None:
        self.matrix, self.is_direct = problem.stack.matrix, is_direct(problem)
        self.pinned, v = problem.pinned(x).to(x.dtype), x + y
        self.curved: list[tuple[slice, cg.Linear]] = []
        self.dense: Tensor | None = None
        self.factor: Tensor | None = None
        if problem.curved and self.is_direct:
            self.dense = self._written_out(problem, v)
            system = self.dense - self.dense @ self.dense + self.dense @ problem.stack.gram @ self.dense
            self.factor = _cholesky(system, RIDGE)
            return
        self.curved = [(span, term.jacobian(v[:, span])) for span, term in problem.curved]
        if _is_factored(problem):
            system = problem.stack.gram * self.pinned[:, :, None]
            system *= self.pinned[:, None, :]
            self.factor = _cholesky(system, 1 - self.pinned + (_RIDGE_BESIDE_CURVED if self.curved else RIDGE))

    def _written_out(self, problem: Problem, v: Tensor) -> Tensor:
        """N as a matrix for each row, from one backward pass through copies of the row."""
        dense = self.pinned.diag_embed()
        for span, term in problem.curved:
            units = torch.eye(term.matrix.rows, dtype=v.dtype, device=v.device)[:, None].expand(-1, len(v), -1)
            dense[:, span, span] = (units - term.jacobian(v[:, span].expand_as(units))(units)).transpose(0, 1)
        return dense

    def resist(self, w: Tensor) -> Tensor:
        """Nw."""
        if self.dense is not None:
            return times(w, self.dense)
        result = self.pinned * w
        for span, jacobian in self.curved:
            result[:, span] = w[:, span] - jacobian(w[:, span])
        return result

    def apply(self, w: Tensor) -> Tensor:
        """Sw."""
        resisted = self.resist(w)
        coupled = self.matrix.apply(self.matrix.adjoint(resisted))
        return self.resist(coupled + (w - resisted))

    def precondition(self, w: Tensor) -> Tensor:
        assert self.factor is not None
        half = torch.linalg.solve_triangular(self.factor, w[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]

    def solve(self, rhs: Tensor, tolerance: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        """Nw for the w with Sw = N · rhs, and by how much that equation is missed."""
        rhs = self.resist(rhs)
        if not self.is_direct:
            w = cg.solve(self.apply, rhs, tolerance, limit, None if self.factor is None else self.precondition)
        else:
            # The factor is of S itself but for the ridge, whose trace a refinement removes. Conjugate
            # gradients are left with only the directions, if any, in which S is smaller than the ridge.
            w = self.precondition(rhs)
            w = w + self.precondition(rhs - self.apply(w))
            w = w + cg.solve(self.apply, rhs - self.apply(w), tolerance, limit // 1000 * 16, self.precondition)
        return self.resist(w), cg.length(rhs - self.apply(w))


def _cholesky(system: Tensor, ridge: Tensor | float) -> Tensor:
    system.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return torch.linalg.cholesky_ex(system.mT, upper=True)[0].mT


def _is_factored(problem: Problem) -> bool:
    has_pieces = any(field is not None for field in (problem.weight, problem.low, problem.high))
    return has_pieces and problem.size <= MAX_FACTORED_SIZE and problem.stack.is_factorised


def is_direct(problem: Problem) -> bool:
    """Whether S is solved by its factor alone."""
    if problem.curved:
        return len(problem) * problem.size <= _FEW_ENTRIES and problem.size <= _FEW_ENTRIES // 10
    return _is_factored(problem)


def in_parts(problem: Problem, entries_a_row: int | None = None) -> Iterator[tuple[Tensor | slice, Problem]]:
    """The batch in parts small enough that a matrix for each row fits in memory."""
    if entries_a_row is None:
        entries_a_row = problem.size**2 if _is_factored(problem) else 1
    count = max(_ENTRIES_AT_ONCE // max(entries_a_row, 1), 1)
    if len(problem) <= count:
        yield slice(None), problem
    else:
        for rows in torch.arange(len(problem), device=problem.beta.device).split(count):
            yield rows, problem.take(rows)


def _force_by_kernel(problem: Problem, profile: Profile, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    from torchprox.solvers.split.piecewise_kernel import Rows, force_rows

    pinned, moved, force = problem.pinned(x), host_rows(unit).copy(), torch.zeros_like(x).contiguous()
    arguments = (Rows(*profile.arrays), host_rows(pinned), RIDGE, moved, force.numpy())
    over_rows(force_rows, len(problem), profile.work // 8, *arguments)
    return force, cg.length(problem.stack.matrix.apply(torch.from_numpy(moved)) * pinned)


def _force(problem: Problem, x: Tensor, y: Tensor, unit: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    force, missed = torch.empty_like(x), torch.empty_like(x[:, :1])
    for rows, part in in_parts(problem):
        system, tolerance = Linearised(part, x[rows], y[rows]), _TOLERANCE * cg.length(unit[rows])
        force[rows], missed[rows] = system.solve(system.matrix.apply(unit[rows]), tolerance, limit)
    return force, missed


def pull_back(problem: Problem, x: Tensor, y: Tensor, grad: Tensor) -> tuple[Tensor, Tensor | None]:
    """The gradient of `terms.residuals` for this gradient of θ, and the rows for which it was not found.

    Those are None where a factor alone is known to have served them all.
    """
    matrix, size = problem.stack.matrix, grad.abs().amax(-1, keepdim=True)
    unit, limit = grad / torch.where(size == 0, 1.0, size), 1000 + 20 * problem.size
    length, profile, failed = cg.length(unit), problem.profile, None
    if profile is None and not is_direct(problem):
        force, missed = _force(problem, x, y, unit, limit)
        failed = (missed > _ACCEPTED * length)[:, 0]
    else:
        force, missed = _force_by_kernel(problem, profile, x, unit) if profile else _force(problem, x, y, unit, 0)
        if len(left := (~(missed <= _TOLERANCE * length)).nonzero()[:, 0]):
            force[left], missed[left] = _force(problem.take(left), x[left], y[left], unit[left], limit)
            failed = (missed > _ACCEPTED * length)[:, 0]
    moved = unit - matrix.adjoint(force)
    return size * torch.cat([moved, -force - matrix.apply(moved)], -1), failed


def dimension(problem: Problem, x: Tensor, y: Tensor) -> Tensor:
    """The rank of each row's Jacobian, from a dense decomposition."""
    p = problem.beta.shape[1]
    result = torch.empty_like(x[:, 0], dtype=torch.long)
    for rows, part in in_parts(problem, p * max(p, problem.size) * (20 if problem.curved else 1)):
        if not part.curved:
            pinned_rows = part.stack.matrix.to_dense() * part.pinned(x[rows])[..., None]
            result[rows] = p - torch.linalg.matrix_rank(pinned_rows)
            continue
        copies = torch.arange(len(part), device=x.device).repeat_interleave(p)
        units = torch.eye(p, dtype=x.dtype, device=x.device).repeat(len(part), 1)
        jacobians = pull_back(part.take(copies), x[rows][copies], y[rows][copies], units)[0][:, :p]
        result[rows] = (torch.linalg.eigvalsh(jacobians.reshape(-1, p, p)) > 1e-7).sum(-1)
    return result
