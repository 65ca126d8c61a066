"""Two other priors on the number of factors, with Gibbs samplers in NumPy.

Each is a generator of (loadings, noise variances, rank) for centred, standardised data, from these loadings.
"""

import numpy as np


def _draw_scores(rng, y, loadings, variances):
    weighted = loadings / variances
    covariance = np.linalg.inv(weighted @ loadings.T + np.eye(len(loadings)))
    return y @ weighted.T @ covariance + rng.standard_normal((len(y), len(loadings))) @ np.linalg.cholesky(covariance).T


def _draw_variances(rng, residual):
    """Under an inverse gamma prior that is weak enough for columns with very little noise."""
    return (0.001 + 0.5 * (residual**2).sum(0)) / rng.standard_gamma(0.5 + 0.5 * len(residual), residual.shape[1])


def multiplicative_shrinkage(rng, y, loadings):
    """The gamma process of Bhattacharya and Dunson (2011). A factor counts if a loading of it exceeds 0.1."""
    (most, p), variances = loadings.shape, np.full(y.shape[1], 0.1)
    steps, shapes = np.ones(most), np.array([2.1] + [3.1] * (most - 1))
    while True:
        scores = _draw_scores(rng, y, loadings, variances)
        local = rng.standard_gamma(2.0, loadings.shape) / (1.5 + 0.5 * steps.cumprod()[:, None] * loadings**2)
        sizes = (local * loadings**2).sum(1)
        for k in range(most):
            rate = 1 + 0.5 * steps.cumprod()[k:] @ sizes[k:] / steps[k]
            steps[k] = rng.standard_gamma(shapes[k] + 0.5 * p * (most - k)) / rate
        prior = local.T * steps.cumprod()
        precision = scores.T @ scores / variances[:, None, None] + prior[:, None] * np.eye(most)
        pull = (y + np.sqrt(variances) * rng.standard_normal(y.shape)).T @ scores / variances[:, None]
        pull += np.sqrt(prior) * rng.standard_normal(prior.shape)
        loadings = np.linalg.solve(precision, pull[..., None])[..., 0].T
        variances = _draw_variances(rng, y - scores @ loadings)
        yield loadings, variances, (abs(loadings).max(1) > 0.1).sum()


def discrete_rank(rng, y, loadings):
    """A uniform prior on the rank and N(0, 1) loadings; a factor is switched with its loadings integrated out."""
    loadings, (most, p), variances = loadings.copy(), loadings.shape, np.full(y.shape[1], 0.1)
    while True:
        scores = _draw_scores(rng, y, loadings, variances)
        cross, gram = scores.T @ y, scores.T @ scores
        for k in range(most):
            loadings[k] = 0
            others, precision = loadings.any(1).sum(), 1 + gram[k, k] / variances
            mean = (cross[k] - gram[k] @ loadings) / variances / precision
            log_odds = np.log((others + 1) / (most - others)) + 0.5 * (precision * mean**2 - np.log(precision)).sum()
            if rng.logistic() < log_odds:
                loadings[k] = mean + rng.standard_normal(p) / np.sqrt(precision)
        variances = _draw_variances(rng, y - scores @ loadings)
        yield loadings.copy(), variances, loadings.any(1).sum()
