"""A prior on λ that is stated on the scale of its effect."""

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.nn.functional import logsigmoid

from torchprox.operators import Prox
from torchprox.priors.calibration import deformation_curve
from torchprox.priors.checks import require_operator_and_base, require_penalty


class DeformationPrior(TorchDistribution):
    """The distribution of λ under which the deformation ω is Beta(a, b).

        ω(λ) = E‖β − prox(β, λ)‖ / E‖β − prox(β, ∞)‖,    β ~ base

    ω rises from 0, where θ = β, to 1, where θ is fully shrunk. If the map moves β even at λ = 0, that
    distance is subtracted above and below. The curve is estimated once, from a private random stream,
    and stored as a smooth spline; `rsample` and `log_prob` are exact for that spline.

    Args:
        prox: The operator. It must not be a set.
        base: The distribution of β.
        a: Larger values favour more shrinkage.
        b: Larger values favour less.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.positive
    has_rsample = True

    def __init__(self, prox: Prox, base: Distribution, a: float = 1, b: float = 1) -> None:
        require_operator_and_base(prox, base)
        require_penalty(prox)
        if not (0 < a < math.inf and 0 < b < math.inf):
            raise ValueError(f"a and b must be positive, but got a={a} and b={b}")
        self.a, self.b = float(a), float(b)
        self._curve, dtype = deformation_curve(prox, base)
        self._like = self._curve.cubics.new_zeros((), dtype=dtype)
        super().__init__()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "DeformationPrior":
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def deformation(self, lam: float | Tensor) -> Tensor:
        """ω at this λ."""
        lam = self._as_tensor(lam)
        return self._curve(lam.clamp(min=torch.finfo(lam.dtype).tiny).log())[0].sigmoid()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        zeros = self._like.expand(self._extended_shape(torch.Size(sample_shape)))
        # The logit of a Beta variable is the log of a ratio of Gammas, which never rounds to ±∞.
        up, down = (Gamma(zeros + shape, 1.0, validate_args=False).sample().log() for shape in (self.a, self.b))
        bounds = torch.finfo(zeros.dtype)
        return self._curve.inverse(up - down).exp().clamp(bounds.tiny, bounds.max)

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        log_lam = value.log()
        logit, slope = self._curve(log_lam)
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        density = self.a * logsigmoid(logit) + self.b * logsigmoid(-logit) + slope.log() - log_lam - log_beta
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def _as_tensor(self, value: float | Tensor) -> Tensor:
        return value if isinstance(value, Tensor) and value.is_floating_point() else self._like.new_tensor(value)

    def __repr__(self) -> str:
        return f"DeformationPrior(a={self.a:g}, b={self.b:g})"
