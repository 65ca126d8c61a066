"""Compiling CPU kernels with numba, and spreading a batch over threads.

Importing this module loads numba, so kernels live in modules that are imported on first use.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

# Starting a thread costs about as much as this many elementary steps of a kernel.
_WORK_PER_THREAD = 20_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first call, without the GIL, cached on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # numba found no folder it may write to
        return numba.njit(nogil=True, error_model="numpy")(function)


def over_rows(function: Callable[..., None], rows: int, work_per_row: int, *args: Any) -> None:
    """Call `function(first, stop, *args)` on slices of `range(rows)`, on as many threads as torch uses.

    Plain threads are used because numba's own pools are unsafe either after a fork or when two
    threads call at once.
    """
    threads = min(torch.get_num_threads(), rows, rows * work_per_row // _WORK_PER_THREAD)
    if threads <= 1:
        function(0, rows, *args)
        return
    own, *others = itertools.pairwise(rows * k // threads for k in range(threads + 1))
    with ThreadPoolExecutor(threads - 1) as pool:
        futures = [pool.submit(function, *bounds, *args) for bounds in others]
        function(*own, *args)
        for future in futures:
            future.result()
