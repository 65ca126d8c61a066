"""Three other priors for sparse regression, each with a compiled coordinate-wise Gibbs sampler.

All take XᵀX, Xᵀy and yᵀy, put the prior 1/σ on the noise, and return draws of θ with σ as a last column.
`slab` is the standard deviation of a non-zero coefficient.
"""

import math

import numba
import numpy as np

from torchprox.solvers.normal_kernel import log_mass, truncated_normal

compiled = numba.njit(error_model="numpy")


@compiled
def _assign(gram, left, theta, j, value):
    change, theta[j] = value - theta[j], value
    if change != 0:
        for k in range(len(left)):
            left[k] -= change * gram[j, k]


@compiled
def _finish(rng, xy, yy, n, left, theta, row):
    """Draw the noise's variance, and keep the draw."""
    squares = yy
    for j in range(len(theta)):
        squares -= theta[j] * (xy[j] + left[j])
        row[j] = theta[j]
    variance = 0.5 * squares / rng.standard_gamma(0.5 * n)
    row[-1] = math.sqrt(variance)
    return variance


@compiled
def spike_and_slab(rng, gram, xy, yy, n, slab, iterations):
    """A point mass and a normal slab, with a uniform prior on the number of non-zero coefficients."""
    p = len(xy)
    theta, left, variance, size, draws = np.zeros(p), xy.copy(), yy / n, 0, np.empty((iterations, p + 1))
    for row in draws:
        for j in range(p):
            size -= theta[j] != 0
            precision = gram[j, j] / variance + 1 / slab**2
            mean = (left[j] + gram[j, j] * theta[j]) / variance / precision
            against = (p - size) / (size + 1) * slab * math.sqrt(precision) * math.exp(-0.5 * precision * mean**2)
            on = rng.random() * (1 + against) < 1
            _assign(gram, left, theta, j, mean + rng.standard_normal() / math.sqrt(precision) if on else 0.0)
            size += on
        variance = _finish(rng, xy, yy, n, left, theta, row)
    return draws


@compiled
def _log_shift(shift, gates):
    total = -0.5 * shift**2
    below = log_mass(-shift, math.inf)
    for gate in gates:
        total += -0.5 * (gate + shift) ** 2 if gate > 0 else below
    return total


@compiled
def neuronized(rng, gram, xy, yy, n, slab, iterations):
    """θ = w · max(α − shift, 0) with normal w, α and shift (Shin and Liu, 2022)."""
    p = len(xy)
    theta, left, variance, draws = np.zeros(p), xy.copy(), yy / n, np.empty((iterations, p + 1))
    gates, shift = np.zeros(p), 2.5
    for row in draws:
        below = log_mass(-shift, math.inf)
        for j in range(p):
            pull, weight = (left[j] + gram[j, j] * theta[j]) / variance, gram[j, j] / variance
            precision = weight * gates[j] ** 2 + 1 / slab**2
            w = pull * gates[j] / precision + rng.standard_normal() / math.sqrt(precision)
            root = math.sqrt(weight * w**2 + 1)
            z = (pull * w - shift) / root
            above = 0.5 * (z**2 - shift**2) + log_mass(-z, math.inf)
            on = rng.random() * (1 + root * math.exp(below - above)) < 1
            gates[j] = (z + truncated_normal(rng, -z, math.inf)) / root if on else 0.0
            _assign(gram, left, theta, j, w * gates[j])
        for _ in range(3):
            proposal = shift + 0.3 * rng.standard_normal()
            if -rng.standard_exponential() < _log_shift(proposal, gates) - _log_shift(shift, gates):
                shift = proposal
        variance = _finish(rng, xy, yy, n, left, theta, row)
    return draws


@compiled
def horseshoe(rng, gram, xy, yy, n, slab, iterations):
    """Half-Cauchy local and global scales, as mixtures of inverse gammas (Makalic and Schmidt, 2016)."""
    p = len(xy)
    theta, left, variance, draws = np.zeros(p), xy.copy(), yy / n, np.empty((iterations, p + 1))
    local, overall = np.ones(p), (slab / p) ** 2  # squares of the scales
    for row in draws:
        total = 0.0
        for j in range(p):
            precision = gram[j, j] / variance + 1 / (local[j] * overall)
            mean = (left[j] + gram[j, j] * theta[j]) / variance / precision
            _assign(gram, left, theta, j, mean + rng.standard_normal() / math.sqrt(precision))
            rate = rng.standard_exponential() / (1 + 1 / local[j])
            local[j] = (rate + 0.5 * theta[j] ** 2 / overall) / rng.standard_exponential()
            total += 0.5 * theta[j] ** 2 / local[j]
        rate = rng.standard_exponential() / (1 / slab**2 + 1 / overall)
        overall = (rate + total) / rng.standard_gamma(0.5 * (p + 1))
        variance = _finish(rng, xy, yy, n, left, theta, row)
    return draws
