"""Compiling CPU kernels with numba, and spreading a batch over threads.

Importing this module loads numba, so kernels live in modules that are imported on first use.
"""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

from torchprox.solvers.native.numba_internals import watch_imports

watch_imports()

# Waking a thread costs about as much as this many elementary steps of a kernel.
_WORK_PER_THREAD = 20_000
_SLICES_PER_THREAD = 4


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first call, without the GIL, cached on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # numba found no folder it may write to
        return numba.njit(nogil=True, error_model="numpy")(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call in their inner loops and that allocates nothing.

    It does without the reference counting that would dominate its cost.
    """
    return numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)


def hidden_kernel(function: Callable[..., Any]) -> Any:
    """An `inner_kernel` that Python cannot call, which compiles faster and is inlined, however many arrays it takes."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(nogil=True, error_model="numpy", _nrt=False, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """An inlined `inner_kernel` whose sums may be reordered into vector lanes."""
    return numba.njit(fastmath={"reassoc", "contract"}, _nrt=False, forceinline=True)(function)


def over_rows(function: Callable[..., None], rows: int, work_per_row: int, *args: Any) -> None:
    """Call `function(first, stop, *args)` on slices of `range(rows)`, on as many threads as torch uses.

    Plain threads are used because numba's own pools are unsafe either after a fork or when two
    threads call at once.
    """
    threads = 1 if rows == 1 else min(torch.get_num_threads(), rows, rows * work_per_row // _WORK_PER_THREAD)
    if threads <= 1:
        function(0, rows, *args)
        return
    # More slices than threads, taken as they come, so that a thread on a busy core holds nobody up.
    count = min(rows, _SLICES_PER_THREAD * threads)
    slices = iter(list(itertools.pairwise(rows * k // count for k in range(count + 1))))

    def work() -> None:
        for bounds in slices:
            function(*bounds, *args)

    futures = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for future in futures:
            if not future.cancel():
                future.result()


@functools.lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are started as needed and kept; a forked child, which inherits none, gets a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprox")
