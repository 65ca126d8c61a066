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


def inner_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that kernels call in their inner loops and that allocates nothing.

    It is inlined, and does without reference counting: passing and counting its arrays would dominate its cost.
    """
    return numba.njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True, **options)(function)


def hidden_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """An `inner_kernel` that Python cannot call, which compiles faster."""
    return inner_kernel(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def small_kernel(function: Callable[..., Any]) -> Any:
    """A `hidden_kernel` whose products and sums may be fused."""
    return hidden_kernel(function, fastmath={"contract"})


def summing_kernel(function: Callable[..., Any]) -> Any:
    """An `inner_kernel` whose sums may be reordered into vector lanes."""
    return inner_kernel(function, fastmath={"reassoc", "contract"})
