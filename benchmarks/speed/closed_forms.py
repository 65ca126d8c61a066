"""Closed-form maps against pyproximal, forward only: it has neither batches nor derivatives."""

import numpy as np
import torch

import torchprox as tp
from benchmarks.common import compare, installed, seconds


def run(options):
    if not installed("pyproximal"):
        return []
    import pyproximal

    size, side = (100, 10) if options.quick else (1_000, 30)
    bisection = {"maxiter": 200, "xtol": 1e-10}
    pairs = {
        f"L1, p = {size:,}": (tp.L1(), pyproximal.L1(), (size,)),
        f"Simplex, p = {size:,}": (tp.Simplex(), pyproximal.Simplex(size, 1.0, **bisection), (size,)),
        f"L1Ball, p = {size:,}": (tp.L1Ball(5.0), pyproximal.L1Ball(size, 5.0, **bisection), (size,)),
        f"NuclearNorm, {side} × {side}": (tp.NuclearNorm(), pyproximal.Nuclear((side, side)), (side, side)),
    }
    torch.manual_seed(0)
    rows = []
    for name, (op, peer, shape) in pairs.items():
        for batch in (1, 256):
            beta = torch.randn(batch, *shape, dtype=torch.float64, device=options.device)

            def looped(flat=beta.flatten(1).cpu().numpy(), peer=peer):  # noqa: B008
                return np.stack([peer.prox(row, 1.0) for row in flat])

            np.testing.assert_allclose(op(beta, 1.0).flatten(1).cpu(), looped(), atol=1e-7)
            ours = seconds(lambda op=op, beta=beta: op(beta, 1.0), budget=0.3)
            rows.append(compare(f"{name}, batch {batch}, forward", ours, "pyproximal", seconds(looped, budget=0.3)))
    return rows
