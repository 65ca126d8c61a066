"""A flow posterior as CSV tables and a JSON summary."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchprox._version import __version__
from torchprox.inference.atomic import replacing
from torchprox.models.flows.data import SIMULATED, FlowData
from torchprox.models.flows.posterior import FlowPosterior

FORMAT = 1


def write_results(posterior: FlowPosterior, data: FlowData, folder: Path) -> None:
    """Write fitted.csv, factors.csv, loadings.csv and summary.json."""
    nodes, times = [_inert(node) for node in data.nodes], [_inert(time) for time in data.times]
    ends = [(nodes[i], nodes[j]) for i, j in data.edges]
    fitted, summaries = posterior.fitted(), posterior.factor_summaries()
    # Excel needs the byte-order mark to see UTF-8, but some other programs trip over it.
    encoding = "utf-8" if all(str(label).isascii() for label in [*nodes, *times]) else "utf-8-sig"

    def fitted_rows() -> Iterator[Sequence[Any]]:
        for time, *band in zip(times, *fitted, strict=True):
            yield from ((time, *pair, *_rounded(values)) for pair, *values in zip(ends, *band, strict=True))

    def factor_rows() -> Iterator[Sequence[Any]]:
        for k, each in enumerate(summaries, 1):
            yield from ((k, *pair, *_rounded(values)) for pair, *values in zip(ends, *each.flows, strict=True))
            yield from ((k, node, node, *_rounded(values)) for node, *values in zip(nodes, *each.external, strict=True))

    def loading_rows() -> Iterator[Sequence[Any]]:
        for k, each in enumerate(summaries, 1):
            yield from ((k, time, *_rounded(values)) for time, *values in zip(times, *each.loadings, strict=True))

    for name, keys, rows in [
        ("fitted.csv", "time,source,target", fitted_rows()),
        ("factors.csv", "factor,source,target", factor_rows()),
        ("loadings.csv", "factor,time", loading_rows()),
    ]:
        with replacing(folder / name) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
            file.write(f"{keys},mean,low,high\n")
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
    with replacing(folder / "summary.json") as temporary:
        temporary.write_text(json.dumps(_summary(posterior, data), indent=2, allow_nan=False) + "\n")


def _summary(posterior: FlowPosterior, data: FlowData) -> dict[str, Any]:
    settings = {key: value for key, value in posterior.attrs["flow_factors"].items() if key not in ("nodes", "edges")}
    run = {key: posterior.attrs[key] for key in ("sampler", "warmup", "seed")}
    return {
        "format": FORMAT,
        "torchprox": __version__,
        "factor_count": posterior.factor_count,
        "max_rhat": None if math.isnan(posterior.max_rhat) else posterior.max_rhat,
        "rhat": {name: None if math.isnan(value) else value for name, value in posterior.rhat.items()},
        "converged": not posterior.warnings,
        "warnings": posterior.warnings,
        "bases": posterior.attrs.get("bases"),
        "noise": posterior["noise"].mean().item(),
        "rms": settings.pop("rms"),
        "relative_error": (error := posterior.error(data)),
        "explained": 1 - error**2,
        "simulated": SIMULATED in data.notes,
        "size": {"times": len(data.times), "nodes": len(data.nodes), "edges": len(data.edges)},
        "notes": data.notes,
        "settings": settings | {"chains": posterior.chains, "draws": posterior.draws} | run,
    }


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.6g}") + 0.0 for value in values]


def _inert(label: Any) -> Any:
    """A label that a spreadsheet will not run as a formula."""
    if isinstance(label, str) and re.match(r"\s*[=+\-@]|[\t\r]", label) and not re.fullmatch(r"-\d+(\.\d+)?", label):
        return f"'{label}"
    return label
