"""Each ready-made model's own sampler against the native one. It is worth keeping only if it is over twice as fast."""

import functools

import numpy as np
import pandas as pd

import torchprox as tp
from benchmarks.common import ROOT
from benchmarks.speed.gibbs import simulated
from benchmarks.studies.replicates import timed
from torchprox.inference.results.mixing import measure


def cases():
    """A name, a model, its data, and the draws a chain of the native run."""
    rng, models, effects = np.random.default_rng(0), tp.models, [2, -2, 1, 0.5, 0.3]
    for family in ("gaussian", "logistic"):
        data = simulated(100, 1000, effects, family, 0.5)
        yield f"`SparseRegression`, {family}, 100 × 1,000", models.SparseRegression(family=family), data, 500
    nile = pd.read_csv(ROOT / "torchprox" / "cli" / "nile.csv", comment="#", index_col=0).iloc[:, 0]
    yield "`ChangePoints`, the Nile", models.ChangePoints(), (nile,), 2000
    steps = np.repeat([0, 2, 1, 3, 2.5], 200) + np.random.default_rng(1).normal(size=1000)
    yield "`ChangePoints`, 1,000 values in 5 pieces", models.ChangePoints(), (steps,), 500
    matrix = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 12)) + rng.normal(0, 0.5, (30, 12))
    gappy = np.where(rng.random(matrix.shape) < 0.2, np.nan, matrix)
    yield "`LowRankMatrix`, 30 × 12 with gaps, rank 2", models.LowRankMatrix(), (gappy,), 1000
    rows = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 10)) + rng.normal(size=(100, 10))
    yield "`FactorModel`, 100 × 10, 3 factors", models.FactorModel(), (rows,), 300
    X, axes = rng.normal(size=(100, 3)), np.linalg.qr(rng.normal(size=(5, 5))).Q
    Y = (X @ rng.normal(size=(3, 5)) * [1, 1, 0, 0, 0] + rng.normal(size=(100, 5)) * [0.5, 0.7, 2, 3, 4]) @ axes
    yield "`EnvelopeRegression`, 100 × 3 on 5, u = 2", models.EnvelopeRegression(), (X, Y), 80


def rate(model, data, sampler, **lengths):
    """The least ESS for each CPU second of the whole call, and a description of the run."""
    fit = functools.partial(model.fit, *data, sampler=sampler, seed=0, progress=False)
    timed(lambda: fit(warmup=0, draws=4, thin=1))  # to compile
    post, seconds = timed(lambda: fit(**lengths))
    found = measure(post.tensors, post.attrs["judged"], None)
    return found["ess"][0] / seconds, f"{found['ess'][0]:,.0f}, {found['rhat'][0]:.3f}, {seconds:.1f}"


def row(name, model, data, draws, options):
    brief = {"warmup": 10, "draws": 10} if options.quick else {}
    own, own_run = rate(model, data, "gibbs", **brief)
    native, native_run = rate(model, data, "native", **{"warmup": min(draws, 500), "draws": draws} | brief)
    return {"model": name, "own: ESS, R-hat, CPU s": own_run, "native": native_run, "ratio": own / native}


def run(options):
    return [row(*case, options) for case in cases()]
