"""Batched ADMM, from cold, against a plain cvxpylayers layer, forward and backward."""

import cvxpy as cp
import torch

import torchprox as tp
from benchmarks.common import compare
from benchmarks.speed.plain_layer import cold_seconds, peer_seconds, plain_layer


def run(options):
    torch.manual_seed(0)
    size, batch = (20, 16) if options.quick else (100, 256)
    identity = torch.eye(size, dtype=torch.float64)
    matrices = {
        "first differences": identity.diff(dim=0),
        "second differences": identity.diff(2, dim=0),
        "a dense Gaussian D": torch.randn(size * 3 // 2, size, dtype=torch.float64) / size**0.5 / 2,
    }
    beta = torch.randn(batch, size, dtype=torch.float64, device=options.device)
    lam, rows = beta.new_tensor(1.0), []
    for name, matrix in matrices.items():
        op = tp.GeneralizedLasso(matrix, solver="admm").to(options.device)
        layer = plain_layer(lambda z, matrix=matrix: cp.norm1(matrix.numpy() @ z), size)
        theirs, note = peer_seconds(layer, op, beta, lam)
        task = f"GeneralizedLasso by ADMM, {name}, p = {size}, batch {batch}"
        rows.append(compare(task, cold_seconds(op, beta, lam), "cvxpylayers", theirs, target="10×", note=note))
    return rows
