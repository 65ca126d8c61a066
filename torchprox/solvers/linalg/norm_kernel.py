"""The norm by which kernels judge a residual."""

import numpy as np

from torchprox.solvers.native.jit import hidden_kernel
from torchprox.solvers.native.pointers import bits_of, from_bits


@hidden_kernel
def largest(x: np.ndarray) -> float:
    """The largest magnitude, or NaN if an entry is not finite."""
    top = 0  # magnitudes sort as their bits do, and a maximum of integers is taken in vector lanes
    for j in range(len(x)):
        top = max(top, bits_of(np.float64(x[j])) & 0x7FFF_FFFF_FFFF_FFFF)
    return from_bits(top) + 0 * from_bits(top)
