"""The data as the sampler sees them, and the Gaussian likelihood's normal equations."""

import numpy as np

from torchprox.models.flows.data import FlowData


class Observations:
    """Flows in units of their RMS, with a column for each edge and then, if any was measured, for each node.

    Factors are passed with one flow an arc: the edges, and then the external flow at each node.
    """

    def __init__(self, data: FlowData) -> None:
        self.unit = data.rms
        if self.unit == 0:
            raise ValueError("every flow is zero or missing, so there is nothing to fit")
        measured = data.external is not None and not np.isnan(data.external).all()
        table = np.hstack([data.values, data.external]) if measured else data.values  # type: ignore[list-item]
        self.seen = np.ascontiguousarray(~np.isnan(table), dtype=np.float64)
        # Single precision makes the table, and so the draws, the same in any units.
        self.values = np.ascontiguousarray(np.nan_to_num(table / self.unit).astype(np.float32), dtype=np.float64)
        self.times, self.columns = table.shape
        self.count = int(self.seen.sum())

    def residual(self, loadings: np.ndarray, flows: np.ndarray) -> np.ndarray:
        return self.values - self.seen * (loadings.T @ flows[:, : self.columns])

    def for_factors(self, loadings: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """`pull` and `gram` such that a column's log likelihood is pull·f − ½ fᵀ gram f in its flows f."""
        return _normal_equations(self.values.T, self.seen.T, loadings, noise)

    def for_loadings(self, flows: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The same for each time, in its loadings."""
        return _normal_equations(self.values, self.seen, flows[:, : self.columns], noise)


def _normal_equations(
    values: np.ndarray, seen: np.ndarray, basis: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    size, scaled = len(basis), basis / noise**2
    products = (basis[:, None] * scaled).reshape(size * size, -1)
    return values @ scaled.T, (seen @ products.T).reshape(len(seen), size, size)
