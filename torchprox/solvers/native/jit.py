"""Compiling CPU kernels with numba.

Importing this module loads numba, so kernels live in modules that are imported on first use.
"""

from collections.abc import Callable
from typing import Any

import numba

from torchprox.solvers.native.numba_internals import watch_imports

watch_imports()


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


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """An `inner_kernel` that is always inlined, for one whose many arrays cost more to pass than its work does."""
    return numba.njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)(function)


def hidden_kernel(function: Callable[..., Any]) -> Any:
    """An `inlined_kernel` that Python cannot call, which compiles faster."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(nogil=True, error_model="numpy", _nrt=False, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """An `inlined_kernel` whose sums may be reordered into vector lanes."""
    return numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy", _nrt=False, forceinline=True)(function)
