"""A guide's distribution for β in which each part of θ is off or on."""

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, is_validation_enabled
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torchprox.inference.variational.dead_zones import dead_zones, obstacle
from torchprox.operators import Prox
from torchprox.priors.checks import require_operator_and_base

_CERTAIN = 40.0  # log odds whose probability rounds to one
_RAREST, _FARTHEST = 0.01, 15.0


class GatedNormal(TorchDistribution):
    """A distribution of β, for a guide, under which each part of θ = prox(β, λ) is exactly zero or normal.

        on, with probability sigmoid(logits):    θ ~ N(loc, scale²), and β is its preimage
        off:                                     β follows `base` inside the dead zone, at no cost in KL

    Draws and densities are exact, and so is the ELBO. A gate's gradient needs the change in the log likelihood
    between off and on, which is estimated from its slope at whichever end was drawn. That is unbiased where the
    log likelihood is quadratic in the part, and has the error of the trapezoidal rule elsewhere.

    Args:
        prox: The prior's operator: `L1`, whose parts are coordinates, or `GroupLasso`, whose parts are groups.
        base: The base that the model uses: normal, Laplace or Cauchy entries under `L1`; normal or Laplace ones
            centred at zero under `GroupLasso`.
        lam: The λ that the model uses, as the operator takes it. If it is random, the guide's draw of it.
        logits: The log odds that each part is on, shaped as the operator's `support`.
        loc: The mean of θ where it is on, shaped as β.
        scale: Its standard deviation.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "logits": constraints.real,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    has_rsample = True

    def __init__(
        self, prox: Prox, base: Distribution, lam: float | Tensor, logits: Tensor, loc: Tensor, scale: Tensor
    ) -> None:
        require_operator_and_base(prox, base)
        if reason := obstacle(prox, base, read_values=is_validation_enabled()):
            raise ValueError(f"for a GatedNormal, {reason}")
        if isinstance(lam, Distribution):
            raise TypeError("lam must be a value, not a distribution; sample it in the guide first")
        self._zones = zones = dead_zones(prox, base, lam)
        like = zones.radius
        if is_validation_enabled() and not (like >= 0).all():
            raise ValueError(f"lam must not be negative, but got {lam}")
        logits, self.loc, self.scale = (
            each if isinstance(each, Tensor) else like.new_tensor(each) for each in (logits, loc, scale)
        )
        self.base, self._lam = base, lam
        event = base.event_shape
        self._part_axes = tuple(range(prox.event_dim - len(event) - 1, 0))
        parts = zones.total(like.new_empty(event)).shape
        try:
            shape = torch.broadcast_shapes(zones.shape, self.loc.shape, self.scale.shape)
            gates = torch.broadcast_shapes(logits.shape, parts)
            batch = torch.broadcast_shapes(shape[: -len(event)], gates[: -len(parts)])
            fits = shape[-len(event) :] == event and gates[-len(parts) :] == parts
        except RuntimeError:
            fits = False
        if not fits:
            given = ", ".join(str(tuple(each.shape)) for each in (logits, self.loc, self.scale))
            raise ValueError(
                f"logits must end in shape {tuple(parts)}, loc and scale in {tuple(event)}, and their batch axes must "
                f"broadcast; but they have shapes {given}"
            )
        self._parts = parts
        self.logits = torch.where(zones.radius > 0, logits.nan_to_num(math.nan, _CERTAIN, -_CERTAIN), _CERTAIN)
        super().__init__(batch, event)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def inclusion(self) -> Tensor:
        """The probability that each part is on."""
        return self.logits.sigmoid().expand(self.batch_shape + self._parts)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "GatedNormal":
        expanded = copy.copy(self)
        # λ may have axes that the base lacks, such as that of vectorised particles.
        expanded._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return expanded

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        zones, shape = self._zones, self._extended_shape(torch.Size(sample_shape))
        inside, if_off = zones.draw(shape)
        theta = self.loc + self.scale * torch.randn_like(inside)
        chance = self.logits.detach().sigmoid()
        on = (
            torch.rand(shape[: -len(self.event_shape)] + self._parts, dtype=inside.dtype, device=inside.device) < chance
        )
        outside, log_stretch = zones.lift(theta)
        beta: Any = torch.where(zones.spread(on), outside, inside)
        if not torch.is_grad_enabled():
            return beta

        # The slab's density is differentiated through θ alone, which leaves no noise once the slab is right.
        if_on = self._slab_ratio(theta, outside, self.loc.detach(), self.scale.detach()) + log_stretch
        jump = zones.jump(self.loc, self.scale)
        ratio = torch.where(on, if_on + jump - jump.detach(), if_off) - self._log_gate(on).detach()
        with torch.no_grad():
            weight, rest = self._gate_gradient(on, theta, if_on - if_off - self.logits)
        nudge = self.logits - self.logits.detach()
        beta.drawn_by = self, ratio + nudge * rest
        # `ProximalPrior` adds these zeros to θ, since no gradient leaves a dead zone through β.
        beta.gate_gradient = zones.spread(nudge * weight) * theta.detach()
        return beta

    def _gate_gradient(self, on: Tensor, theta: Tensor, saving: Tensor) -> tuple[Tensor, Tensor]:
        """The logits' gradient is weight · ⟨θ, the log likelihood's slope at this draw⟩ + rest.

        Its mean is p(1 − p)(gain + saving). Turning a part on gains about ⟨θ, slope at 0 + slope at θ⟩/2 in log
        likelihood, and lowers the KL divergence by `saving`.
        """
        up, down = self.logits.sigmoid(), (-self.logits).sigmoid()
        return torch.where(on, down, up) / 2, up * down * saving

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        source, ratio = getattr(value, "drawn_by", (None, value))
        if source is not self:
            zones = self._zones
            value = value.expand(torch.broadcast_shapes(value.shape, self.batch_shape + self.event_shape))
            on, theta = zones.prox.support(value, self._lam), zones.prox(value, self._lam)
            if_on = self._slab_ratio(theta, value, self.loc, self.scale) + zones.lift(theta)[1]
            ratio = torch.where(on, if_on, zones.log_mass(value)) - self._log_gate(on)
        return self.base.log_prob(value) - ratio.sum(self._part_axes)

    def _slab_ratio(self, theta: Tensor, beta: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        """For each part, the base's log density at β less the slab's at θ."""
        log_slab = -((theta - loc) / scale).square() / 2 - scale.log() - math.log(2 * math.pi) / 2
        return self._zones.total(self._zones.entries.log_prob(beta) - log_slab)

    def _log_gate(self, on: Tensor) -> Tensor:
        return logsigmoid(torch.where(on, self.logits, -self.logits))


class FreeGates(GatedNormal):
    """For logits that are each a parameter: their gradient is the natural one, without the factor p(1 − p).

    With that factor a gate learns ever more slowly as it grows sure, and mostly from its rare state. Here the slope at
    the end that was not drawn is predicted from the slab, taken as the part's posterior. Each draw corrects the
    prediction at its own end, weighted by the inverse of its probability, so the optimum is the same. That weight is
    capped, which leaves some of the prediction's error in gates that are over 99% sure.

    A part that is that surely off is seldom drawn on, so its slab would stay wherever it was left, perhaps with the
    wrong sign, and the gate would never reopen. The same prediction gives the slab's centre a gradient meanwhile.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        beta: Any = super().rsample(sample_shape)
        if torch.is_grad_enabled():
            zones, centre = self._zones, self.loc.detach()
            nudge = zones.spread(self.logits < math.log(_RAREST)) * (self.loc - centre)
            beta.gate_gradient = beta.gate_gradient + nudge
            beta.drawn_by = self, beta.drawn_by[1] - zones.total(nudge * centre / self.scale.detach().square())
        return beta

    def _gate_gradient(self, on: Tensor, theta: Tensor, saving: Tensor) -> tuple[Tensor, Tensor]:
        weight = 1 / self._log_gate(on).exp().clamp(min=_RAREST)
        at_zero, at_theta = (self._zones.total(theta * (self.loc - end) / self.scale.square()) for end in (0, theta))
        rest = saving + (at_zero + at_theta - weight * torch.where(on, at_theta, at_zero)) / 2
        # A gate is held near ±15, so that it can come back in a few steps if the rest of the fit changes its mind.
        is_free = self.logits.abs() < _FARTHEST
        return is_free * weight / 2, torch.where(is_free, rest, -self.logits.sign())
