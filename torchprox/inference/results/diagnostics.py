"""R-hat and effective sample size, for draws shaped (chains, draws, ...).

An entry that is the same in every draw, such as a coefficient that is always zero, gets NaN; that is
no failure.
"""

import functools
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox.solvers.native.threads import over_rows

_NUMBERS_A_BATCH = 100_000


class Diagnostics(NamedTuple):
    """Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021), as ArviZ defines them."""

    rhat: Tensor
    bulk: Tensor
    tail: Tensor


def _where_it_varies(statistic: Callable[[np.ndarray], np.ndarray], draws: Tensor, *width: int) -> Tensor:
    """Apply a statistic of (entries, chains, draws) to the entries that vary and hold no NaN, a few at a time."""

    count = draws.shape[:2].numel()
    flat = draws.detach().cpu().numpy().reshape(count, draws.shape[2:].numel())
    result, step = np.full((flat.shape[1], *width), np.nan), max(_NUMBERS_A_BATCH // count, 1)
    varying = np.flatnonzero(flat.min(0) < flat.max(0)) if draws.shape[1] >= 4 else np.empty(0, int)

    def fill(first: int, stop: int) -> None:
        for batch in range(first, stop):
            part = varying[batch * step : (batch + 1) * step]
            result[part] = statistic(np.ascontiguousarray(flat.take(part, 1).T).reshape(-1, *draws.shape[:2]))

    over_rows(fill, -(-len(varying) // step), _NUMBERS_A_BATCH)
    return torch.from_numpy(result).reshape((*draws.shape[2:], *width))


def _halves(x: np.ndarray) -> np.ndarray:
    """Each chain as two. The middle draw of an odd number is left out."""
    x = np.delete(x, x.shape[-1] // 2, -1) if x.shape[-1] % 2 else x
    return x.reshape(len(x), 2 * x.shape[1], -1)


@functools.lru_cache(maxsize=2)
def _scores(size: int) -> np.ndarray:
    half_ranks = torch.arange(2, 2 * size + 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((half_ranks - 3 / 8) / (size + 1 / 4)).numpy()


def _with_order(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = x.reshape(len(x), -1)
    return rows.astype(float), rows.argsort(1, kind="stable" if rows.dtype == bool else None)


def diagnose(draws: Tensor) -> Diagnostics:
    """All entries at once, so that every fit can afford to check them all."""
    from torchprox.inference.results.diagnostics_kernel import rank_statistics

    def statistic(x: np.ndarray) -> np.ndarray:
        x, out = _halves(x), np.empty((len(x), 3))
        rank_statistics(*_with_order(x), x.shape[1], _scores(x[0].size), out)
        return out

    return Diagnostics(*_where_it_varies(statistic, draws, 3).unbind(-1))


def rhat(draws: Tensor) -> Tensor:
    return diagnose(draws).rhat


def ess(draws: Tensor, method: str = "bulk") -> Tensor:
    """The effective sample size: "bulk", "tail", or "mean" for the error of an average."""
    from torchprox.inference.results.diagnostics_kernel import mean_sizes

    def statistic(x: np.ndarray) -> np.ndarray:
        out = np.empty(len(x))
        mean_sizes(_halves(x).astype(float), out)
        return out

    return _where_it_varies(statistic, draws) if method == "mean" else getattr(diagnose(draws), method)


def nested_rhat(draws: Tensor, superchains: int) -> Tensor:
    """Nested R-hat (Margossian et al., 2024): have groups of short chains forgotten their common start?"""
    from torchprox.inference.results.diagnostics_kernel import normal_scores

    def statistic(x: np.ndarray) -> np.ndarray:
        rows, orders = _with_order(x)
        normal_scores(rows, orders, _scores(x[0].size))
        x = rows.reshape(len(x), superchains, -1, x.shape[-1])
        within = x.mean(-1).var(-1, ddof=1) + x.var(-1, ddof=1).mean(-1)
        with np.errstate(divide="ignore"):
            return np.sqrt(1 + x.mean((-2, -1)).var(-1, ddof=1) / within.mean(-1))

    return _where_it_varies(statistic, draws)


def load_arviz() -> Any:
    from unittest import mock

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            import arviz
        except OSError:  # and notes in the user's cache that it has done so, which a read-only home refuses
            with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, XDG_CACHE_HOME=folder):
                import arviz
    return arviz
