"""The data, priors and Pyro statement of `FlowFactors`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from torchprox.inference.draws import Draws
from torchprox.models.base import ModelProblem
from torchprox.models.flows.align import align
from torchprox.models.flows.chain import SWEEPS, FlowChain
from torchprox.models.flows.crossing import Route
from torchprox.models.flows.data import FlowData
from torchprox.models.flows.factor_prior import FactorPrior, Factors
from torchprox.models.flows.loadings import LoadingsPrior
from torchprox.models.flows.observations import Observations
from torchprox.models.flows.posterior import misfit
from torchprox.models.flows.resolution import LEAST_FLOOR, Pair, default_floor
from torchprox.models.flows.start import Table, in_prior_units
from torchprox.solvers.topology import node_sums


class FlowProblem(ModelProblem):
    """`settings` are the model's arguments by name, and `prior` is that of the factors.

    Attributes:
        routes: Between the bases that the chains share, each with the chance that an iteration tries it.
        surveyed: What the survey of bases found, which the posterior keeps.
    """

    judged = ("noise", "factor_count")

    def __init__(
        self, data: FlowData, device: torch.device | str, prior: FactorPrior, settings: dict[str, Any]
    ) -> None:
        self.data, self.flows, self.device = (data, device), data, torch.device(device)
        self.observations, self.prior, self.loadings_prior = Observations(data), prior, LoadingsPrior(len(data.times))
        self.candidates, self.floor = settings["factors"], settings["noise_floor"]
        values, seen = self.observations.values[:, : prior.m], self.observations.seen[:, : prior.m] > 0
        if self.floor is None:
            self.floor = default_floor(values, seen, self.candidates)
        self.table = Table(values, seen, prior, self.candidates, self.floor)
        self.settings = settings | {"noise_floor": self.floor}
        self.routes: list[tuple[Route, float]] = []
        self.surveyed: dict[str, Any] | None = None
        if settings["noise_floor"] is None and self.floor > LEAST_FLOOR:
            self.settings["floor_raised"] = True

    def __call__(self) -> None:
        data, device, observations = self.flows, self.device, self.observations
        values = torch.as_tensor(observations.values, device=device)
        factors = self.prior.sites(self.candidates, values)
        loadings = self.loadings_prior.sites(self.candidates, values)
        noise = pyro.sample("relative_noise", dist.Pareto(values.new_tensor(self.floor), 1.0))
        pyro.deterministic("noise", noise * observations.unit)
        pyro.deterministic("factor_count", ((factors != 0).any(-1) & (loadings != 0).any(-1)).sum(-1))
        if observations.columns > len(data.edges):
            edges = torch.as_tensor(data.edges, device=device)
            factors = torch.cat([factors, node_sums(factors, -factors, edges, len(data.nodes))], -1)
        seen = torch.as_tensor(observations.seen > 0, device=device)
        likelihood = dist.Normal(loadings.mT @ factors, noise[..., None, None]).mask(seen).to_event(2)
        pyro.sample("relative_flows", likelihood, obs=values)

    def former(self) -> "FlowProblem | None":
        if "floor_raised" not in self.settings:
            return None
        settings = {name: value for name, value in self.settings.items() if name != "floor_raised"}
        return FlowProblem(self.flows, self.data[1], self.prior, settings | {"noise_floor": LEAST_FLOOR})

    def nominal_seconds(self, count: int) -> float:
        """Of one chain's iteration with this many factors."""
        return SWEEPS * (3e-4 + count * (6e-7 * self.prior.width + 7e-9 * self.observations.seen.size))

    def sites_at(self, rng: np.random.Generator, loadings: np.ndarray, factors: np.ndarray) -> dict[str, Any]:
        """Values for the latent sites that give these loadings and factors."""
        observations, m = self.observations, self.prior.m
        error = np.square(observations.values[:, :m] - loadings.T @ factors)[observations.seen[:, :m] > 0].mean()
        prior, spare = self.loadings_prior, [(0, self.candidates - len(factors)), (0, 0)]
        base = prior.raw_of(rng, np.pad(prior.to_base(loadings), spare))
        noise = np.array(max(math.sqrt(error), 1.01 * self.floor))
        sites = self.prior.sites_at(rng, np.pad(factors, spare))
        return sites | {"loadings_beta": base, "relative_noise": noise}

    def chain(
        self, rng: np.random.Generator, factors: Factors, raw: np.ndarray, shared: np.ndarray, noise: float
    ) -> FlowChain:
        model = self.observations, self.prior, self.loadings_prior, self.candidates, self.floor
        return FlowChain(*model, rng, factors, raw.copy(), shared.copy(), noise)

    def chain_at(self, rng: np.random.Generator, sites: Mapping[str, Any]) -> FlowChain:
        """A chain at these values of the latent sites."""
        values = {name: np.asarray(value) for name, value in sites.items()}
        (on, raw), (latent, shared) = (
            self.loadings_prior.from_base(values["loadings_beta"]),
            self.prior.from_sites(values),
        )
        return self.chain(rng, self.prior.factors(rng, latent[on]), raw, shared, float(values["relative_noise"]))

    def chain_from(self, rng: np.random.Generator, pair: Pair) -> FlowChain:
        """A chain at these loadings and factors, in any scale."""
        return self.chain_at(rng, self.sites_at(rng, *in_prior_units(*pair)))

    def checked_init(self, given: Mapping[str, Any]) -> Pair:
        if set(given) != {"loadings", "factors"}:
            raise ValueError(f"init must have 'loadings' and 'factors', but has {list(given)}")
        loadings, factors = (np.atleast_2d(np.asarray(given[name], float)) for name in ("loadings", "factors"))
        k, (times, m) = min(len(loadings), self.candidates), self.flows.values.shape
        if (loadings.shape, factors.shape) != ((k, times), (k, m)):
            raise ValueError(
                f"init needs shapes (k, {times}) and (k, {m}), with k at most {self.candidates}, "
                f"but has {loadings.shape} and {factors.shape}"
            )
        if not ((loadings >= 0).all() and np.isfinite(loadings).all() and np.isfinite(factors).all()):
            raise ValueError("init must be finite, with no negative loading")
        return loadings, factors / self.flows.rms

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        """The draws with their factors aligned, and in the data's units."""
        data = self.flows
        loadings, factors = draws["values/loadings"].contiguous(), draws["values/factors"].contiguous()
        align(loadings.flatten(0, 1).numpy(), factors.flatten(0, 1).numpy())
        if not 1e-15 < data.rms < 1e15:  # squares must stay within the precision's range
            loadings, factors = loadings.double(), factors.double()
        draws = {key: value for key, value in draws.items() if not key.startswith(("support", "dimension"))}
        draws |= {"values/loadings": loadings, "values/factors": factors.mul_(data.rms)}
        draws |= {"support/loadings": loadings.any(-1), "support/factors": factors != 0}
        draws["constant/flows"] = torch.tensor(data.values, device="cpu")
        edges = [f"{data.nodes[i]} → {data.nodes[j]}" for i, j in data.edges]
        labels = {"factors": [None, edges], "loadings": [None, data.times], "flows": [data.times, edges]}
        network = {"nodes": data.nodes, "edges": data.edges.tolist(), "rms": data.rms}
        attrs: dict[str, Any] = {"labels": labels, "flow_factors": self.settings | network}
        if "floor_raised" in self.settings:
            attrs["misfit"] = misfit(loadings, factors, data) * data.rms
        if self.surveyed:
            attrs["bases"] = self.surveyed
        return draws, attrs
