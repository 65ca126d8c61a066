"""The cost of one native gradient, at the size of each user's model and at ten times that."""

import time

import numpy as np

from benchmarks.speed import user_models
from torchprox.inference.density.target import Target
from torchprox.inference.tracing.native import Lowered, NativeForm
from torchprox.inference.tracing.proof import probes


def microseconds(case):
    """Along a path on which every coordinate moves by a fiftieth of its prior's spread a step, as in a trajectory."""
    target = Target(case.model, tuple(case.tensors()))
    machine, times = NativeForm(Lowered(target, probes(target))).machine, []
    start, velocity = target.centre.numpy(), np.random.default_rng(0).normal(size=len(target.centre))
    path = (
        start
        + np.sin(0.02 * np.arange(300))[:, None] * velocity * target.spread.numpy() * target.open_betas({}).numpy()
    )
    for _ in range(100):
        started = time.perf_counter()
        machine("gradient", path)
        times.append(time.perf_counter() - started)
    return 1e6 * min(times) / len(path)


def run(options):
    rows = []
    for builder in user_models.PROXIMAL[: 1 if options.quick else None]:
        small, large = (microseconds(builder(times)) for times in (1, 10))
        name = builder.__name__.replace("_", " ")
        rows.append({"model": name, "µs a gradient": small, "at ten times the size": large, "ratio": large / small})
    return rows
