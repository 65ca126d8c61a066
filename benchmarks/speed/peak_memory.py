"""Time and peak memory of one large solve, measured in a process of its own."""

import concurrent.futures
import multiprocessing
import re
import resource
import sys
import time
from pathlib import Path

import torch

from benchmarks.speed.plain_layer import there_and_back
from torchprox.solvers.events import forget_warm_starts


def _peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `getrusage` starts from the parent's peak
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _measure(build, sizes, repeats):
    """`build(size)` gives an operator and β. Sizes must rise, since the peak never falls."""
    torch.manual_seed(0)
    lam = torch.tensor(1.0, dtype=torch.float64)
    there_and_back(*build(100), lam)  # loads the kernels
    start, results = _peak_megabytes(), []
    for size in sizes:
        op, beta = build(size)
        times = []
        for _ in range(1 + repeats):  # the first call analyses the graph
            forget_warm_starts()
            before = time.perf_counter()
            there_and_back(op, beta, lam)
            times.append(time.perf_counter() - before)
        peak = _peak_megabytes()
        results.append({"first": times[0], "seconds": min(times[1:]), "peak": peak, "added": peak - start})
        del op, beta
    return results


def in_new_process(build, sizes, repeats=2):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, build, sizes, repeats).result()
