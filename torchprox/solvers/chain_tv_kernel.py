"""Total-variation denoising of a chain by dynamic programming (Johnson, 2013).

After j entries, the derivative of the best cost as a function of z_j is piecewise linear and
increasing. Passing to the next entry clips it to [−λ, λ], which removes knots from both ends and
adds one at each. A knot is removed at most once, so the time is linear for every input.
"""

import numpy as np

from torchprox.solvers.jit import kernel

# A jump this small relative to its neighbourhood is rounding error in what is an exact tie.
_TIE = 256 * np.finfo(np.float64).eps


@kernel
def _clip_points(y: np.ndarray, centre: float, lam: float, knots: np.ndarray, clips: np.ndarray) -> float:
    """Fill `clips[j]` with the interval that z_j is z_{j+1} clipped to, and return the last z.

    A row of `knots` is a position, and the changes in the derivative's slope and intercept there.
    """
    n = y.size
    first, last = n, n - 1
    outer = 0.0
    for j in range(n - 1):
        value = y[j] - centre
        slope, intercept = 1.0, -value - outer
        while first <= last and slope * knots[first, 0] + intercept < -lam:
            slope += knots[first, 1]
            intercept += knots[first, 2]
            first += 1
        right_slope, right_intercept = 1.0, outer - value
        # Once the knots run out both scans are on one line. Sharing it stops rounding error building up.
        if first > last:
            slope, intercept = right_slope, right_intercept
        while first <= last and right_slope * knots[last, 0] + right_intercept > lam:
            right_slope -= knots[last, 1]
            right_intercept -= knots[last, 2]
            last -= 1
        if first > last:
            right_slope, right_intercept = slope, intercept
        low, high = (-lam - intercept) / slope, (lam - right_intercept) / right_slope
        first -= 1
        last += 1
        knots[first, 0], knots[first, 1], knots[first, 2] = low, slope, intercept + lam
        knots[last, 0], knots[last, 1], knots[last, 2] = high, -right_slope, lam - right_intercept
        clips[j, 0], clips[j, 1] = low, high
        outer = lam
    slope, intercept = 1.0, centre - y[n - 1] - outer
    while first <= last and slope * knots[first, 0] + intercept < 0:
        slope += knots[first, 1]
        intercept += knots[first, 2]
        first += 1
    return -intercept / slope


@kernel
def _denoise(y: np.ndarray, lam: float, out: np.ndarray, knots: np.ndarray, clips: np.ndarray) -> None:
    n = y.size
    mean = 0.0
    for j in range(n):
        mean += y[j]
    mean /= n
    partial, flattening_lam = 0.0, 0.0
    for j in range(n - 1):
        partial += y[j] - mean
        flattening_lam = max(flattening_lam, abs(partial))
    if lam == 0:
        out[:] = y
    elif not lam < flattening_lam:  # also keeps a huge λ from swamping y in the sums below
        out[:] = mean
    else:
        z = _clip_points(y, mean, lam, knots, clips)
        out[n - 1] = z + mean
        size = abs(mean) + lam
        for j in range(n - 2, -1, -1):
            clipped = min(max(z, clips[j, 0]), clips[j, 1])
            z = clipped if abs(clipped - z) > _TIE * (size + abs(z)) else z
            out[j] = z + mean


@kernel
def denoise_rows(first: int, stop: int, y: np.ndarray, lam: np.ndarray, out: np.ndarray) -> None:
    """Solve rows `first` to `stop`, each with its own λ, in double precision."""
    n = y.shape[1]
    knots, clips = np.empty((2 * n, 3)), np.empty((n, 2))
    for row in range(first, stop):
        _denoise(y[row], np.float64(lam[row, 0]), out[row], knots, clips)
