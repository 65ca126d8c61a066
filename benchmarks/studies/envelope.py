"""Ten responses, two predictors and 100 rows, with an envelope of dimension two."""

import numpy as np
from scipy import stats

import torchprox as tp
from benchmarks.studies.replicates import averaged, coverage, smallest_ess, timed

# The standard deviation of the coefficients in the envelope, and the immaterial variance. The material one is 1.
SETTINGS = {
    "variances 1 and 200": (3.0, 200.0),
    "the same, weak effects": (0.5, 200.0),
    "variances 1 and 1": (3.0, 1.0),
}


def simulate(rng, effect, immaterial, n=100):
    axes, X = np.linalg.qr(rng.normal(size=(10, 10))).Q, rng.normal(size=(n, 2))
    theta = rng.normal(0, effect, (2, 2)) @ axes[:2]
    return X, X @ theta + rng.normal(0, np.sqrt([1.0] * 2 + [immaterial] * 8), (n, 10)) @ axes, theta


def fit(X, Y, seed):
    init = [{"u": 0}, {"u": 10}]
    return tp.models.EnvelopeRegression().fit(
        X, Y, chains=2, warmup=150, draws=350, init=init, seed=seed, progress=False
    )


def envelope(X, Y, truth, seed):
    post, seconds = timed(fit, X, Y, seed)
    theta, u = post["theta"].numpy(), post["u"].numpy()
    return {
        "error": np.linalg.norm(theta.mean((0, 1)) - truth),
        "coverage": coverage(theta, truth),
        "mode of u is 2": np.bincount(u.ravel()).argmax() == 2,
        "ESS/s": smallest_ess(np.concatenate([theta.reshape(*u.shape, -1), u[..., None]], -1)) / seconds,
    }


def least_squares(X, Y, truth, seed):
    X, Y, freedom = X - X.mean(0), Y - Y.mean(0), len(X) - X.shape[1] - 1
    theta, squares = np.linalg.lstsq(X, Y)[:2]
    reach = stats.t.ppf(0.95, freedom) * np.sqrt(np.outer(np.linalg.inv(X.T @ X).diagonal(), squares / freedom))
    return {"error": np.linalg.norm(theta - truth), "coverage": np.mean(abs(theta - truth) <= reach)}


def run(options):
    rows = []
    for setting, parameters in SETTINGS.items():
        problems = [simulate(np.random.default_rng(seed), *parameters) for seed in range(2 if options.quick else 20)]
        for name, method in {"envelope": envelope, "least squares": least_squares}.items():
            scores = [method(*problem, seed) for seed, problem in enumerate(problems, 1000)]
            rows.append({"setting": setting, "method": name, **averaged(scores)})
    return rows
