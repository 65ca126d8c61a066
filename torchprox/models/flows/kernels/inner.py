"""Compiling the functions that kernels call millions of times."""

from collections.abc import Callable
from typing import Any

import numba


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, without the reference counting that would dominate its cost."""
    return numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
