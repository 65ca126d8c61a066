"""Run benchmarks, store their results as JSON, and bring the docs' tables up to date."""

import argparse
import datetime
import importlib
import importlib.metadata
import json
import os
import platform
import re
import time
from pathlib import Path

import torch

from benchmarks.common import ROOT, Options
from benchmarks.report import publish

PACKAGES = (
    "torchprox",
    "torch",
    "pyro-ppl",
    "numba",
    "cvxpylayers",
    "moreau",
    "fastprox",
    "pyproximal",
    "numpyro",
    "jax",
)


def available():
    """Each benchmark's name and kind."""
    paths = [path for kind in ("speed", "studies") for path in sorted((ROOT / "benchmarks" / kind).glob("*.py"))]
    return {path.stem: path.parent.name for path in paths if "\ndef run(" in path.read_text()}


def environment(device):
    found = {dist.name.lower().replace("_", "-"): dist.version for dist in importlib.metadata.distributions()}
    cpuinfo = Path("/proc/cpuinfo")
    about = dict(re.findall(r"(model name|cpu MHz)\s*: (.*)", cpuinfo.read_text())) if cpuinfo.exists() else {}
    return {
        "date": datetime.date.today().isoformat(),
        "versions": {"python": platform.python_version(), **{name: found[name] for name in PACKAGES if name in found}},
        "hardware": {
            "cpu": about.get("model name", platform.processor()),
            "MHz": about.get("cpu MHz"),
            "cores": os.cpu_count(),
            "threads": torch.get_num_threads(),
            "system": f"{platform.system()} {platform.machine()}",
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        },
    }


def main():
    kinds = available()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"speed, studies, or any of: {', '.join(kinds)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes; results go to out/, not to the docs")
    parser.add_argument("--device", type=torch.device, default="cpu", help="on a GPU, results go to out/ too")
    parser.add_argument("--data", type=Path, help="a folder with the real data sets")
    args = parser.parse_args()
    if unknown := set(args.names) - {*kinds, *kinds.values()}:
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this build of torch finds no CUDA device")

    for_docs = not args.quick and args.device.type == "cpu"
    results = ROOT / "benchmarks" / "results" if for_docs else ROOT / "out" / "benchmarks"
    results.mkdir(parents=True, exist_ok=True)
    options = Options(args.quick, args.device, args.data, ROOT / "docs" / "figures" if for_docs else results)
    for name, kind in kinds.items():
        if args.names and name not in args.names and kind not in args.names:
            continue
        print(name, flush=True)
        started = time.perf_counter()
        rows = importlib.import_module(f"benchmarks.{kind}.{name}").run(options)
        if rows:
            record = {"kind": kind, **environment(args.device), "seconds": round(time.perf_counter() - started)}
            text = json.dumps({**record, "rows": rows}, indent=1, ensure_ascii=False, default=float)
            (results / f"{name}.json").write_text(text + "\n")
            print("\n".join(f"  {row}" for row in rows), flush=True)
    publish(results, options.figures, docs=for_docs)


if __name__ == "__main__":
    main()
