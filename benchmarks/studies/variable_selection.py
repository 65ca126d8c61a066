"""Five non-zero coefficients among 500, from 200 rows with unit noise."""

import functools

import numpy as np

import torchprox as tp
from benchmarks.studies import selection_peers
from benchmarks.studies.replicates import averaged, coverage, smallest_ess, timed

CHAINS, WARMUP, DRAWS = 2, 500, 1000
SETTINGS = {"θ = 5, independent": (5.0, 0.0), "θ = 0.5, correlation 0.9": (0.5, 0.9)}


def simulate(rng, size, correlation, n=200, p=500):
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    truth = size * (np.arange(p) % 100 == 50)
    return X, X @ truth + rng.normal(size=n), truth


def proximal(X, y, seed):
    options = {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS, "keep": ["theta", "noise"], "progress": False}
    post = tp.models.SparseRegression(intercept=False).fit(X, y, seed=seed, **options)
    return np.concatenate([post["theta"].numpy(), post["noise"].numpy()[..., None]], -1)


def peer(sampler, X, y, seed):
    slab = np.sqrt(np.mean(y**2) / 2)  # the standard deviation of SparseRegression's slab
    given = np.random.default_rng(seed), X.T @ X, X.T @ y, y @ y, len(y), slab, WARMUP + DRAWS
    return np.stack([sampler(*given)[WARMUP:] for _ in range(CHAINS)])


METHODS = {
    "proximal": proximal,
    "spike-and-slab": functools.partial(peer, selection_peers.spike_and_slab),
    "neuronized": functools.partial(peer, selection_peers.neuronized),
    "horseshoe": functools.partial(peer, selection_peers.horseshoe),
}


def score(draws, seconds, truth):
    theta, real = draws[..., :-1], truth != 0
    # The horseshoe has no zeros, so it selects a coefficient whose 90% interval leaves zero out.
    selected = abs(np.sign(theta).mean((0, 1))) > 0.9 if theta.all() else (theta != 0).mean((0, 1)) > 0.5
    return {
        "error": np.linalg.norm(theta.mean((0, 1)) - truth),
        "found of 5": selected[real].sum(),
        "false": selected[~real].sum(),
        "coverage": coverage(theta[..., real], truth[real]),
        "ESS/s": smallest_ess(draws[..., np.append(real, True)]) / seconds,
    }


def run(options):
    rows = []
    for method in METHODS.values():  # compile
        timed(method, *simulate(np.random.default_rng(0), 5.0, 0.0, 20, 60)[:2], 0)
    for setting, parameters in SETTINGS.items():
        problems = [simulate(np.random.default_rng(seed), *parameters) for seed in range(2 if options.quick else 20)]
        for name, method in METHODS.items():
            scores = [score(*timed(method, X, y, seed), truth) for seed, (X, y, truth) in enumerate(problems, 1000)]
            rows.append({"setting": setting, "prior": name, **averaged(scores)})
    return rows
