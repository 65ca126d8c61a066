"""Sampling, and summaries of the draws."""

from torchprox.inference.fit import fit
from torchprox.inference.kernel import BatchedHMC
from torchprox.inference.notices import SamplingError, SamplingWarning
from torchprox.inference.posterior import Posterior, load

__all__ = ["BatchedHMC", "Posterior", "SamplingError", "SamplingWarning", "fit", "load"]
