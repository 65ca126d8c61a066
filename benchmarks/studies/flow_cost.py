"""How the cost of an iteration grows with the edges, at high degree and in one long cluster of balanced nodes."""

import time

import numpy as np

from torchprox.models.flows import FlowData, FlowFactors
from torchprox.models.flows.simulate import simulate_trips
from torchprox.solvers.native.blas import serial_blas


def pipeline(edges):
    """One flow along a line of nodes, so that nearly all of them balance."""
    rng, ends = np.random.default_rng(0), np.arange(edges)[:, None] + [0, 1]
    values = rng.uniform(1, 2, (24, 1)) + 0.2 * rng.standard_normal((24, edges))
    return FlowData(range(24), range(edges + 1), ends, values)


@serial_blas()  # as in a run; idle BLAS threads would count as processor time
def run(options):
    networks = [("trips", simulate_trips()), ("line", pipeline(850))]
    if not options.quick:
        networks += [("trips", simulate_trips(nodes=220, edges=8500)), ("line", pipeline(8500))]
    rows, rng = [], np.random.default_rng(0)
    for name, data in sorted(networks, key=lambda each: each[0]):
        problem, seconds = FlowFactors()._problem(data), []
        chain = problem.chain_from(rng, problem.table.plain_fit()[:2])
        for _ in range(4 if options.quick else 30):
            started = time.process_time()
            chain.factors = problem.prior.factors(rng, chain.factors.latent, chain.factors.flows)
            chain.iterate()
            seconds.append(time.process_time() - started)
        each, size = np.mean(seconds[len(seconds) // 2 :]), len(data.edges) * len(chain.raw)
        rows.append(
            {
                "network": name,
                "nodes": len(data.nodes),
                "edges": len(data.edges),
                "factors": len(chain.raw),
                "balanced nodes": f"{(chain.factors.flows[:, len(data.edges) :] == 0).mean():.0%}",
                "an iteration": f"{1e3 * each:.1f} ms",
                "for each edge and factor": f"{1e6 * each / size:.1f} µs",
            }
        )
    return rows
