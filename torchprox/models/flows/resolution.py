"""Which patterns in a table of flows stand out from noise, and the resolution at which to count them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

LEAST_FLOOR, _MOST_FLOOR = 0.05, 0.95
_ROUNDS, _FIT_ROUNDS = 15, 60
_CLEAR_GAP = 1.5

Pair = tuple[np.ndarray, np.ndarray]  # (factors, times) loadings and (factors, edges) flows


class Remainder(NamedTuple):
    """A least-squares fit by some factors with non-negative loadings, and what it leaves.

    Attributes:
        noise: The standard deviation of the residuals.
        level: The noise that would just hide the strongest pattern among them.
    """

    loadings: np.ndarray
    flows: np.ndarray
    residual: np.ndarray
    noise: float
    level: float

    def is_noise(self, floor: float) -> bool:
        return self.level <= 1.1 * max(self.noise, floor)


def strongest_pattern(residual: np.ndarray, seen_share: float) -> tuple[float, np.ndarray]:
    """The noise that would just hide the clearest pattern, on all edges or on a few, and its unit vector over time.

    Noise of 1 on T times and the best j of m edges has a singular value of up to √T + √(j + 2j log(m/j)).
    """
    (times, m), best = residual.shape, (0.0, np.zeros(len(residual)))
    row = residual[:, np.square(residual).sum(0).argmax()]
    for count in [*(4**k for k in range(int(math.log(m, 4)))), m] if np.abs(row).max() > 1e-9 else ():
        for _ in range(_ROUNDS):
            flows = row @ residual
            flows[np.argpartition(-np.abs(flows), count - 1)[count:]] = 0.0
            row = residual @ (flows / np.linalg.norm(flows))
        size = float(np.linalg.norm(row))
        bound = math.sqrt(times) + math.sqrt(min(count * (1 + 2 * math.log(m / count)), m))
        best = max(best, (size / bound / math.sqrt(seen_share), row / size), key=lambda each: each[0])
    return best


def remainders(values: np.ndarray, seen: np.ndarray) -> Iterator[Remainder]:
    """For 0, 1, 2 and more factors, without end. Each new factor begins as the strongest pattern that was left."""
    (times, m), share = values.shape, float(seen.mean())
    flows: np.ndarray = np.empty((0, m))
    loadings, residual = np.empty((0, times)), values
    while True:
        level, row = strongest_pattern(residual, share)
        freedom = share * max(times - len(flows), 1) * max(m - len(flows), 1)
        yield Remainder(loadings, flows, residual, math.sqrt(np.square(residual).sum() / freedom), level)
        row = max(row.clip(min=0), (-row).clip(min=0), key=np.linalg.norm)
        loadings, flows = refitted(
            values, seen, np.vstack([loadings, row]), loadings.T @ flows + np.outer(row, row @ residual)
        )
        residual = seen * (values - loadings.T @ flows)


def refitted(values: np.ndarray, seen: np.ndarray, loadings: np.ndarray, fitted: np.ndarray) -> Pair:
    """Alternating least squares from these loadings. Gaps are filled from `fitted`, and then from the last round."""
    for _ in range(_FIT_ROUNDS):
        filled = np.where(seen, values, fitted)
        loadings = loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)
        flows = np.linalg.solve(loadings @ loadings.T + 1e-9 * np.eye(len(loadings)), loadings @ filled)
        pull, gram = flows @ filled.T, flows @ flows.T
        for k in [*np.flatnonzero(gram.diagonal())] * 3:
            loadings[k] = np.maximum(loadings[k] + (pull[k] - gram[k] @ loadings) / gram[k, k], 0)
        fitted = loadings.T @ flows
    return loadings, flows


def default_floor(values: np.ndarray, seen: np.ndarray, candidates: int) -> float:
    """The least floor if the table is a few patterns and noise; otherwise one in a gap between its patterns' levels.

    A pattern near the floor is neither in nor out, and chains take very long to agree about it. So the floor goes
    in the last clear gap, or else the widest, that leaves half of the candidates spare.
    """
    levels: list[float] = []
    for rank, rest in zip(range(max(candidates, 10)), remainders(values, seen), strict=False):
        if rank and rest.is_noise(LEAST_FLOOR) and (rank <= 5 or levels[-1] > _CLEAR_GAP * rest.level):
            return LEAST_FLOOR
        levels.append(rest.level)
    ranks = [k for k in range(1, max(candidates // 2, 1) + 1) if k < len(levels) and 0 < 1.1 * levels[k] < _MOST_FLOOR]
    if not ranks:
        return _MOST_FLOOR
    rank = max(ranks, key=lambda k: (min(levels[k - 1] / levels[k], _CLEAR_GAP), k))
    floor = min(1.1 * math.sqrt(levels[rank - 1] * levels[rank]), _CLEAR_GAP * levels[rank])
    return min(max(float(f"{floor:.2g}"), LEAST_FLOOR), _MOST_FLOOR)
