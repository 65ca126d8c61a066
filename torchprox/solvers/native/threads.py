"""Spreading the rows of a batch over threads.

After each parallel operation, torch's OpenMP threads spin for some milliseconds, and a thread from any other pool
has to wait for a core meanwhile. So the work goes to those same threads where it can, and to plain ones elsewhere.
numba's own pools are unsafe either after a fork or when two threads call at once.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchprox.solvers.native.torch_private import library_path

# Waking a thread costs about as much as this many elementary steps of a kernel.
_WORK_PER_THREAD = 20_000
_MOST_SLICES_PER_THREAD = 4
_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps for a process
_SOFT_PAUSE = 1
_POINTER = ctypes.sizeof(ctypes.py_object)


def over_rows(function: Callable[..., Any], rows: int, work_per_row: float, *args: Any) -> list[Any]:
    """Call `function(first, stop, *args)` on slices of `range(rows)`, on as many threads as torch uses.

    Returns what the calls returned, in order.
    """
    shares = int(rows * work_per_row / _WORK_PER_THREAD)
    if shares <= 1 or (threads := min(torch.get_num_threads(), rows, shares)) <= 1:
        return [function(0, rows, *args)]
    # More slices than threads, taken as they come, since rows differ in cost and cores in speed.
    count = min(rows, threads * max(min(shares // (4 * threads), _MOST_SLICES_PER_THREAD), 1))
    slices = iter(range(count))
    results: list[Any] = [None] * count
    errors = []

    def work() -> None:
        try:
            for k in slices:
                results[k] = function(rows * k // count, rows * (k + 1) // count, *args)
        except BaseException as error:  # raised below, as it cannot pass through C
            errors.append(error)

    _runner(os.getpid())(work, threads)
    if errors:
        raise errors[0]
    return results


@functools.lru_cache(maxsize=1)
def _runner(process: int) -> Callable[[Callable[[], None], int], None]:
    """What runs some work on several threads, this one among them. A forked child inherits none, so it asks anew."""
    if (openmp := _openmp()) is not None:
        return functools.partial(_on_team, openmp)
    return functools.partial(_on_pool, ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprox"))


def _openmp() -> ctypes.CDLL | None:
    """torch's OpenMP runtime, on Linux. In a forked process it may wait for ever for the parent's threads."""
    try:
        if int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
            return None
        openmp = ctypes.CDLL(library_path)
        if not all(hasattr(openmp, f"GOMP_{name}") for name in ("parallel_start", "task", "parallel_end")):
            return None
        # Threads that we started must not leave a child unable to use torch's operations.
        os.register_at_fork(before=functools.partial(openmp.omp_pause_resource_all, _SOFT_PAUSE))
    except (OSError, AttributeError):
        return None
    return openmp


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.py_object))
def _join_in(work: Any) -> None:
    work[0]()


def _on_team(openmp: ctypes.CDLL, work: Callable[[], None], threads: int) -> None:
    """The whole team starts, since OpenMP ends the threads that a smaller one leaves out.

    Each member calls a harmless C function and then looks for tasks, so only `threads` of them ask for the GIL.
    """
    data, size, team = ctypes.byref(ctypes.py_object(work)), ctypes.c_long(_POINTER), torch.get_num_threads()
    start, end, harmless = openmp.GOMP_parallel_start, openmp.GOMP_parallel_end, openmp.omp_get_thread_num
    try:
        start(harmless, None, team)
        for _ in range(threads - 1):
            openmp.GOMP_task(_join_in, data, None, size, size, True, 0, None, 0, None)
        work()
    finally:
        end()


def _on_pool(pool: ThreadPoolExecutor, work: Callable[[], None], threads: int) -> None:
    futures = [pool.submit(work) for _ in range(threads - 1)]
    work()
    for future in futures:
        if not future.cancel():
            future.result()
