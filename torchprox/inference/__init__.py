"""Sampling, and summaries of the draws."""

from torchprox.inference.bayes_factor import BayesFactor, bayes_factor
from torchprox.inference.fit import fit
from torchprox.inference.kernel import BatchedHMC
from torchprox.inference.notices import SamplingError, SamplingWarning
from torchprox.inference.posterior import Posterior
from torchprox.inference.variational import variational_posterior

__all__ = [
    "BatchedHMC",
    "BayesFactor",
    "Posterior",
    "SamplingError",
    "SamplingWarning",
    "bayes_factor",
    "fit",
    "variational_posterior",
]
