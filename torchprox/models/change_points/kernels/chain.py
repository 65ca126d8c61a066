"""One iteration of a chain: its events, the noise and its autocorrelation, and then the level."""

import math
from typing import NamedTuple

import numpy as np

from torchprox.models.change_points.kernels.events import BENDS, BOTH, JUMPS, KINDS, SHOCKS, Prior, sweep
from torchprox.models.change_points.kernels.messages import (
    BEND,
    JUMP,
    KIND,
    NOTHING,
    PLACE,
    SHOCK,
    Grid,
    Whitened,
    carried,
    draw_sizes,
    whiten,
)
from torchprox.models.common.scales import accepts, leap, log_prior
from torchprox.solvers.native.jit import kernel


class Errors(NamedTuple):
    table: np.ndarray  # the prior of the noise
    most_rho: float
    floor: float  # under the innovations' standard deviation


@kernel
def _listed(variances: np.ndarray) -> np.ndarray:
    events, count = np.empty((2 * len(variances), 5)), 0
    for place in range(len(variances)):
        jump, bend, shock = variances[place, 0], variances[place, 1], variances[place, 2]
        if jump or bend:
            row = (float(place), float(BOTH if jump and bend else JUMPS if jump else BENDS), jump, bend, 1.0)
            for k in range(5):
                events[count, k] = row[k]
            count += 1
        if shock:
            row = (float(place), float(SHOCKS), 0.0, 0.0, shock)
            for k in range(5):
                events[count, k] = row[k]
            count += 1
    return events[:count]


@kernel
def _fit(grid: Grid, data: Whitened, events: np.ndarray, errors: Errors, log_noise: float, rho: float) -> float:
    """The log posterior of the log noise and the autocorrelation, but for the Jacobian of the whitening."""
    precision, backward = math.exp(-2 * log_noise), len(events) < 0  # a literal would be compiled for again
    prior = log_prior(errors.table, log_noise) if errors.table.shape[1] > 1 else 0.0
    if errors.most_rho:
        most = min(errors.most_rho, math.sqrt(max(1 - errors.floor**2 * precision, 0.0)))
        prior = prior - math.log(most) if rho < most else -math.inf
    found = carried(NOTHING, grid, data, events, np.int64(0), len(data.rows), precision, backward)
    return found[5] - len(grid.gaps) * log_noise + prior


@kernel
def _move_noise(
    rng: np.random.Generator, grid: Grid, data: Whitened, events: np.ndarray, errors: Errors, here: float, rho: float
) -> float:
    fit, shortest = _fit(grid, data, events, errors, here, rho), 1 / len(grid.gaps)
    for _ in range(2):
        there = here + leap(rng, shortest, 3 * math.sqrt(shortest))
        tried = _fit(grid, data, events, errors, there, rho)
        if accepts(rng, tried - fit):
            here, fit = there, tried
    return here


@kernel
def iterate(
    rng: np.random.Generator,
    grid: Grid,
    prior: Prior,
    errors: Errors,
    y: np.ndarray,
    variances: np.ndarray,
    noise: float,
    rho: float,
    sweeps: int,
    sizes: np.ndarray,
    level: np.ndarray,
    visits: np.ndarray,
    tally: np.ndarray,
) -> tuple[float, float, np.ndarray]:
    """Updates `variances`, fills `sizes` and `level`, and adds the share of sweeps that each cell was on to `visits`.

    Returns the noise, its autocorrelation, and the number of events of each kind after place 0.
    """
    events, log_noise, is_free = _listed(variances), math.log(noise), errors.table.shape[1] > 1
    data, jacobian = whiten(grid, y, rho)
    tally[0] = tally[1] = 0
    for turn in range(sweeps):
        events = sweep(rng, grid, data, prior, events, math.exp(-2 * log_noise), tally)
        for i in range(len(events) if len(visits) else 0):
            visits[int(events[i, PLACE]), int(events[i, KIND])] += 1 / sweeps
        if is_free:
            log_noise = _move_noise(rng, grid, data, events, errors, log_noise, rho)
        # The data's information about arcsin ρ is even. A step leaves the innovations' variance as it is, if it may.
        angle = abs(math.asin(rho) + leap(rng, 0.3, 5.0) / math.sqrt(len(y)))
        if turn % min(1 + len(y) // 500, 4) == 0 and angle < math.asin(errors.most_rho):
            new_rho, stretch = math.sin(angle), math.log(math.cos(angle) / math.sqrt(1 - rho * rho))
            (new_data, new_jacobian), there = whiten(grid, y, new_rho), log_noise - stretch * is_free
            gain = _fit(grid, new_data, events, errors, there, new_rho) - _fit(
                grid, data, events, errors, log_noise, rho
            )
            if accepts(rng, gain + new_jacobian - jacobian + stretch):
                data, jacobian, rho, log_noise = new_data, new_jacobian, new_rho, there

    counts = np.zeros(KINDS)
    variances.fill(0.0)
    for event in events:
        place = int(event[PLACE])
        if event[KIND] == SHOCKS:
            variances[place, 2] = event[SHOCK]
        else:
            variances[place, 0], variances[place, 1] = event[JUMP], event[BEND]
        counts[int(event[KIND])] += place > 0 or event[KIND] == SHOCKS
    draw_sizes(rng, grid, data, events, math.exp(-2 * log_noise), sizes)
    height, slope = 0.0, 0.0
    for place in range(len(level)):
        height += sizes[place, 0] + slope * (grid.times[place] - grid.times[place - 1])
        level[place], slope = height, slope + sizes[place, 1]
    return math.exp(log_noise), rho, counts


@kernel
def draw_roots(
    rng: np.random.Generator,
    grid: Grid,
    bounds: np.ndarray,
    level: np.ndarray,
    variances: np.ndarray,
    noise: float,
    rho: float,
    y: np.ndarray,
) -> None:
    """A slice step for each of the values that lie behind counts, within its count's bounds."""
    rows, last = whiten(grid, y, rho)[0].rows, len(y) - 1
    for i in range(len(y)):
        here, after = grid.starts[i + 1] - 1, grid.starts[min(i + 1, last) + 1] - 1
        own = rows[i, 4] / (variances[here, 2] if variances[here, 2] else 1.0)
        next_one = rows[i + 1, 4] / (variances[after, 2] if variances[after, 2] else 1.0)
        pull = own * rows[i, 1] * (y[i - 1] - level[grid.starts[i] - 1])
        pull += next_one * rows[i + 1, 1] * (y[min(i + 1, last)] - level[after])
        precision = own + next_one * rows[i + 1, 1] ** 2
        mean = level[here] + pull / precision
        reach = math.sqrt((y[i] - mean) ** 2 + 2 * rng.standard_exponential() * noise**2 / precision)
        low, high = max(bounds[0, i], mean - reach), min(bounds[1, i], mean + reach)
        y[i] = low + (high - low) * rng.random()
