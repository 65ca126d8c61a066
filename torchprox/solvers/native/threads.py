"""Spreading the rows of a batch over threads.

After each parallel operation, torch's OpenMP threads spin for some milliseconds, and a thread from any other pool
has to wait for a core meanwhile. So the work goes to those same threads where it can, and to plain ones elsewhere.
numba's own pools are unsafe either after a fork or when two threads call at once.
"""

import ctypes
import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchprox.solvers.native.torch_private import library_path

# Waking a thread costs about as much as this many elementary steps of a kernel.
_WORK_PER_THREAD = 20_000
_MOST_SLICES_PER_THREAD = 4
# OpenMP waits for each member of its team, so it loses a tick of the scheduler whenever one has no core.
# After losing more than the first of these times, in seconds, it is left alone for the second.
_STALL, _REST = 0.002, 0.5
_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps for a process
_SOFT_PAUSE = 1
_POINTER = ctypes.sizeof(ctypes.py_object)


def over_rows(function: Callable[..., Any], rows: int, work_per_row: float, *args: Any) -> list[Any]:
    """Call `function(first, stop, *args)` on slices of `range(rows)`, on as many threads as torch uses.

    Returns what the calls returned, in order. A function that calls NumPy's or SciPy's BLAS needs `serial_blas`
    around this: OpenBLAS prints a warning whenever it starts threads from one of OpenMP's.
    """
    shares = int(rows * work_per_row / _WORK_PER_THREAD)
    if shares <= 1 or (threads := min(torch.get_num_threads(), rows, shares)) <= 1:
        return [function(0, rows, *args)]
    # More slices than threads, taken as they come, since rows differ in cost and cores in speed.
    count = min(rows, threads * max(min(shares // (4 * threads), _MOST_SLICES_PER_THREAD), 1))
    slices = iter(range(count))
    results: list[Any] = [None] * count
    errors = []

    def work() -> bool:
        k = None
        try:
            for k in slices:
                results[k] = function(rows * k // count, rows * (k + 1) // count, *args)
        except BaseException as error:  # raised below, as it cannot pass through C
            errors.append(error)
        return k is not None

    _threads_of(os.getpid()).run(work, threads)
    if errors:
        raise errors[0]
    return results


class _Threads:
    def __init__(self) -> None:
        self.openmp, self.resting_until = _openmp(), 0.0
        self.pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprox")

    def run(self, work: Callable[[], bool], threads: int) -> None:
        """Call `work`, which says whether it found any, on up to so many threads, this one among them."""
        if self.openmp is None or time.perf_counter() < self.resting_until:
            futures = [self.pool.submit(work) for _ in range(threads - 1)]
            work()
            for future in futures:
                if not future.cancel():
                    future.result()
        elif _on_team(self.openmp, work, threads) > _STALL:
            self.resting_until = time.perf_counter() + _REST


@functools.lru_cache(maxsize=1)
def _threads_of(process: int) -> _Threads:
    """Threads are started as needed and kept; a forked child, which inherits none, gets its own."""
    return _Threads()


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


def _on_team(openmp: ctypes.CDLL, work: Callable[[], bool], threads: int) -> float:
    """Returns the seconds that were lost before and after the work.

    The whole team starts, since OpenMP ends the threads that a smaller one leaves out. Each member calls a harmless
    C function and then looks for tasks, so only `threads` of them ask for the GIL.
    """

    def timed() -> None:
        if work():
            times.append(time.perf_counter())

    data, size, team = ctypes.byref(ctypes.py_object(timed)), ctypes.c_long(_POINTER), torch.get_num_threads()
    start, end, harmless = openmp.GOMP_parallel_start, openmp.GOMP_parallel_end, openmp.omp_get_thread_num
    times = [time.perf_counter()]
    try:
        start(harmless, None, team)
        times.append(time.perf_counter())
        for _ in range(threads - 1):
            openmp.GOMP_task(_join_in, data, None, size, size, True, 0, None, 0, None)
        timed()
    finally:
        end()
    return times[1] - times[0] + time.perf_counter() - max(times)
