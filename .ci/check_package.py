"""Install a wheel, and then the git repository, into clean environments, and run the demo in each.

The demo runs outside the checkout, with site-packages and the home folder read-only, so that numba has
nowhere to keep its cache. Root can write anywhere, so root runs it without that privilege.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    subprocess.run([str(part) for part in command], check=True, **options)


def check(requirement, folder):
    environment, home, work = folder / "venv", folder / "home", folder / "work"
    home.mkdir(parents=True)
    work.mkdir()
    run(sys.executable, "-m", "venv", environment)
    run(environment / "bin" / "pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", requirement)
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    run("chmod", "-R", "a-w", environment, home)
    try:
        variables = {"PATH": os.environ["PATH"], "HOME": str(home)}
        run(*unprivileged, environment / "bin" / "torchprox", "demo", "--out", "result", cwd=work, env=variables)
    finally:
        run("chmod", "-R", "u+w", environment, home)
    if not list((work / "result").glob("*.png")) or list(environment.rglob("*.nbi")):
        sys.exit(f"{requirement}: the demo made no picture, or site-packages was writable after all")
    print(f"{requirement}: ok")


os.environ.pop("PYTHONPATH", None)  # or pip may take the checkout for an installed copy
with tempfile.TemporaryDirectory() as temporary:
    scratch = Path(temporary)
    run(sys.executable, "-m", "build", "--outdir", scratch / "dist", ROOT, stdout=subprocess.DEVNULL)
    check(next((scratch / "dist").glob("*.whl")), scratch / "wheel")
    check(f"git+{ROOT.as_uri()}", scratch / "git")
