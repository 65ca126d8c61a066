"""SparseRegression: its Gibbs samplers against NumPyro, and whole default calls."""

import os
import time

import numpy as np
import pyro.distributions as dist

import torchprox as tp
from benchmarks.common import compare, installed, measure
from benchmarks.speed.peers import numpyro_run
from benchmarks.speed.problems import regression
from benchmarks.studies.replicates import timed
from torchprox.inference.results.diagnostics import rhat


def timed_fit(model, problem, **options):
    started = time.perf_counter()
    post = model.fit(problem.X, problem.y, seed=0, progress=False, **options)
    return post, time.perf_counter() - started


def against_numpyro(options):
    problem = regression(device=options.device)
    model = tp.models.SparseRegression(problem.prior(), noise=1.0, intercept=False)
    first = timed_fit(model, problem)[1]
    post, whole = timed_fit(model, problem, chains=os.cpu_count(), draws=1000 if options.quick else 2500)
    seconds, size = post.attrs["seconds"], problem.smallest_ess(post["theta"], post.dimension("theta"))
    ours, task = size / seconds["total"], "Gibbs, regression 200 × 500"
    note = f"our warm-up counted; {size / whole:,.0f} ESS/s with checks and R-hat too; a first call took {first:.1f} s"
    if not installed("numpyro"):
        return measure(task, ours, "ESS/s", note=note)
    peer = numpyro_run(problem, *((10, 10) if options.quick else (200, 200)))
    note += f"; NumPyro's warm-up {peer.warmup_seconds:.0f} s"
    note += f"; mean dimension {post.dimension('theta').double().mean():.2f} and {peer.mean_dimension:.2f}"
    return compare(task, ours, "NumPyro", peer.ess / peer.seconds, "ESS/s", "300×", note)


def large(options):
    n, p = (100, 1000) if options.quick else (1000, 10_000)
    problem = regression(n, p, options.device)
    post, seconds = timed_fit(tp.models.SparseRegression(), problem)
    worst = max(rhat(post[name]).nan_to_num().max().item() for name in post.attrs["judged"])
    size = problem.smallest_ess(post["theta"], post.dimension("theta"))
    note = f"the whole call with every default; largest R-hat {worst:.3f}, smallest ESS {size:,.0f}"
    return measure(f"Gibbs, regression {n:,} × {p:,}", seconds, "s", "converged in 60 s", note)


def simulated(n, p, effects, family, correlation=0.0):
    rng = np.random.default_rng(0)
    X = np.sqrt(1 - correlation) * rng.normal(size=(n, p)) + np.sqrt(correlation) * rng.normal(size=(n, 1))
    linear = X[:, : len(effects)] @ effects
    return X, rng.logistic(size=n) < linear if family == "logistic" else linear + rng.normal(size=n)


def whole_call(options, task, model, data, target):
    settings = {"warmup": 20, "draws": 20} if options.quick else {}
    post, seconds = timed(lambda: model.fit(*data, seed=0, progress=False, **settings))
    verdict = "with a warning" if post.warnings else "converged"
    return measure(task, seconds, "CPU s", target, f"every default; {post.attrs['sampler']}, {verdict}")


def whole_calls(options):
    model, base = tp.models.SparseRegression, dist.Normal(0.0, 3.0).expand([50]).to_event(1)
    blocks = simulated(200, 50, np.repeat([0, 1], 10), "gaussian")
    tall = simulated(500 if options.quick else 20_000, 50, [1, -1, 0.5, 0.2, 0.05], "logistic")
    fused = tp.ProximalPrior(tp.FusedLasso(), base)
    return [
        whole_call(options, "regression 200 × 50, ten groups", model(groups=np.arange(50) // 5), blocks, "seconds"),
        whole_call(options, "regression 200 × 50, fused", model(fused), blocks, "seconds"),
        whole_call(
            options, f"logistic regression {len(tall[0]):,} × 50", model(family="logistic"), tall, "30 s on two cores"
        ),
    ]


def run(options):
    return [against_numpyro(options), large(options), *whole_calls(options)]
