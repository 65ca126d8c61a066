"""Time and memory of the graph kernels at full size and at a tenth of it, forward and backward, from cold."""

import math

import torch

import torchprox as tp
from benchmarks.common import measure
from benchmarks.speed.peak_memory import in_new_process
from benchmarks.speed.plain_layer import planar_graph


def flow(nodes):
    graph = planar_graph(nodes)
    return tp.FeasibleFlow(graph), torch.randn(graph.num_edges, dtype=torch.float64)


def image(nodes):
    """A bright disc in unit noise."""
    side = round(math.sqrt(nodes))
    x = torch.linspace(-1, 1, side, dtype=torch.float64)
    beta = 2 * (torch.hypot(x, x[:, None]) < 0.6) + torch.randn(side, side, dtype=torch.float64)
    return tp.GraphFusedLasso(tp.Graph.grid(side, side)), beta.flatten()


def run(options):
    rows = []
    for name, build, size in (("FeasibleFlow, planar", flow, 40_000), ("GraphFusedLasso, grid", image, 256**2)):
        size = size // 16 if options.quick else size
        small, large = in_new_process(build, (size // 10, size))
        task = f"{name}, {size:,} nodes"
        timing = (
            f"{large['seconds'] / small['seconds']:.0f}× the time at a tenth of the size; "
            f"the first call, which analyses the graph, takes {large['first']:.2g} s"
        )
        memory = f"{large['added']:.0f} MB above the idle process; {small['added']:.0f} MB at a tenth of the size"
        rows += [
            measure(f"{task}: time", large["seconds"], "s", note=timing),
            measure(f"{task}: peak memory", large["peak"], "MB", "under 2 GB", memory),
        ]
    return rows
