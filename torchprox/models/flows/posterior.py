"""The flow model's aligned draws, and their summaries."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse

from torchprox.inference.results import diagnostics, storage
from torchprox.inference.results.verdict import RHAT_LIMIT
from torchprox.models.base import ModelPosterior
from torchprox.models.flows.data import FlowData

_NUMBERS_A_BLOCK = 500_000


class Band(NamedTuple):
    """Posterior means, with central intervals."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class FactorSummary(NamedTuple):
    """One factor, over the draws in which it is on.

    Attributes:
        probability: The share of draws in which it is on.
        loadings: At each time; their RMS is one.
        flows: On each edge, in the data's units.
        external: Into the network at each node: positive at a source, negative at a sink.
        flows_sd: The standard deviation on each edge.
    """

    probability: float
    loadings: Band
    flows: Band
    external: Band
    flows_sd: np.ndarray


class FlowPosterior(ModelPosterior):
    """What `FlowFactors.fit` returns: draws of "factors", "loadings", "noise" and "factor_count".

    Factors have the same order and scale in every draw. Each row of loadings has an RMS of one, so the
    factors are in the data's units, and `loadings.mT @ factors` are the fitted flows.
    """

    model = "FlowFactors"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """`tp.load`, for a file that must hold a flow posterior."""
        posterior = cls(*storage.read(Path(path)))
        if "flow_factors" not in posterior.attrs:
            raise ValueError(f"{path} is not a posterior of FlowFactors")
        return posterior

    @property
    def factor_count(self) -> dict[int, float]:
        """The probability of each number of factors that was drawn."""
        counts, times = self["factor_count"].unique(return_counts=True)
        return dict(zip(counts.tolist(), (times.double() / times.sum()).tolist(), strict=True))

    @property
    def modal_count(self) -> int:
        """The likeliest number of factors."""
        return max(self.factor_count, key=self.factor_count.__getitem__)

    @property
    def noise_floor(self) -> float:
        """The resolution at which factors were counted, as a fraction of the data's RMS."""
        return self.attrs["flow_factors"]["noise_floor"]

    @property
    def unsampled_bases(self) -> str | None:
        """A caution, if the survey found another basis that may hold real mass, and that the chains cannot cross to."""
        rivals = [each for each in self.attrs.get("bases", {}).get("rivals", []) if not each["sampled"]]
        if not rivals:
            return None
        first = max(rivals, key=lambda each: each["log_odds"] + each["error"])
        return (
            f"The flows can also be split into {first['factors']} other factors, which may be about as probable "
            f"(log odds {first['log_odds']:g} ± {first['error']:g} against these). The intervals and R-hat do not "
            "cover those. A longer warm-up weighs them more precisely."
        )

    @functools.cached_property
    def rhat(self) -> dict[str, float]:
        """The largest R-hat of the "fitted" flows, the "noise" and the "factor_count".

        It is 1 for a quantity that never changes, and NaN with fewer than four draws a chain.
        """

        def worst(draws: torch.Tensor) -> float:
            return diagnostics.rhat(draws).nan_to_num(1.0, 1e9).max().item() if self.draws >= 4 else np.nan

        fitted = max(map(worst, fitted_draws(self["loadings"], self["factors"])))
        return {"fitted": fitted, "noise": worst(self["noise"]), "factor_count": worst(self["factor_count"])}

    @property
    def max_rhat(self) -> float:
        """The largest of those."""
        return max(self.rhat.values())

    def mixing_doubts(self) -> Iterator[str]:
        names = {"fitted": "the fitted flows", "noise": "the noise", "factor_count": "the number of factors"}
        doubted = [
            f"{names[name]} (R-hat {f'{value:.4g}' if value < 100 else 'over 100'})"
            for name, value in self.rhat.items()
            if value > RHAT_LIMIT
        ]
        if self.draws < 4:
            yield "There are too few draws to judge convergence."
        elif doubted:
            yield (
                f"The {'chains' if self.chains > 1 else 'two halves of the chain'} disagree about "
                f"{' and '.join(doubted)}; R-hat should be under {RHAT_LIMIT}. Run longer, or ask for less detail "
                "with fewer factors or a higher noise floor."
            )

    def fitted(self, *, level: float = 0.9, predictive: bool = False) -> Band:
        """The flows without their noise, as (times, edges) arrays that cover missing values too.

        Args:
            level: The probability of each interval.
            predictive: Make the intervals those of a new measurement, by including the noise. Where the default
                floor was raised, it says nothing of measurements, and the residuals' RMS stands in for the noise.
        """
        rng, noise, parts = np.random.default_rng(0), self["noise"].reshape(-1, 1, 1).numpy(), []
        noise = self.attrs.get("misfit", noise)
        for block in fitted_draws(self["loadings"], self["factors"]):
            draws = block.flatten(0, 1).numpy()
            band = _band(draws + noise * rng.standard_normal(draws.shape) if predictive else draws, level)
            parts.append(band._replace(mean=draws.mean(0, dtype=float)))
        return Band(*(np.hstack(each) for each in zip(*parts, strict=True)))

    def error(self, data: FlowData) -> float:
        """The RMS difference between the mean fitted flows and those in `data`, as a fraction of the latter's RMS."""
        return misfit(self["loadings"], self["factors"], data)

    def pointwise(self) -> dict[str, torch.Tensor]:
        """The log likelihood of each edge's flow at each time, shaped (chains, draws, times, edges); NaN if missing."""
        (fitted, noise), flows = self._fitted_and_noise(), self.part("constant")["flows"]
        errors = fitted.sub_(flows.to(fitted)).div_(noise)
        return {"flows": errors.square_().mul_(-0.5).sub_(noise.log() + 0.5 * math.log(2 * math.pi))}

    def replicated(self) -> dict[str, torch.Tensor]:
        """New flows from the model for each draw, in the same shape. They are the same every time."""
        fitted, noise = self._fitted_and_noise()
        return {"flows": torch.empty_like(fitted).normal_(generator=torch.Generator().manual_seed(0)) * noise + fitted}

    def _fitted_and_noise(self) -> tuple[torch.Tensor, torch.Tensor]:
        self._assume_likelihood()
        return self["loadings"].mT @ self["factors"], self["noise"][..., None, None].to(self["factors"])

    def factor_summaries(self, *, level: float = 0.9) -> list[FactorSummary]:
        """A summary of each factor of the modal count, largest first, with intervals of this probability."""
        edges, n = np.array(self.attrs["flow_factors"]["edges"]), len(self.attrs["flow_factors"]["nodes"])
        entries = np.tile([1.0, -1.0], len(edges)), (np.arange(len(edges)).repeat(2), edges.ravel())
        incidence, summaries = sparse.csr_array(entries, (len(edges), n)), []
        for k in range(self.modal_count):
            on = self.support("loadings")[:, :, k]
            loadings, flows = (self[name][:, :, k][on].double().numpy() for name in ("loadings", "factors"))
            external = flows @ incidence
            external[np.abs(external) <= 1e-6 * (np.abs(flows) @ abs(incidence))] = 0.0  # balanced but for rounding
            bands = _band(loadings, level), _band(flows, level), _band(external, level)
            summaries.append(FactorSummary(on.double().mean().item(), *bands, flows.std(0)))
        return summaries


def fitted_draws(loadings: torch.Tensor, factors: torch.Tensor) -> Iterator[torch.Tensor]:
    """(chains, draws, times, edges) blocks of a few edges, as all of them might not fit in memory."""
    used = loadings.any(-1).flatten(0, 1).any(0).nonzero()[:, 0]
    loadings = loadings[:, :, used].mT
    for part in factors.split(max(_NUMBERS_A_BLOCK // loadings.shape[:3].numel(), 1), -1):
        yield loadings @ part[:, :, used]


def misfit(loadings: torch.Tensor, factors: torch.Tensor, data: FlowData) -> float:
    """`FlowPosterior.error`, from the draws."""
    if data.values.shape != (shape := (loadings.shape[-1], factors.shape[-1])):
        raise ValueError(f"the posterior is of flows with shape {shape}, but data has {data.values.shape}")
    mean = (loadings.flatten(0, 2).T @ factors.flatten(0, 2)).double().numpy() / loadings.shape[:2].numel()
    return float(np.sqrt(np.nanmean(((mean - data.values) / data.rms) ** 2)))


def _band(draws: np.ndarray, level: float) -> Band:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, but got {level!r}")
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).astype(float)
    return Band(draws.mean(0, dtype=float), low, high)
