"""Giving factors the same order and scale in every draw, since the likelihood fixes neither."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_ROUNDS = 3


def align(loadings: np.ndarray, factors: np.ndarray) -> None:
    """Reorder and rescale (draws, candidates, times) loadings and (draws, candidates, edges) factors in place.

    Each row of loadings gets an RMS of one, and a candidate that is off becomes zero in both. Each draw
    is matched to a reference so that the factors' contributions to the flows differ least. The factors
    of the modal count come first, largest first. The fitted flows do not change.
    """
    on = np.asarray(loadings.any(-1) & factors.any(-1))
    sizes = np.sqrt(np.square(loadings).mean(-1)) * on
    factors *= sizes[..., None]
    loadings *= (on / np.where(on, sizes, 1))[..., None]
    count = np.bincount(on.sum(1)).argmax()
    typical = np.flatnonzero(on.sum(1) == count)[-1]
    reference = loadings[typical].astype(float), factors[typical].astype(float)
    for _ in range(_ROUNDS):
        for draw in range(len(on)):
            overlap = (reference[0] @ loadings[draw].T) * (reference[1] @ factors[draw].T)
            order = linear_sum_assignment(overlap, maximize=True)[1]
            loadings[draw], factors[draw], on[draw] = loadings[draw, order], factors[draw, order], on[draw, order]
        reference = loadings.mean(0, dtype=float), factors.mean(0, dtype=float)
    order = np.argsort(-on.mean(0), kind="stable")
    order[:count] = sorted(order[:count], key=lambda k: -np.linalg.norm(reference[1][k]))
    for draw in range(len(on)):
        loadings[draw], factors[draw] = loadings[draw, order], factors[draw, order]
