"""The potential and its gradient as tensors, for the samplers that are written in torch."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.draws import Draws
from torchprox.inference.notices import first_line, notify
from torchprox.inference.pyro_internals import is_numerical
from torchprox.inference.tracing.compiled import compiled
from torchprox.inference.tracing.proof import Mismatch, probes, slower
from torchprox.inference.tracing.recording import Untraceable
from torchprox.inference.tracing.replay import ReplayedForm
from torchprox.priors.reproducible import private_stream
from torchprox.solvers.events import count_failures, forget_warm_starts


class Potential:
    """Evaluates a target at one point, or at one point a chain, either as written or in its fast form.

    The fast form is built when it is first asked for. It is the native one on the CPU, unless that would call torch for
    each of many chains; otherwise a replay, which can be compiled. If there is none, the model as written serves, with
    a notice.
    """

    def __init__(self, target: Target, chains: int | None = None) -> None:
        self.target, self.chains, self._is_compiled = target, chains, False

    @functools.cached_property
    def _unmappable(self) -> str | None:
        """Why `vmap` refuses the model, which it does in many ways."""
        try:
            with private_stream(0), count_failures():
                _with_gradient(torch.vmap(self.target.potential), probes(self.target)[0][None])
        except Exception as error:
            return first_line(error)
        finally:
            forget_warm_starts()
        return None

    @functools.cached_property
    def _fast(self) -> Any:
        try:
            with private_stream(0), count_failures():
                return self._build(probes(self.target))
        except (Untraceable, Mismatch) as error:
            notify(slower(error, ", one chain at a time" if self.chains and self._unmappable else ""))
            return None
        finally:
            forget_warm_starts()

    def _build(self, points: list[Tensor]) -> Any:
        if self.target.centre.is_cpu:
            from torchprox.inference.tracing.native import Lowered, NativeForm  # loads numba

            form = NativeForm(Lowered(self.target, points), quiet=True)  # the sampler's own calls cost more
            if not (self.chains and form.machine.call_outs) or self._unmappable:
                return form
        elif self.chains and self._unmappable:
            raise Untraceable(f"cannot be vectorised ({self._unmappable})")
        return ReplayedForm(self.target, self._batches(points))

    def _batches(self, points: list[Tensor]) -> list[Tensor]:
        return [z.expand(self.chains, -1) if self.chains else z for z in points]

    def compile(self) -> None:
        """Compile the fast form if it is a replay, once. If that fails, the replay serves, with a notice."""
        if self._is_compiled or not isinstance(self._fast, ReplayedForm):
            return
        self._is_compiled = True
        try:
            with private_stream(0), count_failures():
                self._fast = compiled(self._fast, self._batches(probes(self.target)), self.target.spread)
        except Exception as error:  # whatever went wrong, the replay is still right
            notify(f"The model could not be compiled ({first_line(error)}), so it runs more slowly.")
        finally:
            forget_warm_starts()

    def __call__(self, z: Tensor, fast: bool = False) -> tuple[Tensor, Tensor]:
        """A failed factorisation in the model gives NaN, as in Pyro."""
        try:
            if fast and self._fast is not None:
                return self._fast(z)
            if self.chains and not self._unmappable:
                return _with_gradient(torch.vmap(self.target.potential), z)
        except Exception as error:
            if not is_numerical(error):
                raise
        return self._one_by_one(z)

    def _one_by_one(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if z.dim() > 1:
            values, gradients = zip(*map(self._one_by_one, z), strict=True)
            return torch.stack(values), torch.stack(gradients)
        try:
            return _with_gradient(self.target.potential, z)
        except Exception as error:
            if not is_numerical(error):
                raise
            return z.new_tensor(torch.nan), torch.zeros_like(z)

    def check(self, z: Tensor, chain: int) -> None:
        """Raise `Mismatch` unless the fast form is the model at this chain's row of z, or at all of them."""
        if self._fast is not None:
            with count_failures():
                self._fast.check(z if self.chains and isinstance(self._fast, ReplayedForm) else z[chain])

    @property
    def seconds(self) -> float | None:
        """The nominal time of the fast form at one point, if it is native."""
        return getattr(self._fast, "seconds", None)

    @property
    def machine(self) -> Any:
        """The fast form's `Machine`, if it is native and never calls torch."""
        machine = getattr(self._fast, "machine", None)
        return None if machine is None or machine.call_outs else machine

    def draws(self, z: Tensor, fast: bool = False) -> Draws:
        """`Target.draw` for each row of z."""
        is_native = fast and self.seconds is not None
        return self._fast.draws(z.numpy()) if is_native else self.target.draws(z)


def _with_gradient(potential: Any, z: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        value = potential(z)
        return value.detach(), torch.autograd.grad(value.sum(), z)[0]
