"""The fast solver under our cvxpylayers layers: Moreau on a whole batch, finished by Newton's method.

It takes linear and second-order cones. The layer states the prox without its ½‖z‖², which is added here.
Each row is solved at unit scale, and one that is not certified is left to `backend.Backend`.
"""

import functools
import importlib.util
import os
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchprox.solvers.conic.newton_kernel import adjoint_rows, polish_rows, shape_of
from torchprox.solvers.native.threads import over_rows

# Newton's method only needs to know which constraints bind. Rows where it fails are solved again, more closely.
_TOLERANCES = (1e-7, 1e-12)
_MOST_ITERATIONS = 200
_has_moreau = importlib.util.find_spec("moreau") is not None
_process: list[int] = []


def is_available() -> bool:
    """Whether Moreau is installed, and has not left its threads behind in a process that this one was forked from."""
    return _has_moreau and _process in ([], [os.getpid()])


class Solution(NamedTuple):
    """For each row, of the problem divided by its size. The slack is y − w."""

    a: np.ndarray
    x: np.ndarray
    w: np.ndarray
    y: np.ndarray
    solved: np.ndarray


class BatchBackend(SolverInterface):
    """Leaves the last `solution` for the caller to inspect."""

    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        self._dims = dims = ctx.cone_dims
        rows, starts, (m, width) = ctx.reduced_A.problem_data_index
        self.serves = dims.zero + dims.nonneg + sum(dims.soc) == m
        if not self.serves:
            return
        # The data list −A by columns, and then b.
        self._row, self._b_row = np.split(rows.astype(np.int64), [starts[-2]])
        self._column, curvature = np.repeat(np.arange(width - 1), np.diff(starts[:-1])), np.zeros(width - 1)
        curvature[ctx.var_recover[0].primal] = 1.0
        cone_start = np.cumsum([dims.zero + dims.nonneg, *dims.soc])
        self._shape, self._place = shape_of(self._row, self._column, curvature, dims.zero, cone_start)
        self._work = len(self._shape.pattern.rows) + 10 * (m + width)
        self._by_rows = scipy.sparse.csr_array((np.arange(len(self._row)), (self._row, self._column)), (m, width - 1))
        self._solver = functools.lru_cache(maxsize=3)(self._moreau)
        self._asked: tuple[Any, ...] = ()

    def _moreau(self, count: int, limit: int, tolerance: float) -> Any:
        import moreau

        _process[:] = [os.getpid()]
        dims, a, curved = self._dims, self._by_rows, self._shape.curvature > 0
        cones = moreau.Cones(num_zero_cones=dims.zero, num_nonneg_cones=dims.nonneg, so_cone_dims=list(dims.soc))
        ipm = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
        settings = moreau.Settings(solver="ipm", device="cpu", batch_size=count, max_iter=limit, ipm_settings=ipm)
        p = np.cumsum([0, *curved]), np.flatnonzero(curved)
        return moreau.CompiledSolver(*a.shape[::-1], *p, a.indptr, a.indices, cones, settings)

    def _solve(self, q: np.ndarray, data: np.ndarray, size: np.ndarray, limit: int, refine: bool) -> Solution:
        (m, n), count, entries = self._by_rows.shape, len(q), len(self._row)
        a, b, c = np.zeros((count, len(self._shape.row))), np.zeros((count, m)), q[:, :-1].copy()
        a[:, self._place], b[:, self._b_row] = -data[:, :entries], data[:, entries:] / size
        solution = Solution(a, np.empty((count, n)), np.empty_like(b), np.empty_like(b), np.empty(count, bool))
        rows = np.arange(count)
        for tolerance in _TOLERANCES:
            solver = self._solver(len(rows), min(limit, _MOST_ITERATIONS), tolerance)
            values = -data[rows][:, self._by_rows.data]
            values = values[0] if (values == values[0]).all() else values
            solver.setup(np.ones((*values.shape[:-1], int(self._shape.curvature.sum()))), values)
            found = solver.solve(c[rows], b[rows])
            x, y, s = (np.array(part, order="C").reshape(len(rows), -1) for part in (found.x, found.z, found.s))
            is_near = np.array([status.name.endswith("Solved") for status in solver.info.status])
            parts = (x, y - s, y, is_near.copy())
            if refine:
                over_rows(polish_rows, len(rows), self._work, self._shape, (a[rows], b[rows], c[rows]), *parts)
            for whole, part in zip(solution[1:], parts, strict=True):
                whole[rows] = part
            if not len(rows := rows[is_near & ~parts[-1]]):
                break
        return solution

    def solve_torch_batch(
        self, P: None, q: Tensor, A: Tensor, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        size, options = solver_args["size"][:, None], (solver_args["max_iterations"], solver_args["refine"])
        asked = (q.numpy(force=True), A.numpy(force=True), size, *options)
        # The backward pass is a separate op that calls the layer again, and finds its answer here.
        if not (self._asked and all(map(np.array_equal, asked, self._asked))):
            self.solution, self._asked = self._solve(*asked), asked
        return torch.from_numpy(self.solution.x * size), torch.tensor(self.solution.y), (self.solution, size)

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Any) -> tuple[None, Tensor, Tensor]:
        (a, x, w, y, solved), size = saved_state
        length = np.abs(grad := dprimal.numpy()).max(1, keepdims=True).clip(min=1e-300)
        found = np.empty((len(x), x.shape[1] + w.shape[1]))
        over_rows(adjoint_rows, len(x), self._work, self._shape, a, w, np.ascontiguousarray(grad / length), found)
        minus_c, b = np.split(np.where(solved[:, None], found * length, np.nan), [x.shape[1]], 1)
        minus_a = y[:, self._row] * minus_c[:, self._column] + b[:, self._row] * x[:, self._column]
        for_q, for_data = np.pad(-minus_c * size, ((0, 0), (0, 1))), np.hstack([minus_a * size, b[:, self._b_row]])
        return None, torch.from_numpy(for_q), torch.from_numpy(for_data)
