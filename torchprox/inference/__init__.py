"""Sampling, and summaries of the draws."""

from torchprox.inference.fit import fit
from torchprox.inference.kernel import BatchedHMC
from torchprox.inference.notices import SamplingError, SamplingWarning
from torchprox.inference.posterior import Posterior, load
from torchprox.inference.variational import variational_posterior

__all__ = ["BatchedHMC", "Posterior", "SamplingError", "SamplingWarning", "fit", "load", "variational_posterior"]
