"""Finding the sites that the moves can serve, and the programs that they need.

A site whose operator has `dead_zones` is split into parts, each of which is on or off. Any other site whose operator
`is_polyhedral` is a face, whose λ is moved. One with `fused_pairs` or `penalized_differences` has nodes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchprox.inference.density.log_prob import unwrapped
from torchprox.inference.density.target import sample_sites
from torchprox.inference.pyro_internals import unvalidated
from torchprox.inference.samplers.moves.chain_kernel import Structure
from torchprox.inference.samplers.moves.nodes.regions import Regions
from torchprox.inference.samplers.moves.nodes.sequences import Sequences
from torchprox.inference.samplers.moves.nodes.sites import Nodes, Site, node_results
from torchprox.inference.tracing.lowering.tape import Value
from torchprox.inference.tracing.native import Lowered
from torchprox.inference.tracing.recording import plain
from torchprox.priors.checks import entry_support
from torchprox.priors.proximal import ProximalSite

# Each coordinate that a threshold depends on is moved by itself, which pays only while they are few.
_MOST_SHIFTED = 64
_MOST_CARRIED = 64
_POSITIVE = (constraints.positive, constraints.nonnegative)


def site_results(z: Tensor, sites: Mapping[str, Any], pulls: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """What is recorded of each proximal site, beside the density."""
    found: dict[str, Tensor] = {}
    with unvalidated():
        for name, pull in pulls.items():
            site, theta = ProximalSite.of(sites[name]), sites[name]["value"]
            if site is not None and site.beta is not None and site.beta.shape == theta.shape:
                results = {"beta": site.beta, "theta": theta, "pull": pull}
                base_site = sites.get(f"{name}_beta")
                results |= _part_results(site, base_site) | _face_results(site, theta) | node_results(site, base_site)
                found |= {f"{kind}/{name}": value for kind, value in results.items()}
    return found


def _part_results(site: Any, base_site: Any) -> dict[str, Tensor]:
    beta, zones = site.beta.detach(), site.prox.dead_zones(site.beta.detach(), site.lam)
    if zones is None or base_site is None or (base := unwrapped(base_site["fn"]).fn).event_shape:
        return {}
    event = beta.shape[beta.dim() - site.prox.event_dim :]
    problems = torch.arange(beta.numel()).reshape(beta.shape) // event.numel()
    prior = base.log_prob(beta) * (1.0 if isinstance(base_site["scale"], Tensor) else base_site["scale"])
    return {"labels": problems * event.numel() + zones[0], "radii": zones[1].expand(beta.shape), "prior": prior}


def _face_results(site: Any, theta: Tensor) -> dict[str, Tensor]:
    prox, beta = site.prox, site.beta
    if not prox.is_polyhedral or prox.is_slow or not (isinstance(site.lam, Tensor) and site.lam.requires_grad):
        return {}
    (along,) = torch.autograd.grad(theta, beta, (beta - theta).detach(), retain_graph=True)
    dimension = prox.dimension(beta.detach(), site.lam.detach())
    flats = beta.numel() // dimension.numel() - dimension
    return {"along": along, "flats": flats, "lam": site.lam.expand(flats.shape)}


class Moves:
    """The structure of a lowered target, and the programs for it.

    Attributes:
        parted: The sites that are split into parts.
        without_parts: The operator of each other proximal site.
        kinked: The coordinates that their θ depend on.
        nodes: Those of the sites whose entries can be moved a few at a time.
        programs: "limits" gives each part's threshold and each face's λ, and "priors" the log prior of each entry.
            The rest start with the potential. "pulls" adds its gradient in each entry's θ, and in the carried
            coordinates. "faces" adds θ, the component of β − θ along the face, and the number of directions in which θ
            is flat. "leak" adds the gradient in z, and that in each θ placed at its β's coordinates.
    """

    def __init__(self, lowered: Lowered) -> None:
        self._lowered, self._values, tape = lowered, lowered.values, lowered.tape
        names = [key.removeprefix("beta/") for key in self._values if key.startswith("beta/")]
        self._coordinates = {name: found for name in names if (found := self._own_coordinates(name)) is not None}
        self._is_beta = lowered.target.open_betas({}).numpy() > 0
        self.parted = parted = [name for name in self._coordinates if self._has_parts(name)]
        faces = [name for name in self._coordinates if name not in parted and self._is_face(name)]
        sites = {name: ProximalSite.of(site) for name, site in sample_sites(lowered.target.prototype)}
        thetas = {name: site.prox for name, site in sites.items() if site and site.beta is not None}
        self.without_parts = {name: prox for name, prox in thetas.items() if name not in parted}
        self.kinked = self._sources([self._of("theta", name) for name in names if name not in parted])
        orders, part_ends, part_kinds = self._parts(parted)

        def in_order(kind: str) -> list[Value]:
            return [self._of(kind, name)[order] for name, order in orders.items()]

        def of_faces(kind: str) -> list[Value]:
            return [self._of(kind, name) for name in faces]

        radii = Value(tape, _joined([each.positions() for each in in_order("radii")])[part_ends[:-1]])
        leak = np.zeros_like(tape.input.at)
        for name, coordinates in self._coordinates.items():
            leak[coordinates] = self._of("pull", name).positions()
        entries = _joined([self._coordinates[name][order] for name, order in orders.items()])
        free = np.setdiff1d(np.arange(len(leak)), np.union1d(entries, self._sources([radii])))
        carried = len(free) if parted and len(free) <= _MOST_CARRIED else 0
        potential = self._values["potential"]
        self.programs = {
            "limits": [radii, *of_faces("lam")],
            "priors": in_order("prior"),
            "pulls": [potential, *in_order("pull"), self._values["gradient"][free[:carried]]],
            "faces": [potential, *of_faces("theta"), *of_faces("along"), *of_faces("flats")],
            "leak": [potential, self._values["gradient"], Value(tape, leak)],
        }
        self.nodes = [site for name in self._coordinates if name not in parted and (site := self._nodes(name))]
        self.programs |= {name: program for each in self.nodes for name, program in each.programs.items()}
        shifts = [[each] for each in self._sources(self.programs["limits"])]
        # The base's scale and λ are tied by how many parts are on, so they also move together.
        scales = np.setdiff1d(self._sources(in_order("prior")), np.flatnonzero(self._is_beta))
        if shifts and 0 < len(scales) <= _MOST_SHIFTED:
            shifts.append(np.union1d(scales, self._sources([radii])).tolist())
        counts = [self._of("flats", name).at.size for name in faces]
        sizes = _joined([np.full(n, len(self._coordinates[name]) // n) for name, n in zip(faces, counts, strict=True)])
        self.structure = Structure(
            entries,
            part_ends,
            part_kinds,
            free,
            np.intersect1d(np.intersect1d(free, self.kinked), self._logarithms()),
            carried,
            _joined(shifts),
            np.cumsum([0, *map(len, shifts)]),
            _joined([self._coordinates[name] for name in faces]),
            np.repeat(np.arange(len(sizes)), sizes),
        )

    def _of(self, kind: str, name: str) -> Value:
        return self._values[f"{kind}/{name}"].reshape(-1)

    def _sources(self, values: list[Value], known: Value | None = None) -> np.ndarray:
        """The coordinates of z that these depend on, other than through `known`."""
        at = _joined([value.at.ravel() for value in values])
        return np.flatnonzero(self._lowered.tape.needed(at, *([] if known is None else [known.at]))[1])

    def _logarithms(self) -> np.ndarray:
        """The coordinates of the sites that may be any positive number."""
        target = self._lowered.target
        supports = {name: entry_support(site["fn"]) for name, site in sample_sites(target.prototype)}
        spans = [slot.span for name, slot in target.layout.items() if supports[name] in _POSITIVE]
        return _joined([np.arange(span.start, span.stop) for span in spans])

    def _own_coordinates(self, name: str) -> np.ndarray | None:
        """β's place in z, if it stands there as it is."""
        beta, first = self._of("beta", name), self._lowered.tape.input.at[0]
        slot = self._lowered.target.layout.get(f"{name}_beta")
        coordinates = None if slot is None else np.arange(slot.span.start, slot.span.stop)
        is_plain = (beta.scale, beta.shift) == (1, 0) and np.array_equal(beta.at - first, coordinates)  # type: ignore[arg-type]
        return coordinates if is_plain else None

    def _can_shift(self, value: Value, least: int) -> bool:
        sources = self._sources([value])
        return least <= len(sources) <= _MOST_SHIFTED and not self._is_beta[sources].any()

    def _is_face(self, name: str) -> bool:
        return f"lam/{name}" in self._values and self._can_shift(self._of("lam", name), least=1)

    def _has_parts(self, name: str) -> bool:
        """Parts are worth having only if the rest of the model sees β through θ alone."""
        if f"radii/{name}" not in self._values or not self._can_shift(self._of("radii", name), least=0):
            return False
        others = [term for key, term in self._lowered.terms.items() if key != f"term/{name}_beta"]
        seen = self._sources(others, known=self._of("theta", name))
        return isinstance(self._constant("labels", name), Tensor) and not np.isin(seen, self._coordinates[name]).any()

    def _nodes(self, name: str) -> Nodes | None:
        if f"costs/{name}" not in self._values or self._is_beta[self._sources([self._of("costs", name)])].any():
            return None
        coordinates, values = self._coordinates[name], (self._of(kind, name) for kind in Site._fields[3:])
        site = Site(name, coordinates, self._lowered.tape.input[coordinates], *values)
        if f"pairs/{name}" in self._values:
            pairs = self._constant("pairs", name)
            return Regions(site, self._sources, pairs.numpy()) if isinstance(pairs, Tensor) and pairs.numel() else None
        differences = int(self._constant("differences", name))
        return (
            Sequences(site, self._sources, differences)
            if 0 < differences * site.costs.at.size < len(coordinates)
            else None
        )

    def _constant(self, kind: str, name: str) -> Any:
        return plain(self._lowered.recordings["terms"].outputs[f"{kind}/{name}"])

    def _parts(self, names: list[str]) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """The order of each site's entries that puts its parts end to end, where those end, and their kinds."""
        labels = {name: self._constant("labels", name).numpy().ravel() for name in names}
        sizes = [np.unique(each, return_counts=True)[1] for each in labels.values()]
        orders = {name: each.argsort(kind="stable") for name, each in labels.items()}
        kinds = _joined([len(names) * each + site for site, each in enumerate(sizes)])
        return orders, np.cumsum([0, *_joined(sizes)]), np.unique(kinds, return_inverse=True)[1].astype(np.int64)


def _joined(arrays: list[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *arrays]).astype(np.int64)
