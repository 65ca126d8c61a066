"""FusedLasso against a plain cvxpylayers layer and against fastprox, and its growth with the length."""

import functools

import cvxpy as cp
import numpy as np
import torch

import torchprox as tp
from benchmarks.common import compare, installed, measure, seconds
from benchmarks.speed.peak_memory import in_new_process
from benchmarks.speed.plain_layer import peer_seconds, plain_layer, there_and_back


def signal(kind, size):
    time = torch.linspace(0, 1, size, dtype=torch.float64)
    if kind == "noise":
        return tp.FusedLasso(), torch.randn_like(time)
    return tp.FusedLasso(), time if kind == "a ramp" else torch.sin(20 * time)


def against_cvxpylayers(options):
    size = 100 if options.quick else 1_000
    op, beta = tp.FusedLasso().to(options.device), torch.randn(size, dtype=torch.float64, device=options.device)
    lam = beta.new_tensor(1.0)
    theirs, note = peer_seconds(plain_layer(cp.tv, size), op, beta, lam)
    ours = seconds(lambda: there_and_back(op, beta, lam))
    return compare(f"FusedLasso, n = {size:,}, forward and backward", ours, "cvxpylayers", theirs, "s", "300×", note)


def against_fastprox(options):
    import fastprox

    size = 100 if options.quick else 1_000
    op, beta = tp.FusedLasso(), torch.randn(size, size, dtype=torch.float64)
    np.testing.assert_allclose(op(beta, 1.0), fastprox.tv1d(beta.numpy(), gamma=1.0), atol=1e-10)
    rows, available = [], torch.get_num_threads()
    for threads in sorted({1, available}):
        torch.set_num_threads(threads)
        peer = functools.partial(fastprox.tv1d, beta.numpy(), gamma=1.0, threads=threads)
        ours, theirs = seconds(lambda: op(beta, 1.0)), seconds(peer)
        task = f"FusedLasso, {size:,} × {size:,}, forward, {threads} thread{'s' * (threads > 1)}"
        rows.append(compare(task, ours, "fastprox", theirs, target="1×"))
    return rows


def growth(kind, options):
    sizes = (10**4, 10**5) if options.quick else (10**5, 10**6, 10**7)
    results = list(zip(sizes, in_new_process(functools.partial(signal, kind), sizes), strict=True))
    times = ", ".join(f"{result['seconds'] / size * 1e9:.0f}" for size, result in results)
    memory = ", ".join(f"{result['added'] / size * 2**20:.0f}" for size, result in results)
    note = f"at n = {', '.join(f'{size:,}' for size in sizes)}: {times} ns and {memory} bytes an entry"
    task = f"FusedLasso on {kind}, n = {sizes[-1]:,}, forward and backward"
    return measure(task, results[-1][1]["seconds"], "s", "linear", note)


def run(options):
    torch.manual_seed(0)
    rows = [against_cvxpylayers(options), *(against_fastprox(options) if installed("fastprox") else [])]
    return rows + [growth(kind, options) for kind in ("noise", "a ramp", "a sine")]
