"""`sampler="nuts"`, which is Pyro's NUTS on our gradient, against plain Pyro: one chain on one core each."""

import dataclasses
import time
import warnings

import torch

import torchprox as tp
from benchmarks.common import compare
from benchmarks.speed import problems
from benchmarks.speed.peers import pyro_run


def on_one_core(sample, *args, **options):
    """The run with its seconds scaled by the share of a core that it had, so that other work counts for little."""
    wall, processor = time.perf_counter(), time.process_time()
    run = sample(*args, **options)
    share = min((time.process_time() - processor) / (time.perf_counter() - wall), 1.0)
    return dataclasses.replace(run, seconds=share * run.seconds, warmup_seconds=share * run.warmup_seconds)


def both(problem, **lengths):
    ours = on_one_core(problems.torchprox_run, problem, sampler="nuts", chains=1, **lengths)
    return ours, on_one_core(pyro_run, problem, **lengths)


def per_step(run):
    return run.seconds / run.gradients


def run(options):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tp.SamplingWarning)  # these runs are for timing, and short
    regression, low_rank = problems.regression(device=options.device), problems.low_rank(options.device)

    # First, while nothing is loaded or cached. Without warm-up, a run's seconds are those of the whole call.
    brief = {"warmup": 0, "draws": 60, "max_tree_depth": 4}
    ours, theirs = both(regression, **brief)
    task = "NUTS, regression: a leapfrog step in a one-second run, setting up included"
    note = f"{ours.gradients} and {theirs.gradients} steps"
    rows = [compare(task, per_step(ours), "Pyro", per_step(theirs), target="≥ 1×", note=note)]

    for problem, length, target in ((regression, 20, "≥ 2×"), (low_rank, 250, "")):
        lengths = dict.fromkeys(("warmup", "draws"), 8 if options.quick else length)
        ours, theirs = both(problem, **lengths)
        task = f"NUTS, {problem.name}"
        rows.append(compare(f"{task}: a leapfrog step", per_step(ours), "Pyro", per_step(theirs), target=target))
    rows.append(problems.compare_ess(task, ours, "Pyro", theirs))  # the regression's run is too short for an ESS
    torch.set_num_threads(threads)
    return rows
