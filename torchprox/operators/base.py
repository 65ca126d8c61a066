"""The contract that every operator keeps."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchprox.operators import defaults
from torchprox.operators.checks import indicator_of_zero
from torchprox.operators.infinities import searched_stand_in
from torchprox.operators.inputs import (
    Numeric,
    as_constant,
    as_tensor,
    checked_lam,
    is_finite,
    pad_axes,
    without_autocast,
)
from torchprox.operators.traits import Chaining, Cost
from torchprox.solvers.native.custom_op import is_eager, is_plain
from torchprox.solvers.native.precision import or_in_float32, widest
from torchprox.solvers.split.linear_map import LinearMap
from torchprox.solvers.split.terms import Mapped, Term

Hook = Callable[[Tensor, Tensor], Tensor]
# Attributes that stored pickles hold under another name.
_STORED_NAMES = {"_homogeneous": "is_homogeneous"}
_WORKING_TYPES = (torch.float32, torch.float64)


class Argument(NamedTuple):
    """A tensor that an operator was given; an entrywise one has been given all the event's axes."""

    value: Tensor
    event_dim: int
    is_entrywise: bool


class Prox(nn.Module):
    """The proximal map of a convex penalty g.

        prox(β, λ) = argmin_z λ g(z) + ½‖z − β‖²

    The last `event_dim` axes of β are one problem, and any leading axes are a batch. `lam`, and the
    leading axes of the operator's own arguments, broadcast against the batch.

    A subclass defines `_prox` and `_penalty`, and may define `_support`, `_dimension`, `_preimage` and
    `_limit`. The public methods check and broadcast the input before calling them, so a hook gets a
    finite float32 or float64 tensor with the whole batch shape, and `lam` as a tensor that broadcasts
    against it, with axes of size one in place of the event.

    A subclass may have changed the map, so it does not inherit `is_polyhedral`, `chaining`, `dead_zones`,
    `fused_pairs` or `penalized_differences`.

    Attributes:
        event_dim: The number of trailing axes that make one problem.
        is_set: Whether g is the indicator of a set, so that λ plays no part.
        is_homogeneous: Whether g(cz) = c·g(z) for c > 0, as for norms and cones. Its conjugate is then a set.
        is_polyhedral: Whether g is finite and piecewise linear, so that the Jacobian is a projector of rank
            `dimension`. Samplers then move λ with θ held.
        chaining: Which sums with this operator have a closed form.
        own_cost: How long the map takes, apart from the operators inside it.
    """

    event_dim: int = 1
    is_set: bool = False
    is_homogeneous: bool = False
    is_polyhedral: bool = False
    chaining: Chaining = Chaining()
    own_cost: Cost = Cost.LIGHT
    # A method that `_short_way` calls with β, λ and the arguments, scalars as floats. It returns θ, or None for the
    # usual way, and itself checks the event's shape and that β is finite.
    _direct: Any = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in {
            "is_polyhedral",
            "chaining",
            "dead_zones",
            "fused_pairs",
            "penalized_differences",
            "_direct",
        } - set(vars(cls)):
            setattr(cls, name, getattr(Prox, name))

    def __init__(self) -> None:
        super().__init__()
        self._argument_dims: dict[str, int] = {}
        self._entrywise: list[str] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({_STORED_NAMES.get(name, name): value for name, value in state.items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(or_in_float32(fn), recurse)

    def register_argument(self, name: str, value: Numeric, event_dim: int | None = 0) -> None:
        """Keep a numeric argument as a parameter, if it is one, or else as a buffer.

        Its axes before the last `event_dim` are batch axes; `None` is for an argument that broadcasts
        against β entry by entry. Python numbers are kept in double precision, and a hook reads the
        argument as `self.name.to(beta)`.
        """
        if not isinstance(value, Tensor):
            value = as_tensor(name, value, torch.float64)
        elif not value.is_floating_point():
            value = widest(value)
        if event_dim is None:
            self._entrywise.append(name)
            event_dim = min(value.dim(), self.event_dim)
        if value.dim() < event_dim:
            raise ValueError(f"{name} needs at least {event_dim} axes, but has shape {tuple(value.shape)}")
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)
        self._argument_dims[name] = event_dim

    def forward(self, beta: Tensor, lam: float | Tensor = 1.0) -> Tensor:
        """θ = prox(β, λ). Infinite entries of β give the map's limit, if it is finite; other bad rows are NaN."""
        if self._direct is not None and (theta := self._short_way(beta, lam)) is not None:
            return theta
        return self._evaluate(self._prox, "beta", beta, lam)

    def prox(self, beta: Tensor, lam: float | Tensor = 1.0) -> Tensor:
        """The same as calling the operator."""
        return self(beta, lam)

    def penalty(self, z: Tensor) -> Tensor:
        """g(z), one value a problem; infinite outside a set."""
        return self._evaluate(lambda x, _: self._penalty(x), "z", z, 1.0)

    def support(self, beta: Tensor, lam: float | Tensor = 1.0) -> Tensor:
        """Booleans that say which parts of θ are on; all false in a row whose θ is NaN."""
        with torch.no_grad():
            return self._evaluate(self._support, "beta", beta, lam)

    def dimension(self, beta: Tensor, lam: float | Tensor = 1.0) -> Tensor:
        """The dimension of the set that θ lands in, which is the rank of the Jacobian."""
        with torch.no_grad():
            return self._evaluate(self._dimension, "beta", beta, lam)

    def preimage(self, theta: Tensor, lam: float | Tensor = 1.0) -> Tensor:
        """Some β that maps to θ, for a θ that the map can reach."""
        return self._evaluate(self._preimage, "theta", theta, lam)

    def limit(self, beta: Tensor) -> Tensor:
        """The map as λ → ∞: the minimiser of g that is nearest to β."""
        return self._evaluate(lambda x, _: self._limit(x), "beta", beta, 1.0, is_limit=True)

    def dead_zones(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor] | None:
        """Labels and radii that broadcast against β, if θ has parts that switch off on their own; else None.

        The entries of a problem with one label, a constant from 0 to its size less one, are a part. A part whose
        Euclidean norm in β is under its radius is zero in θ, whatever the others are. Samplers use this to
        propose births and deaths.
        """
        return None

    def fused_pairs(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor] | None:
        """Pairs (i, j) and their costs c, if λg has the terms c·|zᵢ − zⱼ|; else None.

        The pairs are a constant of shape (m, 2) that indexes a problem's flattened entries, and the costs broadcast
        against (*batch, m). Samplers use this to move entries in and out of fused regions.
        """
        return None

    def penalized_differences(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[int, Tensor] | None:
        """k and the cost c, if λg is c·Σ|Δᵏz| along the last axis; else None.

        The cost broadcasts against the batch. Samplers use this to add, remove and shift knots.
        """
        return None

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        if type(self).prox is not Prox.prox:  # a subclass that defined the map under its public name
            return self.prox(beta, lam)
        raise NotImplementedError(f"{type(self).__name__} must define _prox(beta, lam)")

    def _penalty(self, z: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define _penalty(z)")

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self(beta, self._per_problem(lam)) != 0

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return defaults.jacobian_rank(lambda x: self(x, self._per_problem(lam)), beta, self.event_dim)

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return defaults.subgradient_step(self, theta, lam)

    def _limit(self, beta: Tensor) -> Tensor:
        return defaults.settled_map(self, beta)

    def _stand_in(self, beta: Tensor) -> Tensor:
        """For a β with infinite or enormous entries, a moderate one with the same θ at every λ, where there is one."""
        return beta

    def _conjugate_prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        """The prox of g*, by Moreau's identity; override it where the subtraction would blur exact ties."""
        if self.is_homogeneous:
            return beta - self(beta)
        x = beta / lam
        return lam * (x - self(x, 1 / self._per_problem(lam)))

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        """g*(z) = sup_x ⟨z, x⟩ − g(x)."""
        if self.is_homogeneous:
            return indicator_of_zero(self(z), z, self.event_dim)
        raise NotImplementedError(f"the value of the conjugate of {type(self).__name__} is not known")

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        """`beta` is there for its shape, and `lam` has shape (..., 1)."""
        shape = tuple(beta.shape[-self.event_dim :])
        identity = LinearMap.identity(math.prod(shape), beta)
        return [Mapped(identity, None, lam, shape, self._prox, self._cvxpy, self._cvxpy_conjugate)]

    def as_terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        """λg as the terms that ADMM and cvxpylayers work from."""
        return self._terms(beta, lam)

    def _cvxpy(self, z: Any, stage: Any) -> Any:
        """g at the CVXPY expression z, on a `solvers.conic.stage.Stage`; needed only with the default `_terms`."""
        raise NotImplementedError(f'CVXPY has no statement of {type(self).__name__}; a sum with it needs solver="admm"')

    def _cvxpy_conjugate(self, y: Any, stage: Any, scale: Tensor) -> Any:
        """The same for (scale · g)*."""
        name = type(self).__name__
        raise NotImplementedError(f'CVXPY has no statement of the conjugate of {name}; use solver="admm"')

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        """The support of a point that a solver found, to which it is off by at most `tolerance`."""
        return self._support(theta, tolerance)

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        """One coordinate for each direction in which θ can move; maps that `Sum` chains define it."""
        raise NotImplementedError

    @property
    def total_cost(self) -> Cost:
        """The highest `own_cost` of this operator and those inside it."""
        return max(part.own_cost for part in self.modules() if isinstance(part, Prox))

    @property
    def is_slow(self) -> bool:
        """Whether one problem takes milliseconds."""
        return self.total_cost is Cost.SLOW

    def _operands(self) -> dict[str, "Prox"]:
        return {name: child for name, child in self._modules.items() if isinstance(child, Prox)}

    def list_arguments(self) -> list[Argument]:
        """The arguments of this operator, then those of the operators inside it."""
        listed = []
        for name, dims in self._argument_dims.items():
            value = getattr(self, name)
            missing = self.event_dim - dims if name in self._entrywise else 0
            listed.append(Argument(value[(None,) * missing], dims + missing, name in self._entrywise))
        return listed + [argument for child in self._operands().values() for argument in child.list_arguments()]

    def with_arguments(self, values: Iterator[Tensor]) -> "Prox":
        """A shallow copy with other values for what `list_arguments` lists."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, **{name: next(values) for name in self._argument_dims})
        twin.__dict__["_argument_dims"] = self._argument_dims | dict.fromkeys(self._entrywise, self.event_dim)
        children = {name: child.with_arguments(values) for name, child in self._operands().items()}
        twin.__dict__["_modules"] = self._modules | children
        return twin

    def _check_event(self, shape: torch.Size) -> str | None:
        return None

    def _per_problem(self, lam: Tensor) -> Tensor:
        """A hook's `lam` as the public methods take it: without the event's axes."""
        return lam.reshape(lam.shape[: lam.dim() - self.event_dim])

    def _per_entry(self, value: Tensor, like: Tensor) -> Tensor:
        """One number a problem, made to broadcast against `like` and given its dtype and device."""
        return value.to(like).reshape(value.shape + (1,) * self.event_dim)

    def batch_shapes(self) -> dict[str, torch.Size]:
        """The batch axes of each argument that has any, those of inner operators included."""
        shapes = {}
        for name, event_dim in self._argument_dims.items():
            shape = getattr(self, name).shape
            if len(shape) > event_dim:
                shapes[name] = shape[: len(shape) - event_dim]
        for path, child in self._operands().items():
            shapes.update({f"{path}.{name}": shape for name, shape in child.batch_shapes().items()})
        return shapes

    def _evaluate(self, hook: Hook, name: str, x: Tensor, lam: float | Tensor, is_limit: bool = False) -> Tensor:
        """Call a hook on checked input, in at least single precision, and mark the rows that were not finite."""
        x = self.checked_input(name, x)
        dtype = x.dtype
        if dtype not in _WORKING_TYPES:
            x = x.float()
        lam = checked_lam(lam, x)
        x = self._broadcast(name, x, lam)
        # On the CPU a look at the data is cheaper than masking them.
        can_look = x.is_cpu and is_eager(x, lam)
        if can_look and is_finite(x) and is_finite(lam):
            result = without_autocast(hook, x, self._per_entry(lam, x))
            result = result.clone() if result is x else result
            return result.to(dtype) if result.is_floating_point() else result
        finite_lam = self._per_entry(lam.nan_to_num(1.0, 1.0, 1.0), x)
        if name == "beta" and (stand_in := self._stand_in(x)) is not x:
            x = torch.where(pad_axes(self._total(x.detach().square()) < math.inf, x.dim()), x, stand_in)
        if name == "beta" and can_look and x.isinf().any():
            x, finite_lam = self._without_infinities(hook if is_limit else self._prox, x, finite_lam)
        finite = (self._total(x.detach()) + lam.detach()).abs() < math.inf
        result = without_autocast(hook, torch.where(pad_axes(finite, x.dim()), x, 0.0), finite_lam)
        finite = pad_axes(finite, result.dim())
        if result.is_floating_point():
            return torch.where(finite, result, math.nan).to(dtype)
        return result * finite

    def _short_way(self, beta: Tensor, lam: Any) -> Tensor | None:
        """`_direct`, if β is plain data on the CPU, and λ and the arguments are constants with no batch axes."""
        if not (is_plain(beta) and beta.dtype in _WORKING_TYPES and beta.ndim >= self.event_dim):
            return None
        lam = lam if isinstance(lam, (float, int)) else as_constant(lam, 0)
        if lam is None or not 1e-30 < lam < 1e30:
            return None
        # A module's own search for its attributes takes as long as a small kernel.
        values, buffers = [], (own := self.__dict__)["_buffers"]
        for name, event_dim in own["_argument_dims"].items():
            value = buffers[name] if name in buffers and name not in own else getattr(self, name)
            if (value := as_constant(value, event_dim)) is None:
                return None
            values.append(value)
        return self._direct(beta, float(lam), *values)

    def _total(self, x: Tensor) -> Tensor:
        return x.sum(tuple(range(-self.event_dim, 0))) if self.event_dim else x

    def _without_infinities(self, hook: Hook, beta: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
        """β and λ in double precision, with a stand-in for each infinity at which `hook` has a finite limit."""
        beta, lam = beta.double(), lam.double()
        arguments = [x.value.detach().nan_to_num(0.0, 0.0, 0.0).abs() for x in self.list_arguments()]
        scale = max([x.max().item() for x in arguments if x.numel()], default=1.0) * lam.detach().clamp(min=1)
        values = searched_stand_in(lambda x: without_autocast(hook, x, lam), beta, self.event_dim, scale)
        return torch.where(beta.isinf(), values, beta), lam

    def checked_input(self, name: str, x: Tensor) -> Tensor:
        """`x` as a real tensor whose event suits this operator, or an error that calls it `name`."""
        if not isinstance(x, Tensor):
            x = as_tensor(name, x, None)
        if x.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {x.dtype}")
        if (wanted := self.shape_needed(x.shape)) is not None:
            raise ValueError(f"{type(self).__name__} needs {wanted}, but {name} has shape {tuple(x.shape)}")
        return x if x.is_floating_point() else x.to(torch.get_default_dtype())

    def shape_needed(self, shape: torch.Size) -> str | None:
        """What the trailing axes must be, in words, if they cannot be those of `shape`."""
        event = shape[max(len(shape) - self.event_dim, 0) :]
        if len(event) < self.event_dim or 0 in event:
            return f"{self.event_dim} non-empty trailing ax{'i' if self.event_dim == 1 else 'e'}s"
        return self._check_event(event)

    def _broadcast(self, name: str, x: Tensor, lam: Tensor) -> Tensor:
        shapes = self.batch_shapes()
        if not shapes and lam.dim() == 0:
            return x
        split = x.dim() - self.event_dim
        shapes = {name: x.shape[:split], "lam": lam.shape, **shapes}
        try:
            batch = torch.broadcast_shapes(*shapes.values())
        except RuntimeError:
            listed = ", ".join(f"{key} {tuple(shape)}" for key, shape in shapes.items())
            raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
        return x.expand(*batch, *x.shape[split:])

    def __add__(self, other: "Prox") -> "Prox":
        from torchprox.operators.calculus.sum import Sum

        return Sum(self, other) if isinstance(other, Prox) else NotImplemented

    def __mul__(self, scale: Numeric) -> "Prox":
        from torchprox.operators.calculus.scaled import Scaled

        return NotImplemented if isinstance(scale, Prox) else Scaled(self, scale)

    __rmul__ = __mul__

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._argument_dims}
        return ", ".join(
            f"{name}={value.item():g}" if value.dim() == 0 and not value.is_meta else f"{name}: {tuple(value.shape)}"
            for name, value in values.items()
        )
