"""The solver under our cvxpylayers layers: diffcp, at unit scale and with the answer checked.

The stock backend takes data and incoming gradients at whatever scale they come, where diffcp's
absolute thresholds turn them into zeros; it does not look at the status; and one infeasible problem
fails a whole batch.

Clarabel finds the answer in a few dozen steps whatever the conditioning, but like every interior-point
method leaves it a little inside the cones. SCS, started there, takes it the rest of the way.
"""

import collections
import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from diffcp.cone_program import solve_and_derivative_internal, solve_internal

_TOLERANCE = 1e-11
ACCEPTED = 1e-7
_REMEMBERED_ENTRIES = 2_000_000


@dataclasses.dataclass
class Outcome:
    """One solve, of the problem divided by its size."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    error: float  # the largest miss in the optimality conditions
    infeasible: bool
    largest_constant: float

    @staticmethod
    def failed() -> "Outcome":
        return Outcome(np.empty(0), np.empty(0), np.empty(0), np.inf, False, 0.0)


class Backend(SolverInterface):
    """Solves one problem a call, and leaves the `outcome` for the caller to inspect."""

    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        self._indices, self._starts, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(self._starts))
        # The backward pass is a separate op that calls the layer again, and finds its answer here.
        self._remembered: collections.OrderedDict[Any, Outcome] = collections.OrderedDict()

    def solve_numpy(
        self, P: None, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        size, limit, refine = solver_args["size"], solver_args["max_iterations"], solver_args["refine"]
        data = scipy.sparse.csc_matrix((A, self._indices, self._starts), self._shape)
        program = (-data[:, :-1], data[:, -1].toarray()[:, 0] / size, q[:-1].copy(), dims_to_solver_dict(dims))
        key = (A.tobytes(), q.tobytes(), size, limit, refine)
        if key not in self._remembered:
            self._remembered[key] = _solve(program, limit, refine)
            while len(self._remembered) > max(1, _REMEMBERED_ENTRIES // (len(A) + sum(self._shape) * 3 + 200)):
                self._remembered.popitem(last=False)
        self.outcome = outcome = self._remembered[key]
        return outcome.x * size, outcome.y.copy(), (functools.cache(lambda: _adjoint(program, outcome)), size)

    def derivative_numpy(self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any) -> tuple[Any, ...]:
        adjoint, size = saved_state
        length = np.abs(dprimal).max() or 1.0
        matrix, b, c = adjoint()(dprimal / length, np.zeros(len(ddual)), np.zeros(len(ddual)))
        data = scipy.sparse.hstack([-matrix * size, b[:, None]], format="csr")
        return None, np.append(c, 0.0) * size * length, np.asarray(data[self._indices, self._columns]).ravel() * length


def _diffcp(function: Any, program: tuple[Any, ...], method: str, **options: Any) -> dict[str, Any]:
    matrix, b, c, cones = program
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # accuracy is judged by the residuals instead
        return function(matrix.copy(), b, c, cones, solve_method=method, raise_on_error=False, **options)


def _judged(program: tuple[Any, ...], result: dict[str, Any]) -> Outcome:
    (matrix, b, c, _), x, y, s = program, result["x"], result["y"], result["s"]
    status, error = result["info"]["status"].lower(), np.inf
    if np.isfinite(x.sum() + y.sum() + s.sum()) and not status.startswith(("infeasible", "unbounded")):
        # Each condition is judged against 1, the size of β, except in a row whose own terms are far larger.
        primal = np.abs(matrix @ x + s - b) / (1 + 1e-4 * np.abs(b))
        error = max(primal.max(), np.abs(matrix.T @ y + c).max(), abs(y @ s) / (1 + 1e-4 * abs(c @ x)))
    return Outcome(x, y, s, error, status == "infeasible", np.abs(b).max())


def _solve(program: tuple[Any, ...], limit: int, refine: bool) -> Outcome:
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _TOLERANCE)
    rough = _judged(program, _diffcp(solve_internal, program, "Clarabel", max_iter=min(limit, 200), **tolerances))
    if not refine or rough.infeasible:
        return rough
    start = (rough.x, rough.y, rough.s) if rough.error < 1 else None
    options = {"eps_abs": _TOLERANCE, "eps_rel": _TOLERANCE / 100, "max_iters": limit}
    return _judged(program, _diffcp(solve_internal, program, "SCS", warm_start=start, **options))


def _adjoint(program: tuple[Any, ...], outcome: Outcome) -> Any:
    """diffcp's adjoint, which comes only with a solve; starting at the answer makes that immediate."""
    options = {"warm_start": (outcome.x, outcome.y, outcome.s), "eps": max(100 * outcome.error, _TOLERANCE)}
    return _diffcp(solve_and_derivative_internal, program, "SCS", mode="lsmr", **options)["DT"]
