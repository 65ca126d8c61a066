"""What `import torchprox` adds to importing torch and Pyro."""

import statistics
import subprocess
import sys

from benchmarks.common import measure

CODE = "import time, torch, pyro; started = time.perf_counter(); import torchprox; print(time.perf_counter() - started)"


def run(options):
    times = [float(subprocess.check_output([sys.executable, "-c", CODE])) for _ in range(1 if options.quick else 3)]
    return [measure("import torchprox, after torch and Pyro", statistics.median(times), "s", "< 0.5 s")]
