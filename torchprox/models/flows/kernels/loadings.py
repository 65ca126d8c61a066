"""Updates of the loadings, given the factors.

A factor that is on is held as `raw`: the loading where that is positive, and the base variable ρ
where it is clipped to zero. With a the norm of the n positive entries, ρ₊ = raw₊ (1 + λ/a), so the
prior density of `raw` is the base's times (1 + λ/a)ⁿ⁻¹.

The log likelihood is Σ over times of (pull·γ − ½ γᵀ gram γ).
"""

import math

import numpy as np

from torchprox.inference.samplers.native import nuts_kernel as nuts
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.normal_kernel import log_mass, truncated_normal

_MAX_DEPTH = 5


@kernel
def _log_positive_part(squares: float, count: int, lam: float, scale: float) -> float:
    norm = math.sqrt(squares)
    return (count - 1) * math.log1p(lam / norm) - 0.5 * ((norm + lam) / scale) ** 2


@kernel
def log_prior(raw: np.ndarray, lam: float, scale: float) -> float:
    """One row's log density, up to a constant."""
    squares, clipped, count = 0.0, 0.0, 0
    for x in raw:
        if x > 0:
            squares, count = squares + x * x, count + 1
        else:
            clipped += x * x
    return _log_positive_part(squares, count, lam, scale) - 0.5 * clipped / scale**2 if count else -math.inf


@kernel
def sweep_loadings(
    rng: np.random.Generator, raw: np.ndarray, pull: np.ndarray, gram: np.ndarray, lam: float, scale: float
) -> None:
    """Propose each entry from its dead zone or a truncated normal, and correct for the row's norm."""
    factors, times = raw.shape
    forwards = rng.random() < 0.5  # either order, so that the sweep is reversible
    for factor in range(factors) if forwards else range(factors - 1, -1, -1):
        squares, count = 0.0, 0
        for x in raw[factor]:
            squares, count = squares + max(x, 0.0) ** 2, count + (x > 0)
        for time in range(times) if forwards else range(times - 1, -1, -1):
            old = max(raw[factor, time], 0.0)
            rest, others = squares - old * old, count - (old > 0)
            if others == 0 or rest <= 1e-10 * squares:
                continue
            norm = math.sqrt(rest)
            # The prior, to second order in this entry.
            guess = others * lam / (rest * (norm + lam)) + (1 + lam / norm) / scale**2
            slope, curvature = pull[time, factor], gram[time, factor, factor] + guess
            for other in range(factors):
                if other != factor:
                    slope -= gram[time, factor, other] * max(raw[other, time], 0.0)
            width = 1.0 / math.sqrt(curvature)
            low = -slope * width
            log_odds = 0.5 * low * low + log_mass(low, math.inf) + math.log(width * (1 + lam / norm) / scale)
            new = 0.0
            if rng.random() * (1.0 + math.sqrt(0.5 * math.pi) * math.exp(-log_odds)) < 1.0:
                new = width * (truncated_normal(rng, low, math.inf) - low)
            log_ratio = 0.5 * guess * (new * new - old * old)
            log_ratio += _log_positive_part(rest + new * new, others + 1, lam, scale)
            log_ratio -= _log_positive_part(rest + old * old, others + 1, lam, scale)
            if rest > 1e-10 * (rest + new * new) and math.log1p(-rng.random()) < log_ratio:
                raw[factor, time] = new if new > 0 else -scale * abs(rng.standard_normal())
                squares, count = rest + new * new, others + (new > 0)


@kernel
def potential(
    z: np.ndarray,
    width: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
    lam: float,
    scale: float,
    loadings: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The negative log density of z, where each positive loading is width · softplus(z), and the others have no width.

    That removes the wall at zero. `loadings` and `gradient` are filled in; z and its gradient list the positive ones.
    """
    (factors, times), energy, k = width.shape, 0.0, 0
    for factor in range(factors):
        for time in range(times):
            loadings[factor, time] = 0.0
            if width[factor, time] > 0:
                soft = z[k] if z[k] > 36.0 else math.log1p(math.exp(z[k]))
                loadings[factor, time], gradient[k] = width[factor, time] * soft, math.exp(z[k] - soft)
                energy, k = energy + soft - z[k], k + 1
    k = 0
    for factor in range(factors):
        squares, count = 0.0, 0
        for time in range(times):
            squares, count = squares + loadings[factor, time] ** 2, count + (width[factor, time] > 0)
        norm = math.sqrt(squares)
        energy -= _log_positive_part(squares, count, lam, scale)
        shrinkage = (1 + lam / norm) / scale**2 + (count - 1) * lam / (squares * (norm + lam))
        for time in range(times):
            if width[factor, time] > 0:
                pushed = 0.0
                for other in range(factors):
                    pushed += gram[time, factor, other] * loadings[other, time]
                energy += loadings[factor, time] * (0.5 * pushed - pull[time, factor])
                force = pushed - pull[time, factor] + shrinkage * loadings[factor, time]
                gradient[k], k = gradient[k] * (force * width[factor, time] + 1.0) - 1.0, k + 1
    return energy


@kernel
def nuts_step(
    rng: np.random.Generator,
    z: np.ndarray,
    step: float,
    width: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
    lam: float,
    scale: float,
) -> None:
    """Move z by one NUTS transition under `potential`."""
    tree, loadings, gradient = nuts.new_tree(len(z), _MAX_DEPTH), np.empty(width.shape), np.empty(len(z))
    energy = potential(z, width, pull, gram, lam, scale, loadings, gradient)
    nuts.begin(rng, tree, z, energy, gradient, np.ones(len(z)), step, _MAX_DEPTH)
    position, slope = nuts.tip(tree)
    while nuts.drift(rng, tree):
        nuts.kick(rng, tree, potential(position, width, pull, gram, lam, scale, loadings, slope))
    nuts.finish(tree, z, gradient)
