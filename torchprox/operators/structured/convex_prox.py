"""The prox of any penalty that CVXPY can state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.operators import defaults
from torchprox.operators.base import Prox
from torchprox.operators.checks import reject
from torchprox.operators.inputs import Numeric
from torchprox.operators.iterative import Iterative
from torchprox.solvers.split.terms import Term
from torchprox.solvers.threshold import nonzero, safe_norm


class ConvexProx(Iterative):
    """Solves argmin_z λ g(z) + ½‖z − β‖² with cvxpylayers, and differentiates the solution implicitly.

    A conic solver knows nothing of structure, so both summaries are numerical. Entries of θ within
    1e-8 · max|β| of zero are set to zero, and `support` marks the rest. `dimension` counts the
    Jacobian's singular values above 1e-6, at one backward pass a coordinate.

    Args:
        g: Takes a CVXPY variable and returns a convex scalar expression. `None` makes the operator a set.
        shape: The shape of one problem: a length, or the sizes of one or two axes.
        constraints: Takes the same variable and returns a list of constraints.
        parameters: A value for each `cvxpy.Parameter` that the two use: a number, a tensor or an
            `nn.Parameter`. Gradients reach it, and axes in front of the parameter's own are batch axes.
        solver: `"auto"` or `"cvxpylayers"`, which are the same here.
        max_iterations: When the conic solver gives up on a row.
    """

    _needs_layer = True
    _user_code = ("_statement",)

    def __init__(
        self,
        g: Callable[[Any], Any] | None,
        shape: int | Sequence[int],
        constraints: Callable[[Any], list[Any]] | None = None,
        *,
        parameters: Mapping[Any, Numeric] | None = None,
        solver: str = "auto",
        max_iterations: int = 100_000,
    ) -> None:
        from torchprox.solvers.conic.statement import Statement

        super().__init__(solver, max_iterations)
        if solver == "admm":
            raise ValueError('ConvexProx has no solver="admm"; a Sum of built-in operators has')
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if len(self.shape) not in (1, 2) or min(self.shape) < 1:
            raise ValueError(f"shape must be one or two positive sizes, but got {shape!r}")
        self._statement = Statement(g, constraints, self.shape, parameters or {})
        self.event_dim, self.is_set = len(self.shape), self._statement.is_set
        for index, parameter in enumerate(self._statement.parameters):
            name, label = f"parameter{index}", f"the value of {parameter.name()}"
            self.register_argument(name, (parameters or {}).get(parameter, parameter.value), parameter.ndim)
            value = getattr(self, name)
            if value.shape[value.dim() - parameter.ndim :] != parameter.shape:
                raise ValueError(f"{label} must end in shape {parameter.shape}, but has shape {tuple(value.shape)}")
        self._check_signs()

    def _values(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._argument_dims]

    def _check_signs(self) -> None:
        """CVXPY relies on a parameter's declared sign, and cvxpylayers never checks it."""
        for (name, sign), value in zip(self._statement.signs, self._values(), strict=True):
            if sign:
                reject(sign * value < 0, value, f"{name} must not be {'negative' if sign > 0 else 'positive'}")

    def _check_event(self, shape: torch.Size) -> str | None:
        return None if shape == self.shape else f"trailing axes of shape {self.shape}"

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        self._check_signs()
        return super()._prox(beta, lam)

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return Prox._terms(self, beta, lam)

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        return self._statement.state(z, stage, self._values())

    def _penalty(self, z: Tensor) -> Tensor:
        return self._statement.evaluate(z, self._values())[0]

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return theta != 0

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        if self.is_set:
            return theta
        beta = theta + lam * self._statement.evaluate(theta, self._values())[1]
        for _ in range(20):  # the subgradient is less accurate than the map, which can correct it
            missed = (self._prox(beta, lam) - theta).detach()
            error = safe_norm(missed, self.event_dim) / nonzero(safe_norm(beta, self.event_dim))
            if not (error <= 1e-4).all():
                raise ValueError("ConvexProx found no beta that maps to theta; is theta within the constraints?")
            if (error <= max(1e-10, torch.finfo(theta.dtype).eps)).all():
                break
            beta = beta - missed
        return beta

    def _limit(self, beta: Tensor) -> Tensor:
        return self(beta) if self.is_set else defaults.settled_map(self, beta, tolerance=1e-3)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
