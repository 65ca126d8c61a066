"""Soft thresholding of independent coordinates: a spike at zero and a slab."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchprox.operators import L1
from torchprox.priors.conversion import full_shape
from torchprox.priors.induced.bases import coordinates, log_density, log_interval_masses
from torchprox.priors.induced.case import sum_of_switches


class Sparse:
    """θⱼ is zero with probability P(|βⱼ| ≤ λwⱼ), and elsewhere has the density π(θⱼ + λwⱼ·sign θⱼ)."""

    def __init__(self, prox: L1, base: Distribution) -> None:
        entries = coordinates(base)
        if entries is None:
            raise NotImplementedError(f"under L1 the base must have independent coordinates, but it is {base!r}")
        self.entries, self.weights, self.shape = entries, prox.weights.double(), full_shape(base)

    def _masses(self, lam: Tensor) -> tuple[Tensor, Tensor]:
        return log_interval_masses(self.entries, lam[..., None] * self.weights)

    def log_weight(self, theta: Tensor, lam: Tensor, rounding: float) -> Tensor:
        return torch.where(theta == 0, *self._masses(lam)).sum(-1)

    def log_prob(self, theta: Tensor, lam: Tensor, rounding: float) -> Tensor:
        slab = log_density(self.entries, theta + lam[..., None] * self.weights * theta.sign())
        return torch.where(theta == 0, self._masses(lam)[0], slab).sum(-1)

    def dimension_distribution(self, lam: Tensor) -> Tensor:
        on = self._masses(lam)[1].exp()
        return sum_of_switches(on.expand(torch.broadcast_shapes(on.shape, self.shape)), [1] * self.shape[-1])
