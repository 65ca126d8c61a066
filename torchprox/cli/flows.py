"""Find the factors of a flow network, and write tables and a report."""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

_OUTPUTS = ("posterior.nc", "fitted.csv", "factors.csv", "loadings.csv", "summary.json", "report.html")
_CHECKPOINT = "checkpoint.npz"
_READING: dict[str, dict[str, Any]] = {
    "nodes": {"help": "a table of node, x, y for the maps; without it the graph is laid out"},
    "directions": {
        "choices": ["net", "mean"],
        "help": "opposite directions are separate counts (net, the default) or two reports of one flow (mean)",
    },
    "time": {"metavar": "COLUMN", "help": "a long table's time column"},
    "source": {"metavar": "COLUMN", "help": "the column of nodes that flows leave"},
    "target": {"metavar": "COLUMN", "help": "the column of nodes that flows enter"},
    "flow": {"metavar": "COLUMN", "help": "a long table's flow column"},
    "times": {"metavar": "PATTERN", "help": "a wide table's time columns, such as 't*'"},
    "absent": {"choices": ["missing", "zero"], "help": "an edge with no row at some time (default: missing)"},
    "repeats": {"choices": ["sum", "mean"], "help": "rows with the same time, source and target"},
    "self_loops": {
        "choices": ["external", "ignore"],
        "help": "rows from a node to itself (default: external, the flow that enters the network there)",
    },
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "'.' or ',', if the file does not settle it"},
    "time_format": {"metavar": "FORMAT", "help": "such as '%%d/%%m/%%Y', if the file does not settle it"},
    "encoding": {"help": "for text that is not Unicode or Windows-1252"},
    "sheet": {"help": "for a workbook with several tables of flows"},
}


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, but got {text}")
        return int(text)

    return integer


def _fraction(text: str) -> float:
    try:
        if 1e-6 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a fraction of the data's RMS such as 0.05, but got {text}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a text or .xlsx table, long (time, source, target, flow) or wide")
    add("--out", metavar="DIR", help="the folder for the results (with --example, flows-example by default)")
    add("--example", action="store_true", help="use a simulated evacuation in place of FILE")
    add("--resume", action="store_true", help="go on with the run in DIR, if any, given the same arguments")
    add("--overwrite", action="store_true", help="replace the results, or the interrupted run, in DIR")
    add("--quiet", action="store_true", help="show no progress bar")
    reading = parser.add_argument_group("reading")
    for name, options in _READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", **options)
    add = parser.add_argument_group("model").add_argument
    add("--factors", type=_at_least(1), metavar="N", help="candidate factors (default: 10)")
    add(
        "--noise-floor",
        type=_fraction,
        metavar="F",
        help="least noise, as a fraction of the data's RMS (default: 0.05, or more if the data have no small rank)",
    )
    add("--prior", choices=["proximal", "horseshoe", "group_horseshoe"], help="on the factors (default: proximal)")
    add = parser.add_argument_group("sampling").add_argument
    add("--chains", type=_at_least(1), metavar="N", help="default: 4")
    add(
        "--draws",
        type=_at_least(1),
        metavar="N",
        help="from each chain (default: run until the chains agree, and keep 1000)",
    )
    add("--warmup", type=_at_least(0), metavar="N", help="iterations before those (default: 200)")
    add("--seed", type=_at_least(0), metavar="N", help="the same seed gives the same results (default: 0)")
    add("--device", default="cpu", help="any but cpu uses the batched sampler, which mixes far more slowly here")


def run(args: argparse.Namespace) -> int:
    """Check everything that can be checked, then sample and write the results."""
    if args.example == (args.file is not None):
        raise ValueError("give either FILE or --example")
    if args.example and (unused := _given(args, *_READING)):
        raise ValueError(f"--{next(iter(unused)).replace('_', '-')} describes a FILE, but --example reads none")
    if not args.out and not args.example:
        raise ValueError("give a folder for the results with --out")
    folder = Path(args.out or "flows-example")
    _check_folder(folder, args)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        return _analyse(args, folder)


def _check_folder(folder: Path, args: argparse.Namespace) -> None:
    if args.resume and args.overwrite:
        raise ValueError("give --resume or --overwrite, not both")
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise ValueError(f"--out must be a folder, but {existing} is not one")
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(f"cannot write in {existing}: {error.strerror}") from None
    taken = [folder / name for name in (*_OUTPUTS, _CHECKPOINT) if (folder / name).exists()]
    for path in taken:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a result must go")
        if any(given and Path(given).resolve() == path.resolve() for given in (args.file, args.nodes)):
            raise ValueError(f"the results would replace the input {path}; choose another --out")
    resumable = folder / _CHECKPOINT in taken
    if taken and not (args.overwrite or (args.resume and resumable)):
        options = "--resume to go on with that run, " if resumable else ""
        raise ValueError(f"{folder} already has {taken[0].name}; use {options}--overwrite, or another --out")


def _read(args: argparse.Namespace) -> Any:
    """The `FlowData`, with their size and notes printed."""
    from torchprox.io import read_flows
    from torchprox.models.flows import simulate_flows

    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        data = simulate_flows().data if args.example else read_flows(args.file, **_given(args, *_READING))
    if data.rms == 0:
        raise ValueError(f"every flow in {args.file} is zero or missing, so there is nothing to fit")
    _say(f"{len(data.times):,} times, {len(data.nodes):,} nodes, {len(data.edges):,} edges.")
    for note in data.notes:
        _say(f"warning: {note}" if any(str(doubt.message) == note for doubt in doubts) else note)
    return data


def _analyse(args: argparse.Namespace, folder: Path) -> int:
    import torch

    from torchprox.io.results import write_results
    from torchprox.models.flows import FlowFactors
    from torchprox.plots.flow_page import flow_report

    try:
        torch.zeros(1, device=args.device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"the device {args.device!r} is not available") from None
    model = FlowFactors(**_given(args, "factors", "noise_floor", "prior"))
    data = _read(args)
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint, counts = folder / _CHECKPOINT, _given(args, "chains", "draws", "warmup", "seed")
    if args.overwrite:
        checkpoint.unlink(missing_ok=True)
    if not checkpoint.exists():
        counts.setdefault("seed", 0)
    try:
        posterior = model.fit(data, **counts, device=args.device, checkpoint=checkpoint, progress=not args.quiet)
    except KeyboardInterrupt:
        _say("Interrupted." + " Add --resume to go on." * checkpoint.exists())
        return 130
    posterior.save(folder / "posterior.nc")
    write_results(posterior, data, folder)
    title = "A simulated evacuation" if args.example else f"Flow factors of {Path(args.file).name}"
    flow_report(posterior, data, folder / "report.html", title=title)
    count = posterior.modal_count
    error, floor = posterior.error(data), posterior.noise_floor
    print(f"Factors: {count} (probability {posterior.factor_count[count]:.2f}), at a noise floor of {floor:g}.")
    print(f"They explain {1 - error**2:.1%} of the flows' sum of squares.")
    if "floor_raised" in posterior.attrs["flow_factors"]:
        print("That floor was chosen from the data. A lower --noise-floor finds more factors, and takes longer.")
    print(f"Error: {error:.1%} of the data's RMS. Largest R-hat: {posterior.max_rhat:.4g}.")
    print(f"Report: {folder / 'report.html'}")
    if [posterior.chains, posterior.draws] != list(posterior.attrs["requested"]):
        _say("Interrupted, so these results are partial. Add --resume to go on.")
        return 130
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _say(message: str) -> None:
    print(message, file=sys.stderr)
