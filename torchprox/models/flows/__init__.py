"""Factor analysis of flows on a network."""

import importlib
from typing import TYPE_CHECKING, Any

from torchprox.models.flows.data import FlowData

__all__ = ["FlowData", "FlowFactors", "FlowPosterior", "simulate_flows"]

if TYPE_CHECKING:
    from torchprox.models.flows.model import FlowFactors
    from torchprox.models.flows.posterior import FlowPosterior
    from torchprox.models.flows.simulate import simulate_flows
else:

    def __getattr__(name: str) -> Any:
        """Load on first use the parts that need numba or SciPy, so that reading a file does not."""
        modules = {"FlowFactors": "model", "FlowPosterior": "posterior", "simulate_flows": "simulate"}
        if name in modules:
            return getattr(importlib.import_module(f"{__name__}.{modules[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
