"""The batched sampler with 64 chains against NumPyro's NUTS, each on all cores."""

from benchmarks.common import compare, installed
from benchmarks.speed import problems
from benchmarks.speed.peers import numpyro_run


def run(options):
    if not installed("numpyro"):
        return []
    rows = []
    for problem, draws in ((problems.regression(device=options.device), 100), (problems.low_rank(options.device), 300)):
        warmup, draws = (20, 10) if options.quick else (150, draws)
        ours = problems.torchprox_run(problem, sampler="batched", chains=64, compile=True, warmup=warmup, draws=draws)
        theirs = numpyro_run(problem, 3 * warmup, 10 * draws)
        task, rates = f"batched, {problem.name}", [each.gradients / each.seconds for each in (ours, theirs)]
        rows.append(compare(f"{task}: gradients", rates[0], "NumPyro", rates[1], "/s", "≥ 2×"))
        rows.append(problems.compare_ess(task, ours, "NumPyro", theirs, "≥ 1×"))
    return rows
