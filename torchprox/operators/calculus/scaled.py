"""A multiple of a penalty."""

import torch
from torch import Tensor

from torchprox.operators.base import Prox
from torchprox.operators.calculus.wrapper import Wrapper
from torchprox.operators.checks import require_nonnegative
from torchprox.operators.inputs import Numeric, checked_lam
from torchprox.operators.traits import Chaining
from torchprox.solvers.split.terms import Term
from torchprox.solvers.threshold import nonzero


class Scaled(Wrapper):
    """What `scale * f` returns: f's map at `scale` times λ. A set stays a set, even at scale zero."""

    scale: Tensor

    def __init__(self, f: Prox, scale: Numeric) -> None:
        super().__init__(f)
        self.is_set, self.is_homogeneous = f.is_set, f.is_homogeneous
        self.register_argument("scale", scale)
        require_nonnegative("scale", self.scale)

    @property
    def is_polyhedral(self) -> bool:  # type: ignore[override]
        return self.f.is_polyhedral

    @property
    def chaining(self) -> Chaining:  # type: ignore[override]
        return self.f.chaining

    def _inner_lam(self, lam: Tensor) -> Tensor:
        return self._per_problem(lam) * self.scale.to(lam)

    def dead_zones(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor] | None:
        return self.f.dead_zones(beta, checked_lam(lam, beta) * self.scale.to(beta))

    def fused_pairs(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[Tensor, Tensor] | None:
        return self.f.fused_pairs(beta, checked_lam(lam, beta) * self.scale.to(beta))

    def penalized_differences(self, beta: Tensor, lam: float | Tensor = 1.0) -> tuple[int, Tensor] | None:
        return self.f.penalized_differences(beta, checked_lam(lam, beta) * self.scale.to(beta))

    def _prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self.f(beta, self._inner_lam(lam))

    def _stand_in(self, beta: Tensor) -> Tensor:
        return self.f._stand_in(beta)

    def _penalty(self, z: Tensor) -> Tensor:
        penalty = self.f.penalty(z)
        return torch.where(penalty.isinf(), torch.inf, self.scale.to(z) * penalty.nan_to_num(posinf=0.0))

    def _support(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self.f.support(beta, self._inner_lam(lam))

    def _dimension(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self.f.dimension(beta, self._inner_lam(lam))

    def _preimage(self, theta: Tensor, lam: Tensor) -> Tensor:
        return self.f.preimage(theta, self._inner_lam(lam))

    def _limit(self, beta: Tensor) -> Tensor:
        return torch.where(self._per_entry(self.scale, beta) > 0, self.f.limit(beta), self.f(beta, 0.0))

    def _conjugate_prox(self, beta: Tensor, lam: Tensor) -> Tensor:
        if self.is_set:
            return self.f._conjugate_prox(beta, lam)
        scale = self._per_entry(self.scale, beta)
        return scale * self.f._conjugate_prox(beta / nonzero(scale), lam / nonzero(scale))

    def _conjugate_penalty(self, z: Tensor) -> Tensor:
        if self.is_homogeneous:
            return super()._conjugate_penalty(z)
        return self.scale.to(z) * self.f._conjugate_penalty(z / self._per_entry(self.scale, z))

    def _terms(self, beta: Tensor, lam: Tensor) -> list[Term]:
        return self.f._terms(beta, lam * self.scale.to(lam)[..., None])

    def _support_at(self, theta: Tensor, tolerance: Tensor) -> Tensor:
        return self.f._support_at(theta, tolerance)

    def _free(self, beta: Tensor, lam: Tensor) -> Tensor:
        return self.f._free(beta, lam * self._per_entry(self.scale, lam))
