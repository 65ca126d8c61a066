"""Linear inequalities and equalities together."""

import torch
from torch import Tensor

from torchprox.operators.checks import indicator, reject, slack
from torchprox.operators.inputs import Numeric
from torchprox.operators.iterative import MAX_ITERATIONS, Iterative
from torchprox.operators.structured.matrices import Matrix
from torchprox.solvers.split.terms import Term, bounded, equal
from torchprox.solvers.threshold import safe_norm


class Polyhedron(Iterative):
    """Projects onto {z : Gz ≤ h, Az = b}.

    `support` marks the inequalities that are slack. Whether the set is empty shows only in solving:
    such a row comes back as NaN, with a `SolverWarning` that says so.

    Args:
        G: An (m, p) matrix, dense or sparse. Rows may be repeated or redundant.
        h: m bounds, or one for them all; a bound may be `inf`.
        A: A (k, p) matrix of any rank, dense or sparse.
        b: k right-hand sides, or one for them all.
        solver: `"auto"`, `"admm"` or `"cvxpylayers"`.
        max_iterations: When the solver gives up on a row.
    """

    is_set = True
    h: Tensor
    b: Tensor

    def __init__(
        self,
        G: Numeric,
        h: Numeric,
        A: Numeric | None = None,
        b: Numeric | None = None,
        *,
        solver: str = "auto",
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        super().__init__(solver, max_iterations)
        if (A is None) != (b is None):
            raise ValueError(f"A and b must be given together, but {'A' if A is None else 'b'} is None")
        self._inequalities = self._register_rows("G", G, "h", h)
        reject(self.h == -torch.inf, self.h, "the set is empty: h must be above -inf")
        self._equalities = None if A is None else self._register_rows("A", A, "b", b)
        if self._equalities and self._equalities.columns != self._inequalities.columns:
            sizes = f"{self._inequalities.columns} and {self._equalities.columns}"
            raise ValueError(f"G and A must have the same number of columns, but have {sizes}")

    def _register_rows(self, name: str, matrix: Numeric, side_name: str, side: Numeric) -> Matrix:
        rows = Matrix(self, name, matrix)
        self.register_argument(side_name, side, event_dim=None)
        if (shape := tuple(getattr(self, side_name).shape))[-1:] not in ((), (1,), (rows.rows,)):
            raise ValueError(
                f"{side_name} needs one entry for each of {name}'s {rows.rows} rows, but has shape {shape}"
            )
        return rows

    def _check_event(self, shape: torch.Size) -> str | None:
        return self._inequalities.check_event(shape)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        terms: list[Term] = [bounded(self._inequalities.of(self, beta), high=self.h.to(beta))]
        return [*terms, equal(self._equalities.of(self, beta), self.b.to(beta))] if self._equalities else terms

    def _room(self, z: Tensor) -> Tensor:
        """The distance from z to each inequality's boundary, negative outside."""
        matrix = self._inequalities.of(self, z)
        return (self.h.to(z) - matrix.apply(z)) / matrix.row_lengths()

    def _penalty(self, z: Tensor) -> Tensor:
        tolerance = slack(safe_norm(z))
        inside = (self._room(z) >= -tolerance).all(-1)
        if self._equalities:
            inside = inside & (self._terms(z, z)[1].argument(z).abs() <= tolerance).all(-1)
        return indicator(inside, z)

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self._free_rows(beta, lam)[..., : self._inequalities.rows]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return self._room(theta) > tolerance

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return theta

    def _limit(self, beta: Tensor) -> Tensor:
        return self(beta)
