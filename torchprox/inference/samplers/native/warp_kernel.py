"""A coordinate for trajectories that is linear in a large λ, and logarithmic in a small one.

θ falls about linearly in λ, so in z = log λ the likelihood grows stiffer with λ, and the tail diverges. Instead λ is a
multiple of softplus(y). y is in units that match z's at an anchor, which is a typical z.
"""

import math

from torchprox.solvers.native.pointers import called_kernel

_SOFTPLUS = 2.0  # at the anchor
_RATE = _SOFTPLUS / -math.expm1(-_SOFTPLUS)


@called_kernel
def straightened(z: float, anchor: float) -> float:
    softplus = _SOFTPLUS * math.exp(z - anchor)
    return (softplus + math.log(-math.expm1(-softplus))) / _RATE


@called_kernel
def warped(x: float, anchor: float) -> tuple[float, float, float]:
    """z, its slope in x, and the slope of the logarithm of that."""
    softplus = max(_RATE * x, 0.0) + math.log1p(math.exp(-abs(_RATE * x)))
    sigmoid = -math.expm1(-softplus)
    slope = _RATE * sigmoid / softplus
    return anchor + math.log(softplus / _SOFTPLUS), slope, _RATE * (1 - sigmoid) - slope
