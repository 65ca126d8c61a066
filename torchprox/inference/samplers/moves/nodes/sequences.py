"""A site whose operator has `penalized_differences`, as sequences whose knots are born, die and shift."""

import numpy as np

from torchprox.inference.samplers.moves.nodes.sequences_kernel import sweep_sequences
from torchprox.inference.samplers.moves.nodes.sites import Nodes, Site, Sources
from torchprox.inference.samplers.moves.nodes.splines_kernel import ROWS
from torchprox.inference.tracing.lowering.kernels import solved_trend
from torchprox.solvers.exact.trend import stencil
from torchprox.solvers.tape import kernels

_JUMPS_A_SEQUENCE, _JUMPS_A_NODE, _SLIDES_A_NODE, _LENGTH = 100, 1.0, 1, 0.01


class Sequences(Nodes):
    """Its solution goes on with the knots' signs, and then each sequence's cost."""

    step, length = sweep_sequences, _LENGTH

    def __init__(self, site: Site, sources: Sources, differences: int) -> None:
        count, size = site.costs.at.size, len(site.coordinates)
        self._sizes = {"length": size // count, "differences": differences}
        solved = solved_trend(site.beta.tape, site.beta.reshape(count, -1), site.costs, differences)
        super().__init__(site, sources, [site.beta, solved, site.costs])
        jumps = _JUMPS_A_SEQUENCE * count + _JUMPS_A_NODE * size
        self.moves = round(jumps + _SLIDES_A_NODE * size)
        self._share_of_jumps = jumps / self.moves

    def _furnish(self, arrays: dict[str, np.ndarray]) -> dict[str, float]:
        arrays["rows"] = np.zeros((ROWS, len(self.coordinates)))
        arrays["stencil"] = np.array(stencil(self._sizes["differences"]))
        start = [kernels.trend_project.address, *[0] * 7]
        arrays["projection"] = np.concatenate([start, kernels.packed([arrays["stencil"]])])
        return {**self._sizes, "share_of_jumps": self._share_of_jumps}
