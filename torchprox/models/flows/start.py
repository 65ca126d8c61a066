"""Dispersed point estimates for chains to start from."""

import numpy as np

from torchprox.models.flows.observations import Observations

_ROUNDS = 300


def point_estimate(
    rng: np.random.Generator, observations: Observations, m: int, candidates: int, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and factors from sparse alternating least squares, begun at random.

    It has the factors that stand out from the noise and up to two more, since a chain sheds a spare
    factor far sooner than it finds a missing one.
    """
    values, seen = observations.values[:, :m], observations.seen[:, :m] > 0
    filled = np.where(seen, values, values.sum(0) / np.maximum(seen.sum(0), 1))
    rank, noise, filled = _rank(filled, seen, candidates, floor)
    rank = min(rank + int(rng.integers(3)), candidates)
    loadings, factors = rng.exponential(size=(rank, len(values))), np.zeros((rank, m))
    for threshold in np.geomspace(2.0, 0.5 * noise, _ROUNDS):
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        pull, gram = loadings @ filled, loadings @ loadings.T
        for k in range(rank):
            target = pull[k] - gram[k] @ factors + factors[k]
            factors[k] = np.sign(target) * np.maximum(np.abs(target) - threshold, 0)
        pull, gram = factors @ filled.T, factors @ factors.T
        for k in range(rank):
            if gram[k, k] > 0:
                loadings[k] = np.maximum(loadings[k] + (pull[k] - gram[k] @ loadings) / gram[k, k], 0)
            if gram[k, k] == 0 or not loadings[k].any():  # try again, where the fit is worst
                residual = filled - loadings.T @ factors
                worst = residual[:, np.square(residual).sum(0).argmax()]
                loadings[k], factors[k] = np.maximum(worst * rng.choice([-1, 1]), 0) + 1e-9, 0
        factors *= np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings, factors


def _rank(filled: np.ndarray, seen: np.ndarray, limit: int, floor: float) -> tuple[int, float, np.ndarray]:
    """How many singular values exceed the noise's largest, that noise, and the table with its gaps filled in."""
    times, m = filled.shape
    wide = times <= m
    for _ in range(1 if seen.all() else 20):
        table = filled if wide else filled.T
        squares, vectors = np.linalg.eigh(table @ table.T)
        squares, vectors = squares[::-1].clip(min=0), vectors[:, ::-1]
        for rank in range(1, limit + 1):
            noise = max(np.sqrt(squares[rank:].sum() / max((times - rank) * (m - rank), 1)), floor)
            if rank >= len(squares) or np.sqrt(squares[rank]) < noise * (np.sqrt(times) + np.sqrt(m)):
                break
        fitted = vectors[:, :rank] @ (vectors[:, :rank].T @ table)
        filled = np.where(seen, filled, fitted if wide else fitted.T)
    return rank, noise, filled
