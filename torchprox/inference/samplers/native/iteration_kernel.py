"""A block of the native sampler's iterations. One in warm-up lies within a window, which the caller closes."""

import math
from typing import NamedTuple

import numpy as np

from torchprox.inference.samplers import dual_averaging
from torchprox.inference.samplers.moves.chain_kernel import (
    Chain,
    Entries,
    Structure,
    Tuning,
    copy,
    evaluate,
    kept_share,
    new_room,
    pasted,
)
from torchprox.inference.samplers.moves.flat_kernel import refresh
from torchprox.inference.samplers.moves.jump_kernel import jump
from torchprox.inference.samplers.moves.lam_kernel import shift_lams
from torchprox.inference.samplers.native.state import State
from torchprox.inference.samplers.native.trajectory_kernel import new_subspace, trajectory
from torchprox.solvers.native.jit import kernel
from torchprox.solvers.native.pointers import call, called_kernel, first, shifted
from torchprox.solvers.tape.machine import WORK, run

STATISTICS = ("acceptance_rate", "diverging", "n_steps", "saturated", "step_size", "lp", "energy")

# Longer trajectories are followed by more rounds of the moves, so that both get a fair share of the work.
_STEPS_A_ROUND, _MOST_ROUNDS = 24, 4

_FIRST_OF_TUNING = len(State._fields) - len(Tuning._fields)

_updated = called_kernel(dual_averaging.updated)


class Effort(NamedTuple):
    """How often each move is made in a round.

    Attributes:
        length: The share of `State.reach` at which a trajectory is cut short, or 0 to let it turn.
    """

    trajectories: int = 1
    flips: int = 0
    swaps: int = 0
    refreshes: int = 0
    shifts: int = 0
    sweeps: int = 0
    length: float = 0.0


class Settings(NamedTuple):
    warmup: int
    thin: int
    target_accept: float
    max_tree_depth: int
    effort: Effort


@called_kernel
def _depth(rng: np.random.Generator, settings: Settings, reach: float, iteration: int) -> int:
    """Now and then a trajectory is left to turn, which in warm-up measures the reach."""
    steps = max(settings.effort.length * reach, 16.0)
    period = int(max(reach / steps, 4.0 if iteration < settings.warmup else 16.0))
    if not settings.effort.length or iteration % period == 0:
        return settings.max_tree_depth
    return min(int(math.log2(steps) + rng.random()), settings.max_tree_depth)


@pasted
def _move_structure(rng: np.random.Generator, chain: Chain, effort: Effort, gain: float) -> None:
    if len(chain.structure.entries):
        jump(rng, chain, effort.flips, effort.swaps, gain)
        for _ in range(effort.refreshes):
            refresh(rng, chain, gain)
    shift_lams(rng, chain, effort.shifts, gain)


@called_kernel
def _observe(chain: Chain, state: State, size: int, gradient: np.ndarray) -> None:
    """Add the chain's point to the window, which then has this size."""
    evaluate(chain, chain.entries.gradient, chain.z, gradient)
    window = state.window
    for i in range(len(chain.z)):
        for row, x in enumerate((chain.z[i], gradient[1 + i] * state.scale[i])):
            shift = x - window[0, row, i]
            window[0, row, i] += shift / size
            window[1, row, i] += shift * (x - window[0, row, i])
    for part in range(len(state.times_on)):
        state.times_on[part] += kept_share(chain, chain.z, part) > 0
    if size < 2 * len(state.recent) or size % 3 == 0:
        copy(chain.z, state.recent[size % len(state.recent)])


@kernel
def advance(
    rng: np.random.Generator,
    state: State,
    w: np.ndarray,
    code: np.ndarray,
    entries: Entries,
    structure: Structure,
    further: np.ndarray,
    settings: Settings,
    start: int,
    stop: int,
    positions: np.ndarray,
    statistics: np.ndarray,
) -> tuple[float, dual_averaging.Averaging, float, float, int]:
    """Run from iteration `start` to `stop`, and fill a row for each draw that is kept.

    Each row of `further` is an instruction of the tape's kind that moves z after a trajectory. The state's arrays are
    changed in place, and its numbers, from `step_size` to `window_size`, are returned.
    """
    z, step, (count, mean, average, centre), cost, reach, size = state[:6]
    tuning = Tuning(*state[_FIRST_OF_TUNING:])  # type: ignore[arg-type]
    room, effort = new_room(len(z), structure, len(state.references) > 0), settings.effort
    chain = Chain(z, w, code, entries, structure, tuning, room)
    space, limits = new_subspace(state, settings.max_tree_depth), chain.room.limits[0]
    evaluate(chain, entries.limits, z, limits)
    kept = 0
    for iteration in range(start, stop):
        is_warming, work = iteration < settings.warmup, w[WORK]
        depth, gain = _depth(rng, settings, reach, iteration), 2 / math.sqrt(iteration + 20) if is_warming else 0.0
        outcome = trajectory(rng, chain, space, state, step, depth * effort.trajectories)
        for k in range(len(further)):
            call(further[k, 0], (first(w), shifted(first(further), 2 * k + 1)))
        evaluate(chain, entries.limits, z, limits)
        for _ in range(min(1 + int(reach * (effort.length or 1.0) / _STEPS_A_ROUND), _MOST_ROUNDS)):
            _move_structure(rng, chain, effort, gain)
        cost += (w[WORK] - work - cost) / min(iteration + 2, 50)
        rate = outcome.acceptance if outcome.steps else settings.target_accept
        is_whole = depth == settings.max_tree_depth and outcome.steps > 0
        if is_warming:
            log_step, count, mean, average = _updated(count, mean, average, centre, settings.target_accept - rate)
            step, size = math.exp(average if iteration == settings.warmup - 1 else log_step), size + 1
            reach += 0.1 * (outcome.steps - reach) if is_whole else 0.0
            _observe(chain, state, size, space.found)
        elif (iteration - settings.warmup + 1) % settings.thin == 0:
            copy(z, positions[kept])
            row, lp = statistics[kept], -run(w, code, entries.value, z)[0]
            row[0], row[1], row[2], row[3] = rate, outcome.diverged, outcome.steps, outcome.saturated and is_whole
            row[4], row[5], row[6], kept = step, lp, outcome.energy - outcome.potential - lp, kept + 1
    return step, dual_averaging.Averaging(count, mean, average, centre), cost, reach, size
