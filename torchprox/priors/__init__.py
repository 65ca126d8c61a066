"""Pyro priors built from proximal maps."""

from torchprox.priors.beliefs import choose_lam
from torchprox.priors.deformation import DeformationPrior
from torchprox.priors.induced.prior import InducedPrior
from torchprox.priors.jacobian import log_jacobian
from torchprox.priors.proximal import ProximalPrior

__all__ = ["DeformationPrior", "InducedPrior", "ProximalPrior", "choose_lam", "log_jacobian"]
