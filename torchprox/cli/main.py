"""The entry point, which hands over to one module a command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from torchprox._version import __version__
from torchprox.cli import demo, flows
from torchprox.inference import SamplingError

_COMMANDS = {
    "demo": (demo, "find the change points in the Nile's annual flow"),
    "flows": (flows, "find the factors in a table of network flows, and write a report"),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torchprox", description="Bayesian inference with proximal priors.")
    parser.add_argument("--version", action="version", version=f"torchprox {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return _COMMANDS[args.command][0].run(args)
        except (ValueError, OSError, SamplingError) as error:
            print(f"torchprox {args.command}: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print(f"torchprox {args.command}: interrupted before there were any draws", file=sys.stderr)
            return 130
