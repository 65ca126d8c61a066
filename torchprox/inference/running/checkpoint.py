"""Saving a run as it goes, and taking it up again.

The file is a NumPy .npz archive without pickles: a JSON "header", and arrays named
"GROUP/state/KEY" and "GROUP/draws/KEY".
"""

import copy
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchprox.inference.atomic import replacing, require_folder
from torchprox.inference.density.devices import on_host
from torchprox.inference.density.target import Target, sample_sites
from torchprox.inference.draws import joined
from torchprox.inference.notices import first_line, notify
from torchprox.inference.problem import Problem
from torchprox.inference.pyro_internals import is_deterministic
from torchprox.inference.running import states
from torchprox.inference.running.scheduler import ChainGroup
from torchprox.inference.running.worker import Position
from torchprox.inference.samplers.protocol import Init, Plan, Sampler
from torchprox.inference.seeds import chosen_seed
from torchprox.priors.reproducible import private_stream
from torchprox.solvers.events import count_failures, forget_warm_starts
from torchprox.solvers.native.torch_private import tree_leaves

FORMAT = 1
_LEAST_SECONDS_BETWEEN_SAVES = 2.0


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        version = header["torchprox_checkpoint"]
    except (ValueError, KeyError, TypeError, EOFError, AttributeError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a torchprox checkpoint, and was left as it is") from error
    if version > FORMAT:
        raise ValueError(f"{path} has checkpoint format {version}; upgrade torchprox, which reads up to {FORMAT}")
    return header, arrays


def stored_settings(checkpoint: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The sampler, the lengths, the seed and so on of the run in this file; nothing if there is no file."""
    return _read(Path(checkpoint))[0]["settings"] if checkpoint is not None and Path(checkpoint).exists() else {}


def seed_for(seed: int | None, checkpoint: str | os.PathLike[str] | None) -> int:
    """The user's seed, or else the checkpoint's, or else a new one."""
    return chosen_seed(stored_settings(checkpoint).get("seed") if seed is None else seed)


def _data_digest(target: Target) -> str:
    """A hash of the observed values, and of the tensors and arrays among the model's arguments."""
    digest, sites = hashlib.sha256(), [site for _, site in sample_sites(target.prototype)]
    observed = [site["value"] for site in sites if site["is_observed"] and not is_deterministic(site)]
    for value in tree_leaves(([value for value in observed if value.numel()], target.problem.data)):
        if isinstance(value, torch.Tensor) and value.layout == torch.strided:
            value = value.detach().cpu().numpy()
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(f"{value.dtype} {value.shape}".encode() + value.tobytes())
    return digest.hexdigest()


def _model_probes(target: Target) -> list[float]:
    """The potential at fixed, widely spread points. It tells apart priors, and data that a model closes over."""
    with private_stream(0), count_failures(), torch.no_grad():
        forget_warm_starts()
        probes = []
        for width in (0.3, 1.0, 3.0):
            noise = torch.randn(target.spread.shape).to(target.spread)
            try:
                probes.append(target.potential(target.centre + width * target.spread * noise).nan_to_num().item())
            except torch.linalg.LinAlgError:
                probes.append(0.0)
    return probes


def _identity(target: Target) -> dict[str, Any]:
    return {"data": _data_digest(target), "probes": _model_probes(target)} | (
        {"vague": True} if target.is_vague else {}
    )


def _tolerance(target: Target) -> float:
    """The rounding of the least precise site."""
    return 64 * max(torch.finfo(slot.dtype).eps for slot in target.layout.values())


def _is_same(ours: dict[str, Any], theirs: dict[str, Any], tolerance: float) -> bool:
    # A file may hold a finite number for an impossible point, and other points for a vague prior.
    here, there = np.array(ours["probes"]), np.array(theirs["probes"])
    telling = (here != 0) & (np.abs(here) < 1e38) & ("vague" not in ours or "vague" in theirs)
    return ours["data"] == theirs["data"] and np.allclose(there[telling], here[telling], rtol=tolerance, atol=0)


def _versions(problem: Problem, init: Init | None) -> Iterator[Target]:
    """The problem's target, and those that an earlier release made of the same call."""
    yield (target := Target(problem, init=init))
    if any(slot.used is not None for slot in target.layout.values()):
        (whole := copy.copy(problem)).keeps_idle = True
        yield Target(whole, init=init)
    if (former := problem.former()) is not None:
        yield Target(former, init=init)


@on_host()
def resumed(problem: Problem, checkpoint: str | os.PathLike[str] | None, init: Any = None) -> Any:
    """The problem, or the earlier version of it that the checkpoint holds."""
    if checkpoint is None or not Path(checkpoint).exists():
        return problem
    header, first = _read(Path(checkpoint))[0], init[0] if isinstance(init, list | tuple) and init else init
    targets = _versions(problem, first if isinstance(first, Mapping) else None)
    return next((each.problem for each in targets if _is_same(_identity(each), header, _tolerance(each))), problem)


class Checkpoint:
    """The checkpoint of one run. Saving takes at most about a tenth of the run's time."""

    def __init__(self, path: Path, sampler: Sampler, plan: Plan, target: Target, ess: float | None) -> None:
        self.path, self._due, self._state_type = path, 0.0, sampler.state_type
        options = {name: getattr(sampler, name, None) for name in ("target_accept", "max_tree_depth")}
        settings = {name: getattr(plan, name) for name in ("chains", "warmup", "draws", "thin", "seed")}
        settings |= {"ess": ess, "sampler": sampler.name, "keep": plan.keep and sorted(plan.keep), **options}
        self._header: dict[str, Any] = {"torchprox_checkpoint": FORMAT, "settings": settings, **_identity(target)}
        self._tolerance, self._has_failed = _tolerance(target), False

    def restore(self, groups: list[ChainGroup]) -> None:
        """Put the groups where the file left them, if there is one."""
        if not self.path.exists():
            require_folder(self.path)
            return self.save(groups)
        header, arrays = _read(self.path)
        self._require_same_run(header)
        for number, group in enumerate(groups):
            found: dict[str, dict[str, torch.Tensor]] = {"state": {}, "draws": {}}
            for name, array in arrays.items():
                owner, kind, key = name.split("/", 2)
                if owner == str(number):
                    found[kind][key] = torch.from_numpy(array).to(header["devices"].get(name, "cpu"))
            pending = int(found["state"].pop("pending_failures", 0))
            state = states.restored(self._state_type, found["state"]) if found["state"] else None
            thin, cost = header["settings"]["thin"], header["costs"][number] if "costs" in header else 0.0
            position = Position(group.position.chains, thin, state, header["iterations"][number], pending, cost)
            groups[number] = ChainGroup(position, (found["draws"],))
        return None

    def _require_same_run(self, header: dict[str, Any]) -> None:
        advice = "Use another path, or delete the file to start again."
        if not _is_same(self._header, header, self._tolerance):
            raise ValueError(f"{self.path} is a checkpoint of other data or another model. {advice}")
        for name, value in self._header["settings"].items():
            may_differ = self._header["settings"]["ess"] and name in ("ess", "thin")
            if header["settings"].get(name) != value and not may_differ:
                raise ValueError(
                    f"{self.path} was made with {name}={header['settings'].get(name)}, not {value}. {advice}"
                )

    def save_if_due(self, groups: list[ChainGroup]) -> None:
        if time.monotonic() >= self._due:
            self.save(groups)

    def save(self, groups: list[ChainGroup]) -> None:
        started = time.monotonic()
        tensors: dict[str, torch.Tensor] = {}
        for number, (position, parts) in enumerate(groups):
            groups[number] = ChainGroup(position, (draws := joined(parts),))
            if position.state is not None:
                state = states.flattened(position.state) | {"pending_failures": torch.tensor(position.pending_failures)}
                tensors |= {f"{number}/state/{key}": value for key, value in state.items()}
            tensors |= {f"{number}/draws/{key}": value for key, value in draws.items()}
        header = self._header | {
            "settings": self._header["settings"] | {"thin": groups[0].position.thin},
            "costs": [group.position.cost for group in groups],
            "iterations": [group.position.iteration for group in groups],
            "devices": {name: str(value.device) for name, value in tensors.items() if not value.is_cpu},
        }
        arrays: dict[str, Any] = {name: value.detach().cpu().numpy() for name, value in tensors.items()}
        try:
            with replacing(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, header=json.dumps(header), **arrays)
        except OSError as error:
            if not self._has_failed:
                notify(f"The checkpoint could not be written ({first_line(error)}). The run goes on, and tries again.")
            self._has_failed = True
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS_BETWEEN_SAVES, 10 * (now - started))
