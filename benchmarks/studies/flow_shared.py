"""What the studies of flow networks share."""

import contextlib
import dataclasses
import threading
import time
import warnings

import numpy as np
import psutil

import torchprox as tp
from torchprox.inference import SamplingWarning
from torchprox.models.flows import simulate_flows


def real_network(options, name):
    """A network from the folder given with --data, or None with a message."""
    if options.data is None or not (options.data / name).is_dir():
        print(f"  left out: it needs --data, with a folder {name}")
        return None
    return tp.read_flows(options.data / name / "flows.csv", directions="mean" if name == "us_grid" else "net")


def split(data, seed=0):
    """The data with a random tenth hidden, and that tenth."""
    hidden = np.random.default_rng(seed).random(data.values.shape) < 0.1
    return tuple(dataclasses.replace(data, values=np.where(mask, np.nan, data.values)) for mask in (hidden, ~hidden))


def fit(model, data, options, **counts):
    """Fit without warnings, since each table has its R-hat."""
    counts = {"chains": 2, "warmup": 8, "draws": 8} if options.quick else counts
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        return model.fit(data, seed=0, progress=False, **counts)


@contextlib.contextmanager
def watched(process=None):
    """Yields a dict that gets the elapsed "seconds", and the peak "bytes" resident in a process and its workers."""
    process, found, done = process or psutil.Process(), {"bytes": 0}, threading.Event()

    def watch():
        while not done.wait(0.25):
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                found["bytes"] = max(found["bytes"], sum(each.memory_info().rss for each in family))

    started = time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield found
    finally:
        done.set()
        found["seconds"] = time.perf_counter() - started


def timed_fit(model, data, options):
    """A fit at the default settings, and what `watched` found. The kernels are loaded first."""
    fit(model, simulate_flows(factors=2, nodes=9).data, options, chains=1, warmup=1, draws=1)
    with watched() as used:
        posterior = fit(model, data, options)
    return posterior, used


def costs(used):
    return {"time": f"{used['seconds']:.0f} s", "memory": f"{used['bytes'] / 1e9:.2f} GB"}


def bases(found):
    """How many the survey found, and how many of the others it could not rule out."""
    if not found:
        return ""
    return str(found["found"]) + (f" ({len(found['rivals'])} in doubt)" if found["rivals"] else "")


def covered(low, high, values):
    return f"{((low <= values) & (values <= high))[~np.isnan(values)].mean():.1%}"


def counts(posterior):
    return ", ".join(f"{k} ({chance:.0%})" for k, chance in posterior.factor_count.items() if chance >= 0.005)


def rhat(posterior):
    return f"{posterior.max_rhat:.3f}"
