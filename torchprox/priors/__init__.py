"""Pyro priors built from proximal maps."""

from torchprox.priors.deformation import DeformationPrior
from torchprox.priors.proximal import ProximalPrior

__all__ = ["DeformationPrior", "ProximalPrior"]
