"""Ready-made Pyro models, each with a `fit` that takes arrays or pandas objects in any units."""

from torchprox.models.change_points import ChangePoints
from torchprox.models.envelope import EnvelopeRegression
from torchprox.models.factor_model import FactorModel
from torchprox.models.flows import FlowFactors, FlowPosterior, simulate_flows
from torchprox.models.low_rank import LowRankMatrix
from torchprox.models.regression import SparseRegression

__all__ = [
    "ChangePoints",
    "EnvelopeRegression",
    "FactorModel",
    "FlowFactors",
    "FlowPosterior",
    "LowRankMatrix",
    "SparseRegression",
    "simulate_flows",
]
