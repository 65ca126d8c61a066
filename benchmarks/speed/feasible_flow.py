"""FeasibleFlow's exact kernel against a plain cvxpylayers layer, forward and backward."""

import cvxpy as cp
import torch

import torchprox as tp
from benchmarks.common import compare
from benchmarks.speed.plain_layer import (
    cold_seconds,
    peer_seconds,
    plain_layer,
    planar_graph,
    scipy_incidence,
    warm_seconds,
)


def run(options):
    torch.manual_seed(0)
    graph = planar_graph(60 if options.quick else 382)
    incidence, op = scipy_incidence(graph), tp.FeasibleFlow(graph).to(options.device)
    layer = plain_layer(lambda z: cp.norm1(z) + cp.norm1(incidence @ z), graph.num_edges)
    beta = torch.randn(10, graph.num_edges, dtype=torch.float64, device=options.device)
    rows = []
    for value in (0.5, 1.0):
        lam = beta.new_tensor(value)
        theirs, note = peer_seconds(layer, op, beta, lam)
        task = f"FeasibleFlow, {graph.num_nodes} nodes, {graph.num_edges:,} edges, batch 10, λ = {value:g}"
        rows += [
            compare(f"{task}, cold", cold_seconds(op, beta, lam), "cvxpylayers", theirs, target="200×", note=note),
            compare(
                f"{task}, warm",
                warm_seconds(op, beta, lam, 0.02),
                "cvxpylayers",
                theirs,
                target="500×",
                note="β moves by 0.02 standard deviations between calls",
            ),
        ]
    return rows
