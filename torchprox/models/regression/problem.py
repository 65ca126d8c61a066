"""The data, priors and Pyro statement of `SparseRegression`."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchprox.inference.draws import Draws
from torchprox.models.base import ModelProblem
from torchprox.models.common.families import Family
from torchprox.models.common.labels import Axis
from torchprox.models.common.noise import Noise, fixed_noise, noise_prior, noise_start, sample_noise
from torchprox.models.common.tables import is_constant, read_table, require_same_rows
from torchprox.models.regression.columns import Columns, stored
from torchprox.models.regression.design import Design, Groups, always_in, read_classes, read_offset, terms_of
from torchprox.models.regression.prior import TermPrior, checked_prior, column_prior, has_free_base, lam_prior
from torchprox.models.regression.start import forward_selection, likeliest_lam, ridge
from torchprox.operators import L1
from torchprox.priors import ProximalPrior


class RegressionProblem(ModelProblem):
    """y is None in a simulation.

    Attributes:
        baseline: The prior on the linear predictor, less the offset, at the mean row of X.
        members: The position in `terms` of each column's term.
        always: Whether each term is always in.
    """

    def __init__(
        self,
        design: Design,
        y: Any,
        offset: Any,
        family: Family,
        prior: ProximalPrior | None,
        noise: Noise | None,
        groups: Groups | None,
        always: Sequence[Any],
    ) -> None:
        self.design, self.family, self.intercept = design, family, design.intercept
        self.x, self.columns = design.table, Columns(design.table.values, design.intercept)
        self.terms, self.members = terms_of(design, groups)
        self.always = always_in(design, self.terms, self.members, always)
        given = [] if offset is None else [read_offset(offset, self.x)]
        offsets = given + ([] if design.offset is None else [design.offset])
        self.offset: Tensor | float = sum(offsets[1:], offsets[0]) if offsets else 0.0
        self.needs_offset, self.classes = bool(given), None
        self.y = None if y is None else self._response(y)
        is_plain = design.recipe is None and groups is None and not always
        self.data = (self.x.values if is_plain else design, self.y, *given)

        one = self.columns.spread.new_ones(())
        middle, unit = 0 * one, one
        if self.y is not None:
            middle = family.prior_location(self.y, self.offset) if self.intercept else middle
            unit = family.unit(self.y, self.offset, self.intercept)
        # With over half as many columns as rows, almost any classes are separable (Cover, 1965): data cannot object.
        n, p = self.columns.shape
        self._unit, self._most_on = unit, n / (2 * p) if family.is_binary and prior is None else 1.0
        self.prior, self._is_default = self._prior(prior), prior is None
        self.noise = noise_prior(noise, unit) if family.has_noise else 1.0
        self.baseline, self.parameters = dist.Normal(middle, 10 * unit), family.priors(one)
        self.judged = ("theta", "intercept", "noise", *self.parameters, "theta_lam", "effect_lam")

    def _response(self, y: Any) -> Tensor:
        table, self.classes = read_classes(y) if self.family.is_binary else (read_table("y", y, 1), None)
        require_same_rows(self.x, table)
        self.family.check(table)
        plain = table.values - self.offset if self.family.has_noise else table.values
        if is_constant(plain) and (self.intercept or not plain.any()):
            raise ValueError("y is constant, so there is nothing to explain")
        return table.values

    def _prior(self, prior: ProximalPrior | None) -> ProximalPrior | TermPrior:
        unit, lam = self._unit * self.family.effect, lam_prior(self._most_on, torch.ones_like(self._unit))
        spread, sizes = self.columns.spread, np.bincount(self.members)
        is_grouped = prior is None and (sizes[~self.always] > 1).any()
        if self.y is not None:
            flat = self.columns.is_constant() & ((spread == 0) | self.intercept)
            if is_grouped:  # a term may have an empty column, as for a pair of levels that never meet
                idle = np.bincount(self.members, flat.cpu().numpy()) == sizes
                flat = torch.tensor(idle[self.members])
            problem = "is constant, so the intercept stands for it" if self.intercept else "is constant at zero"
            self.x.require_none(flat, 1, f"{problem}; drop it")
        if is_grouped:
            return TermPrior(self.columns, self.members, self.always, unit, lam)
        slab = unit / torch.where(spread > 0, spread, 1.0)
        if prior is not None:
            return checked_prior(prior, slab)
        return column_prior(slab, torch.tensor(self.always[self.members], device=slab.device), lam)

    def former(self) -> "RegressionProblem | None":
        if self._most_on >= 1:
            return None
        problem = copy.copy(self)
        problem._most_on = 1.0
        problem.prior = problem._prior(None)
        return problem

    def __call__(self) -> Tensor:
        theta = self.prior("theta").to(self.columns.centre)
        linear = self.columns.times(theta)
        if self.intercept:
            baseline = pyro.sample("baseline", self.baseline)  # type: ignore[arg-type]
            linear = linear + pyro.deterministic("intercept", baseline - theta @ self.columns.centre)
        if isinstance(self.offset, Tensor):
            linear = linear + self.offset
        parameters = {"noise": sample_noise(self.noise, linear)} if self.family.has_noise else {}
        parameters |= {name: pyro.sample(name, prior) for name, prior in self.parameters.items()}  # type: ignore
        return pyro.sample("y", self.family.distribution(linear, **parameters).to_event(1), obs=self.y)  # type: ignore

    def start(self) -> dict[str, Any]:
        assert self.y is not None
        y, columns, prior = self.family.linearised(self.y, self.offset), self.columns, self.prior
        y = y - y.mean() * self.intercept
        if isinstance(prior, TermPrior) or isinstance(prior.prox, L1) or columns.values.is_sparse:
            theta, noise = forward_selection(columns, y)
        else:
            theta, noise = ridge(columns.values - columns.centre, y)
        start = noise_start(self.noise, noise)
        if self.intercept:
            start["baseline"] = self.family.baseline(
                self.y, self.offset + columns.times(theta) - theta @ columns.centre
            )
        if self._is_default:  # under a λ from its prior, a first sweep would turn on half of a wide X's columns
            share = (len(set(self.members[(theta != 0).cpu().numpy()])) + 1) / (len(self.terms) + 2)
            name = "effect_lam" if isinstance(prior, TermPrior) else "theta_lam"
            start[name] = theta.new_tensor(-math.log(min(share, 0.9 * self._most_on)))
        elif isinstance(prior, ProximalPrior) and (lam := likeliest_lam(prior, theta)) is not None:
            start["theta_lam"] = lam
        if isinstance(prior, TermPrior):
            start |= prior.start(theta)
        elif has_free_base(prior):
            start["theta"] = prior.prox(theta, 0.0).detach()
        return start

    def require_suited(self, attrs: Mapping[str, Any]) -> None:
        fitted, given = attrs.get("columns"), self.x.labels(1)
        if fitted and given is not None and given != fitted["labels"]:
            raise ValueError("X's columns or levels are not those that were fitted; post.predict(X) can match them up")

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        assert self.y is not None
        draws = draws | stored(self.x.values) | {"constant/y": self.y.cpu()}
        if isinstance(self.offset, Tensor):
            draws["constant/offset"] = self.offset.cpu()
        if isinstance(self.prior, TermPrior) and "values/theta" in draws:
            support = draws["values/theta"] != 0
            draws |= {"support/theta": support, "dimension/theta": support.sum(-1)}
        labels = {name: [self.x.labels(1)] for name in ("theta", "theta_beta")} | {"y": [self.x.labels(0)]}
        terms = {"labels": Axis(self.terms), "members": self.members.tolist(), "always": self.always.tolist()}
        return draws, {
            "columns": self.x.axis(1),
            "labels": labels,
            "family": self.family.name,
            "noise": fixed_noise(self.noise) if self.family.has_noise else None,
            "terms": terms,
            "recipe": self.design.recipe,
            "classes": None if self.classes is None else Axis(self.classes),
            "has_intercept": bool(self.intercept),
            "needs_offset": self.needs_offset,
        }
