"""Compiling steps, and running a program of them."""

import ctypes
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from torchprox.solvers.native.jit import inner_kernel, kernel
from torchprox.solvers.native.pointers import Pointer, call, called_kernel, first, shifted

# The first entries of every workspace: the number zero, the count of failed solves, and the nominal nanoseconds used.
ZERO, FAILURES, WORK, RESERVED = 0, 1, 2, 3
# A program starts with the place and size of its input, those of its output, its own length, and its cost.
HEADER = 6

_SIGNATURE = types.void(types.CPointer(types.float64), types.CPointer(types.int64))
Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Step:
    """Decorates a function of (w, p). It is compiled, or read from the cache, when a program first needs it."""

    def __init__(self, function: Callable[[Pointer, Pointer], None]) -> None:
        self.function = function

    @functools.cached_property
    def _compiled(self) -> Any:
        options = {"error_model": "numpy", "fastmath": {"contract"}}
        try:
            return numba.cfunc(_SIGNATURE, cache=True, **options)(self.function)
        except RuntimeError:  # numba found no folder it may write to
            return numba.cfunc(_SIGNATURE, **options)(self.function)

    @property
    def address(self) -> int:
        return self._compiled.address

    def __repr__(self) -> str:
        return self.function.__name__


@functools.cache
def scipy_address(module: str, name: str) -> int:
    """The address of a function in one of SciPy's Cython modules; of its variants, the one for a double."""
    api = ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    exported = importlib.import_module(f"scipy.{module}").__pyx_capi__
    variants = [exported[key] for k in range(4) if (key := f"__pyx_fuse_{k}{name}") in exported]
    capsule = next((each for each in variants if signature(each).startswith(b"double (double,")), None)
    capsule = capsule or exported[name]
    return pointer(capsule, signature(capsule))


@inner_kernel
def run(workspace: np.ndarray, code: np.ndarray, entry: int, x: np.ndarray) -> Pointer:
    """Run the program at `code[entry]` on x. The result holds until the workspace is next used."""
    return run_at(first(workspace), shifted(first(code), entry), first(x))


@called_kernel
def run_at(w: Pointer, program: Pointer, x: Pointer) -> Pointer:
    given = shifted(w, program[0])
    for i in range(program[1]):
        given[i] = x[i]
    w[WORK] += program[5]
    at = HEADER
    while at < program[4]:
        call(program[at], (w, shifted(program, at)))
        at += program[at + 1]
    return shifted(w, program[2])


@kernel
def run_rows(
    w: np.ndarray, code: np.ndarray, entry: int, x: np.ndarray, y: np.ndarray, states: np.ndarray, place: int
) -> None:
    """Fill each row of y from that of x. The row of `states` is swapped in at `place` meanwhile."""
    for row in range(len(x)):
        for i in range(states.shape[1]):
            w[place + i] = states[row, i]
        result = run(w, code, entry, x[row])
        for i in range(y.shape[1]):
            y[row, i] = result[i]
        for i in range(states.shape[1]):
            states[row, i] = w[place + i]
