"""Telling the user how long a run of the flow sampler will take."""

import sys
import time

import numpy as np

from torchprox.inference.notices import notify
from torchprox.inference.running import pool
from torchprox.inference.running.length import Goal
from torchprox.inference.samplers.protocol import Lengths, Plan
from torchprox.models.flows.problem import FlowProblem
from torchprox.models.flows.resolution import Pair
from torchprox.models.flows.sampler import FlowSampler
from torchprox.models.flows.survey import LEAST_WARMUP, round_seconds

_LONG_SECONDS = 1800
_TIMED = 3


def forecast(problem: FlowProblem, start: Pair, lengths: Lengths, goal: Goal | None, show: bool) -> None:
    """Time a few iterations of a spare chain. A long wait is a warning, and a short one is only printed."""
    chain, paces = problem.chain_from(np.random.default_rng(0), start), []
    for _ in range(_TIMED):  # the first may compile
        started = time.perf_counter()
        chain.iterate()
        paces.append(time.perf_counter() - started)
    pace = min(paces) * lengths.chains / min(lengths.chains, pool.cores())
    plan, cost = Plan(*lengths, 0, ()), lengths.chains * problem.nominal_seconds(len(chain.raw))
    rounds = 2 * (lengths.warmup >= LEAST_WARMUP)  # of the survey, as a rule
    trials, crossings = (rounds * each * pace / cost for each in round_seconds(problem, len(chain.raw), lengths.warmup))
    least = trials + pace * plan.iterations
    while goal and goal.allows_doubling(FlowSampler(), plan, cost):
        plan = Plan(*lengths._replace(thin=2 * plan.thin), 0, ())
    message, most = f"Sampling should take about {_duration(least)}", trials + crossings + pace * plan.iterations
    message += f", or up to {_duration(most)} if the chains are slow to agree." if most > least else "."
    if most > _LONG_SECONDS:
        message += (
            f" The time grows with the factors found (about {len(chain.raw)}), the edges, the times and the draws."
            f" To shorten it, set a noise floor above {problem.floor:g}, allow fewer factors, ask for fewer draws than"
            f" {lengths.draws:,}, or add up some times or nodes."
        )
    if least > _LONG_SECONDS:
        notify(message, stacklevel=3)
    elif show:
        print(message, file=sys.stderr)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
