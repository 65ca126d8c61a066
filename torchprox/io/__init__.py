"""Tables in and out."""

from torchprox.io.flows import read_flows
from torchprox.models.flows.data import FlowData

__all__ = ["FlowData", "read_flows"]
