"""The `flows` command on the Irma data with its default settings: time, memory, fit and convergence."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from benchmarks.studies.flow_shared import bases, costs, real_network, watched

COMMAND = "import sys; from torchprox.cli.main import main; sys.exit(main())"


def analysed(irma, *flags):
    """The command's summary, and what it used."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["flows", irma / "flows.csv", "--nodes", irma / "nodes.csv", "--out", folder, "--quiet", *flags]
        with watched(process := psutil.Popen([sys.executable, "-c", COMMAND, *arguments])) as used:
            if process.wait():
                raise subprocess.CalledProcessError(process.returncode, process.args)
        return json.loads((Path(folder) / "summary.json").read_text()), used


def run(options):
    if real_network(options, "irma") is None:
        return []
    rows, short = [], ["--draws=8", "--warmup=8"] * options.quick
    for seed in range(1 if options.quick else 2):
        summary, used = analysed(options.data / "irma", f"--seed={seed}", *short)
        rows.append(
            {
                "seed": seed,
                "factors": ", ".join(f"{k} ({chance:.1%})" for k, chance in summary["factor_count"].items()),
                "error": f"{summary['relative_error']:.2%}",
                "bases": bases(summary["bases"]),
                "R-hat": f"{summary['max_rhat']:.3f}",
                **costs(used),
            }
        )
        print(" ", rows[-1], flush=True)
    return rows
