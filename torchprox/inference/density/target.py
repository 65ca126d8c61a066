"""A Pyro model as a density on one flat, unconstrained vector."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchprox.inference.density import data
from torchprox.inference.density.devices import at_home
from torchprox.inference.density.enumeration import Elimination, plates_of
from torchprox.inference.density.log_prob import log_prob, provided, summed, unwrapped, with_axes
from torchprox.inference.density.placement import Place, is_point_mass
from torchprox.inference.density.starts import ATTEMPTS, Start
from torchprox.inference.draws import Draws, joined
from torchprox.inference.notices import first_line
from torchprox.inference.problem import bound
from torchprox.inference.pyro_internals import (
    Enumerate,
    is_deterministic,
    is_numerical,
    unvalidated,
    validates,
    validation,
)
from torchprox.priors.proximal import ProximalSite
from torchprox.priors.reproducible import private_stream
from torchprox.solvers.events import count_failures

_ENTRIES_A_BATCH = 1_000_000


def sample_sites(trace: poutine.Trace) -> Iterator[tuple[str, Any]]:
    for name, site in trace.nodes.items():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield name, site


def plate_names(sites: Mapping[str, Any]) -> dict[str, list[str | None]]:
    """For each site in a plate, the name of the plate along each axis of its value."""
    found = {}
    for name, site in sites.items():
        if (plates := {axis: plate for plate, axis in plates_of(site)}) and isinstance(site["value"], Tensor):
            axes = len(site["fn"].event_shape)
            found[name] = [plates.get(axis + axes) for axis in range(-site["value"].dim(), 0)]
    return found


class Slot(NamedTuple):
    """Where a continuous latent site lies in z, and the shape and type of its unconstrained value.

    Attributes:
        used: None, unless a mask leaves entries that nothing depends on. Those are not in z, and are held at zero.
    """

    span: slice
    shape: torch.Size
    dtype: torch.dtype
    used: Tensor | None = None

    def filled(self, part: Tensor) -> Tensor:
        if self.used is not None:
            part = torch.cat([part.new_zeros(1), part])[self.used.flatten().cumsum(0) * self.used.flatten()]
        return part.reshape(self.shape).to(self.dtype)


class Target:
    """The posterior of a model and its data. Discrete latent sites are summed out, as Pyro's NUTS does.

    Args:
        init: Starting values to fall back on, for a model in which no random point is valid.

    Attributes:
        problem: The model with its data.
        model: What runs it on its device.
        prototype: The trace of one run.
        layout: The slot of each continuous latent site.
        discrete: The shape of each discrete latent site.
        recorded: The sites that a draw holds: the latent ones, and those that follow from them.
        entries: How many numbers all the sites hold.
        centre: The point of that run.
        spread: The prior's scale along each coordinate, which gives samplers their units.
        is_vague: Whether some prior is too wide to give a start or a scale.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
        init: Mapping[str, Any] | None = None,
    ) -> None:
        self._init = init or {}
        with private_stream(0), count_failures(), validation(None):
            self.problem = bound(model, args, kwargs)
            self.model = at_home(self.problem)
            start, self.prototype = self._valid_run()
            if not start.unconstrained:
                raise ValueError("the model has no continuous latent site to sample")
            self.is_vague = start.is_vague
            self._lay_out(start, {})
            self._read_sites()
            if self.discrete:
                self._check_enumeration()
            if not self.problem.keeps_idle and (used := self._used_entries()):
                self._lay_out(start, used)

    def _run_from(self, start: Start) -> tuple[Start, poutine.Trace]:
        with start:
            return start, poutine.trace(self.model).get_trace()

    def _valid_run(self) -> tuple[Start, poutine.Trace]:
        """Some draws from a prior may be invalid, as when a sampled bound makes a set empty."""
        for attempt in range(ATTEMPTS):
            with contextlib.suppress(ValueError, RuntimeError):
                return self._run_from(Start({}, attempt))
        return self._run_from(Start(self._init))

    def _lay_out(self, start: Start, used: Mapping[str, Tensor]) -> None:
        self.layout: dict[str, Slot] = {}
        end = 0
        for name, value in start.unconstrained.items():
            first, end = end, end + int(used[name].sum() if name in used else value.numel())
            self.layout[name] = Slot(slice(first, end), value.shape, value.dtype, used.get(name))
        self.centre, self.spread = self.flat(start.unconstrained), self.flat(start.spreads)

    def _read_sites(self) -> None:
        """Sort the sites into latent, derived and data. What a second run leaves unchanged is taken as given."""
        with unvalidated():
            sites, other = dict(sample_sites(self.prototype)), dict(sample_sites(self._valid_run()[1]))
        constant = {name for name in sites.keys() & other.keys() if _same(sites[name]["value"], other[name]["value"])}
        self.recorded = [
            name
            for name, site in sites.items()
            if not site["is_observed"] or is_deterministic(site) or (is_point_mass(site) and name not in constant)
        ]
        self.discrete: dict[str, torch.Size] = {
            name: site["value"].shape
            for name, site in sites.items()
            if not (site["is_observed"] or name in self.layout or is_point_mass(site))
        }
        self._readings: dict[str, data.Reading] = {}
        self._data: dict[str, Tensor] = {}
        for name in (name for name in sites if name not in self.recorded):
            with validation(False):
                is_waived = functools.partial(self._is_waived, name)
                self._readings[name] = data.read(sites[name], name in constant, is_waived)
            if name in constant and sites[name]["value"].numel():
                self._data[name] = sites[name]["value"].detach()
        self.entries = sum(site["value"].numel() for site in sites.values())
        scored = [site for site in sites.values() if not is_deterministic(site)]
        ranks = [max(site["value"].dim() - len(site["fn"].event_shape), len(site["fn"].batch_shape)) for site in scored]
        self._batch_axes = max(ranks + [-axis for site in sites.values() for _, axis in plates_of(site)])

    def _is_waived(self, name: str) -> bool:
        """Whether the site's own distribution declines validation, whatever the global switch says."""
        with validation(True):
            site: Any = self._valid_run()[1].nodes[name]
            return not validates(unwrapped(site["fn"]).fn)

    def _check_enumeration(self) -> None:
        """Enumerating is right only for a model that broadcasts, so one choice of values is scored both ways."""
        for name, shape in self.discrete.items():
            site: Any = self.prototype.nodes[name]
            batch, declared = shape[: len(shape) - len(site["fn"].event_shape)], {dim for _, dim in plates_of(site)}
            if any(batch[axis] > 1 and axis not in declared for axis in range(-len(batch), 0)):
                raise ValueError(f"discrete site {name!r} has batch shape {tuple(batch)}; declare it with pyro.plate")
        advice = f"the discrete sites {list(self.discrete)} cannot be summed out"
        try:
            z = self.start({})
            with torch.no_grad(), unvalidated():
                elimination = self._eliminated(z)
                chosen = elimination.choose()
                plain = self._run(z, elimination.values(chosen, self.discrete))
                for site, factor in zip(plain.scored, elimination.factors, strict=True):
                    one, other = factor.at(chosen).sum(), self._score(site, plain).sum()
                    if not torch.isclose(one, other.to(one), rtol=1e-3, atol=1e-3):
                        raise ValueError(f"site {site['name']!r} does not broadcast over their values")
        except (ValueError, RuntimeError, IndexError, TypeError) as error:
            raise ValueError(f"{advice} ({first_line(error)})") from error

    def _used_entries(self) -> dict[str, Tensor]:
        """For the sites with masked entries on which nothing depends, such as `obs_mask` makes, the other entries."""
        masks = {}
        for name, slot in self.layout.items():
            site: Any = self.prototype.nodes[name]
            fn, _, mask = unwrapped(site["fn"], site["mask"])
            if not (mask := torch.as_tensor(mask, device=self.centre.device)).all():
                axes = len(slot.shape) - site["value"].dim() + len(fn.event_shape)
                masks[name] = with_axes(mask, axes).expand(slot.shape)
        # A flat prior is also written as a mask, so it takes a move that changes nothing to show an entry idle.
        idle = ~self.flat({name: masks.get(name, self.centre.new_ones((), dtype=torch.bool)) for name in self.layout})
        for _ in range(3 if masks else 0):
            with torch.enable_grad():
                z = self.start({}).requires_grad_()
                before = self._without_jacobians(z)
                idle &= torch.autograd.grad(before + 0 * z.sum(), z)[0] == 0
            for slot in (self.layout[name] for name in masks):
                moved = z.detach().clone()
                moved[slot.span] += (torch.randn_like(z) * idle)[slot.span]
                idle[slot.span] &= torch.isclose(self._without_jacobians(moved), before, rtol=1e-6)
        found = {name: ~idle[self.layout[name].span].reshape(self.layout[name].shape) for name in masks}
        return {name: used for name, used in found.items() if not used.all()}

    def _without_jacobians(self, z: Tensor) -> Tensor:
        return sum(self._terms(z, jacobians=False)[0].values(), z.new_zeros(()))

    def flat(self, values: Mapping[str, Tensor]) -> Tensor:
        """The vector of these values, one for each entry of each site's unconstrained value."""
        parts = [(values[name].detach().expand(slot.shape), slot.used) for name, slot in self.layout.items()]
        return torch.cat([part.flatten() if used is None else part[used] for part, used in parts])

    def _run(self, z: Tensor, discrete: Mapping[str, Tensor] | None = None, jacobians: bool = True) -> Place:
        """The model at z, with its discrete sites at the given values or else enumerated."""
        sizes = [slot.span.stop - slot.span.start for slot in self.layout.values()]
        slots = zip(self.layout.items(), z.split(sizes) if len(sizes) > 1 else [z], strict=True)
        free = {name: (slot.filled(part), slot.used) for (name, slot), part in slots}
        enumerating = bool(self.discrete) and discrete is None
        outer: Any = Enumerate(-1 - self._batch_axes) if enumerating else contextlib.nullcontext()
        with outer, Place(free, dict.fromkeys(self.discrete) | dict(discrete or {}), jacobians) as placed:
            self.model()
        placed.require_all_placed()
        return placed

    def _log_prob(self, site: Any) -> tuple[Tensor, list[Tensor]]:
        reading = self._readings.get(site["name"])
        value = site["value"] if reading is None else reading.value(site["value"])
        return log_prob(site, value, reading is not None and reading.checked)

    def _score(self, site: Any, placed: Place) -> Tensor:
        """The site's log density for each member of its batch, with its Jacobian."""
        density, jacobian = provided(*self._log_prob(site)), placed.log_jacobians.get(site["name"])
        return density if jacobian is None else density + summed(*jacobian)

    def _eliminated(self, z: Tensor, jacobians: bool = True) -> Elimination:
        placed = self._run(z, jacobians=jacobians)
        return Elimination([(site, self._score(site, placed)) for site in placed.scored], self._batch_axes)

    def _terms(self, z: Tensor, jacobians: bool = True) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        with unvalidated():
            if self.discrete:
                return self._eliminated(z, jacobians).terms, {}
            placed, densities = self._run(z, jacobians=jacobians), {}
            for site in placed.scored:
                density, conditions = self._log_prob(site)
                densities[site["name"]] = provided(density.sum(), [met.all() for met in conditions])
        return densities, {name: jacobian.sum() for name, (jacobian, _) in placed.log_jacobians.items()}

    def log_densities(self, z: Tensor) -> dict[str, Tensor]:
        """Each site's log density at z, with its Jacobian: −∞ or NaN where the model is impossible, and no error.

        The discrete sites and all that depend on them make one term, under the name of the first.
        """
        densities, jacobians = self._terms(z)
        return {name: term + jacobians[name] if name in jacobians else term for name, term in densities.items()}

    def potential(self, z: Tensor) -> Tensor:
        """Minus the sum of `log_densities`."""
        densities, jacobians = self._terms(z)
        first, *others = *densities.values(), *jacobians.values()
        return -sum(others, first).to(z.dtype)

    def start(self, init: Mapping[str, Any]) -> Tensor:
        """A random point at which the sites named in `init` have those values, and the density is finite."""
        causes = []
        for attempt in range(ATTEMPTS):
            start = Start(init, attempt)
            try:
                with unvalidated(), start:
                    self.model()
                start.require_all_used()
                with torch.enable_grad():
                    z = self.flat(start.unconstrained).requires_grad_()
                    value = self.potential(z)
                    if value.isfinite() and torch.autograd.grad(value, z)[0].isfinite().all():
                        return z.detach()
                causes.append([name for name, term in self.log_densities(z).items() if not term.isfinite()])
            except (ValueError, RuntimeError) as error:
                # A discrete site refuses to be drawn from invalid parameters.
                if attempt == ATTEMPTS - 1 or not (is_numerical(error) or start.is_drawing_discrete):
                    raise
        if self._init and not init:
            return self.start(self._init)
        bad = min(causes, key=len)
        cause = f"the log density of {bad[0]!r} is not finite" if bad else "the gradient is not finite"
        hint = " (are its data outside its support, or its parameters outside their range?)" if bad else ""
        raise ValueError(f"found no point to start from in {ATTEMPTS} tries: {cause}{hint}. Check init, or give one")

    def open_betas(self, init: Mapping[str, Any]) -> Tensor:
        """Which coordinates belong to the β of a proximal prior that `init` does not set."""
        flags = {}
        for name in self.layout:
            given = name in init or name.removesuffix("_beta") in init
            flags[name] = self.spread.new_tensor(ProximalSite.of(self.prototype.nodes[name]) is not None and not given)
        return self.flat(flags)

    def draw(self, z: Tensor) -> Draws:
        """The recorded sites at z, with the support and dimension of each proximal one.

        Discrete sites are drawn from torch's stream, given z and the data.
        """
        draws, discrete = {}, {}
        with torch.no_grad(), unvalidated():
            if self.discrete:
                elimination = self._eliminated(z)
                discrete = elimination.values(elimination.choose(), self.discrete)
            sites = self._run(z, discrete, jacobians=False).sites
            for name in self.recorded:
                draws[f"values/{name}"] = sites[name]["value"]
                if proximal := ProximalSite.of(sites[name]):
                    draws |= {f"{member}/{name}": value for member, value in proximal.structure().items()}
        return draws

    def draws(self, z: Tensor) -> Draws:
        """`draw` for each row of z, on the CPU: many rows at once where the model allows that."""
        parts: list[Draws] = []
        if len(z) > 1:
            with contextlib.suppress(RuntimeError):  # vmap refuses, for one, a model that reads its values
                mapped = torch.vmap(self.draw, randomness="different")
                parts = [mapped(rows) for rows in z.split(max(_ENTRIES_A_BATCH // self.entries, 1))]
        parts = parts or [{key: value[None] for key, value in self.draw(row).items()} for row in z]
        return {key: value.cpu() for key, value in joined(parts, dim=0).items()}

    def description(self) -> dict[str, Any]:
        """What a posterior's `attrs` say of the sites."""
        latents = [name for name in self.recorded if name in self.layout or name in self.discrete]
        return {"latents": latents, "plates": plate_names(dict(sample_sites(self.prototype)))}

    def observed(self) -> dict[str, Tensor]:
        """The observed values that depend on no latent site."""
        return dict(self._data)


def _same(a: Any, b: Any) -> bool:
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return True
    return a is b or (a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all()))
