"""Factor analysis of flows on a network."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchprox.inference.checks import require_count
from torchprox.inference.notices import notify
from torchprox.inference.running.checkpoint import resumed, seed_for, stored_settings
from torchprox.inference.running.length import lengths_and_goal
from torchprox.models.base import Model
from torchprox.models.flows.data import FlowData
from torchprox.models.flows.factor_prior import FactorPrior
from torchprox.models.flows.feasible import FeasibleFactors
from torchprox.models.flows.forecast import forecast
from torchprox.models.flows.horseshoe import HorseshoeFactors
from torchprox.models.flows.posterior import FlowPosterior
from torchprox.models.flows.problem import FlowProblem
from torchprox.models.flows.sampler import FlowSampler
from torchprox.models.flows.survey import starts
from torchprox.operators.graph import Graph

PRIORS = ("proximal", "horseshoe", "group_horseshoe")
_SITES = ("factors", "loadings", "noise", "factor_count")


class FlowFactors(Model[FlowProblem, FlowPosterior]):
    """Explains flows on a network as a few fixed patterns, each with a strength that varies over time.

        Y(t) = Σₗ γₗ(t) Fₗ + noise

    Each factor Fₗ is the `FeasibleFlow` prox of Cauchy variables. The loadings γ are the non-negative
    `GroupLasso` prox of normal ones, which switches whole factors off. Everything is measured against the
    data's RMS, so the units do not matter. Called with a `FlowData`, this is a Pyro model.

    Args:
        factors: The number of candidates, and so the most that can be found.
        noise_floor: The least standard deviation of the noise, as a fraction of the data's RMS. It is the
            resolution at which factors are counted: without it, noiseless data would switch all of them on.
            By default it is 0.05 if the data are a few patterns and noise, and is otherwise chosen from them so
            that a few clear factors are counted.
        prior: The factors' prior: "proximal", or for comparison "horseshoe" or "group_horseshoe".
        lam: The flow prox's λ. Larger values give sparser factors, more of them, and slower mixing.
        node_weight: The flow prox's price of external flow. Larger values give fewer sources and sinks.
    """

    factors: int
    noise_floor: float | None
    prior: str
    lam: float
    node_weight: float
    _result = FlowPosterior

    def __init__(
        self,
        factors: int = 10,
        *,
        noise_floor: float | None = None,
        prior: str = "proximal",
        lam: float = 0.5,
        node_weight: float = 1.5,
    ) -> None:
        require_count("factors", factors, 1)
        if noise_floor is not None and not (isinstance(noise_floor, numbers.Real) and 1e-6 <= noise_floor < 1):
            raise ValueError(
                f"noise_floor is a fraction of the data's RMS, from 1e-6 to under 1, but got {noise_floor!r}"
            )
        if prior not in PRIORS:
            raise ValueError(f"prior must be one of {PRIORS}, but got {prior!r}")
        for name, value in [("lam", lam), ("node_weight", node_weight)]:
            if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, but got {value!r}")
        self.factors, self.noise_floor, self.prior = int(factors), noise_floor and float(noise_floor), prior
        self.lam, self.node_weight = float(lam), float(node_weight)

    def __call__(self, data: FlowData, device: torch.device | str = "cpu") -> None:
        """The Pyro model. Here `loadings.mT @ factors` is in units of the data's RMS, and nothing is aligned."""
        self._problem(data, device)()

    def fit(
        self,
        data: FlowData,
        *,
        chains: int = 4,
        draws: int | None = None,
        warmup: int = 200,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        **options: Any,
    ) -> FlowPosterior:
        """Find the bases that hold the posterior's mass, sample from them, and warn if the chains disagree.

        Args:
            data: From `read_flows`.
            chains: The number of chains.
            draws: The draws kept from each. Unless this or `thin` is given, the run goes on until the chains agree,
                or a limit on work is met, and is thinned to 1,000.
            warmup: The iterations before them. The survey of bases is longer in proportion, and under 20 is left out.
            seed: The same seed gives the same draws.
            device: The model's own sampler runs on the CPU. Elsewhere, the default is the batched sampler,
                which mixes far more slowly on this posterior.
            **options: Those of `tp.fit`, except `keep`. An `init` has "loadings" (k, times) and "factors"
                (k, edges), whose product is in the data's units. It joins the survey, and is given up if another
                basis is likelier.
        """
        require_count("chains", chains, 1)
        require_count("warmup", warmup, 0)
        if "keep" in options:
            raise ValueError(f"FlowFactors.fit always keeps {_SITES}; use tp.fit for other sites")
        checkpoint, given, progress = options.get("checkpoint"), options.get("init"), options.get("progress", True)
        problem, seed = resumed(self._problem(data, device), checkpoint), seed_for(seed, checkpoint)
        given = [given] * chains if given is None or isinstance(given, Mapping) else given
        pairs, fit = [each if each is None else problem.checked_init(each) for each in given], problem.table.plain_fit()
        lengths = {"chains": chains, "draws": draws, "warmup": warmup, "thin": options.get("thin")}
        if torch.device(device).type != "cpu":
            options.setdefault("sampler", "batched")
        elif not self._is_altered():
            options.setdefault("sampler", FlowSampler())
        if not isinstance(options.get("sampler"), FlowSampler):
            lengths["draws"] = FlowSampler.defaults.draws if draws is None else draws
        else:
            run = lengths_and_goal(options["sampler"], lengths, options.get("ess"), stored_settings(checkpoint))
            forecast(problem, (fit.loadings, fit.flows), *run, show=progress)
        # The survey's moves are those of this model, and say nothing of an altered one.
        init = starts(problem, np.random.default_rng(seed), fit, pairs, 0 if self._is_altered() else warmup, progress)
        posterior = self._fit(problem, options | lengths | {"seed": seed, "init": init, "keep": _SITES})
        if caution := posterior.unsampled_bases:
            notify(caution)
        return posterior

    def _problem(self, data: FlowData, device: torch.device | str = "cpu") -> FlowProblem:
        if not isinstance(data, FlowData):
            raise TypeError(f"data must be a FlowData, such as read_flows returns, but got {type(data).__name__}")
        settings = {name: getattr(self, name) for name in ("factors", "noise_floor", "prior", "lam", "node_weight")}
        return FlowProblem(data, device, self._factor_prior(data), settings)

    def _factor_prior(self, data: FlowData) -> FactorPrior:
        graph = Graph(data.edges, len(data.nodes))
        if self.prior == "proximal":
            return FeasibleFactors(graph, self.lam, self.node_weight)
        return HorseshoeFactors(graph, by_node=self.prior == "group_horseshoe")

    def __repr__(self) -> str:
        return f"FlowFactors({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
