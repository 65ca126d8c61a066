"""Records at an address, for kernels whose state would be dear to pass as arrays, and random numbers from a record."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from torchprox.solvers.native.jit import small_kernel

Record = Any
"""One entry of a structured array. It is passed as one pointer, and its fields can be set."""

_STEP, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def layout(reals: str = "", integers: str = "") -> np.dtype:
    """A record with these fields, each given as names between spaces."""
    return np.dtype([(name, np.float64) for name in reals.split()] + [(name, np.int64) for name in integers.split()])


@intrinsic
def record_at(context: Any, address: Any, kind: Any, index: Any) -> Any:
    """An entry of the array at this address, whose dtype is `kind`. The caller keeps that alive."""

    def generate(c: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(builder.inttoptr(args[0], c.get_value_type(kind.dtype)), [args[2]])

    return kind.dtype(types.int64, kind, types.intp), generate


@small_kernel
def uniform(owner: Record) -> float:
    """Strictly between 0 and 1, from the record's `seed`, by SplitMix64 (Steele, Lea and Flood, 2014).

    A C function cannot be passed one of NumPy's generators.
    """
    x = np.uint64(owner.seed) + _STEP
    owner.seed = np.int64(x)
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return (np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@small_kernel
def passes(owner: Record, log_ratio: float) -> bool:
    """Metropolis's test. An infinite ratio comes from a point that is no use."""
    return -40.0 < log_ratio < math.inf and (log_ratio >= 0 or uniform(owner) < math.exp(log_ratio))
