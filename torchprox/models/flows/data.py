"""Flows on the edges of a network over time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

SIMULATED = "These data are simulated."
"""The note that marks simulated data."""


@dataclasses.dataclass(frozen=True, eq=False)
class FlowData:
    """Flows on the edges of a network over time; `read_flows` makes one from a table.

    Args:
        times: A label for each time, in order.
        nodes: A name for each node.
        edges: (m, 2) indices into `nodes`. A flow is positive from the first node to the second.
        values: (T, m) flows, NaN where missing.
        external: (T, n) measured flows into the network at each node, NaN where not measured.
        positions: (n, 2) coordinates for maps, NaN where unknown.
        notes: What was assumed in reading the data.
    """

    times: Sequence[Any]
    nodes: Sequence[str]
    edges: np.ndarray
    values: np.ndarray
    _: dataclasses.KW_ONLY
    external: np.ndarray | None = None
    positions: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        edges, n = np.asarray(self.edges), len(self.nodes)
        if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges) or edges.dtype.kind not in "iu":
            raise ValueError(f"edges must be integers of shape (m, 2), but got {edges.dtype} of shape {edges.shape}")
        if edges.min() < 0 or edges.max() >= n:
            raise ValueError(f"edges must index the {n} nodes, but run from {edges.min()} to {edges.max()}")
        if (edges[:, 0] == edges[:, 1]).any():
            raise ValueError("edges must join different nodes; give flows from outside the network as external")
        fields = {"times": list(self.times), "nodes": list(map(str, self.nodes)), "edges": edges.astype(np.int64)}
        shapes = {"values": (len(self.times), len(edges)), "external": (len(self.times), n), "positions": (n, 2)}
        for name, shape in shapes.items():
            if name == "values" or getattr(self, name) is not None:
                fields[name] = array = np.asarray(getattr(self, name), dtype=np.float64)
                if array.shape != shape:
                    raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")
                if np.isinf(array).any():
                    raise ValueError(f"{name} is infinite at {np.argwhere(np.isinf(array))[0].tolist()}")
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def rms(self) -> float:
        """The root mean square of the flows that are not missing."""
        seen = np.abs(self.values[~np.isnan(self.values)])
        largest = seen.max(initial=0.0)
        return float(largest * np.sqrt(np.mean((seen / largest) ** 2))) if largest else 0.0

    def __repr__(self) -> str:
        sizes = f"{len(self.times)} times, {len(self.nodes)} nodes, {len(self.edges)} edges"
        return f"FlowData({sizes}, {np.isnan(self.values).mean():.1%} missing)"
