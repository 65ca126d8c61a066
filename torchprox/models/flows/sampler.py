"""The flow model's chain, as a sampler that `fit` can run."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch

from torchprox.inference.density.target import Target
from torchprox.inference.draws import Draws, joined
from torchprox.inference.results.diagnostics import diagnose
from torchprox.inference.results.mixing import RHAT_GOAL
from torchprox.inference.samplers.protocol import Lengths, Plan, Sampler
from torchprox.inference.seeds import generators
from torchprox.models.flows.chain import SWEEPS, FlowChain
from torchprox.models.flows.crossing import cross
from torchprox.models.flows.posterior import fitted_draws
from torchprox.models.flows.problem import FlowProblem
from torchprox.solvers.native.blas import serial_blas

# The worst of tens of thousands of R-hats falls slowly. This is safely under the limit for a warning.
_RHAT_GOAL = 1.03
_DRAWS_JUDGED = 1000  # of all the chains together
_BLOCK_SECONDS = 0.1


class FlowState(NamedTuple):
    """The factors that are on, a row each, with their loadings as `raw`."""

    latent: np.ndarray
    flows: np.ndarray
    raw: np.ndarray
    shared: np.ndarray
    noise: np.ndarray


class FlowSampler(Sampler[FlowState]):
    """The moves of `FlowChain`, and crossings along the problem's routes. It needs a start for each chain."""

    name = "flows"
    state_type = FlowState
    defaults = Lengths(chains=4, warmup=200, draws=1000)
    budget = 800.0
    detaches = True

    def prepare(self, target: Target, plan: Plan) -> None:
        super().prepare(target, plan)
        self.problem = cast(FlowProblem, target.problem)

    def start(self, chains: range) -> FlowState:
        return _state_of(self.problem.chain_at(generators(1)[0], self.plan.init[chains.start]))

    def block_from(self, state: FlowState, iteration: int) -> int:
        return math.ceil(_BLOCK_SECONDS / self.cost(state))

    def advance(self, state: FlowState, iterations: range) -> tuple[FlowState, Draws]:
        return self.detached(state, iterations)()()

    def detached(self, state: FlowState, iterations: range) -> Callable[[], Callable[[], tuple[FlowState, Draws]]]:
        plan, (rng,) = self.plan, generators(1)

        def work() -> Callable[[], tuple[FlowState, Draws]]:
            reached, kept = state, []
            with serial_blas():
                for iteration in iterations:
                    reached = self._iterated(rng, reached)
                    kept += [reached] * plan.keeps(iteration)
            return lambda: (reached, joined([{k: x[None] for k, x in self.record(each).items()} for each in kept]))

        return work

    def _iterated(self, rng: np.random.Generator, state: FlowState) -> FlowState:
        factors = self.problem.prior.factors(rng, state.latent, state.flows)
        chain = self.problem.chain(rng, factors, state.raw, state.shared, float(state.noise))
        chain.iterate()
        for route, chance in self.problem.routes:
            if rng.random() < chance:
                chain = cross(chain, route)
        return _state_of(chain)

    def cost(self, state: FlowState) -> float:
        crossing = sum(chance * route.sweeps / SWEEPS for route, chance in self.problem.routes)
        return (1 + crossing) * self.problem.nominal_seconds(len(state.raw))

    def is_good_enough(self, draws: Draws, ess: float | None) -> bool:
        """Judged on what the data identify: the noise, the number of factors and every fitted flow."""
        fitted = fitted_draws(draws["values/loadings"], draws["values/factors"])
        for block in itertools.chain([draws["values/noise"], draws["values/factor_count"]], fitted):
            part = block.reshape(*block.shape[:2], -1)
            if not ess and block.dim() > 2:  # a share of the draws clears most entries
                step = max(part.shape[:2].numel() // _DRAWS_JUDGED, 1)
                part = part[..., diagnose(part[:, ::step]).rhat >= _RHAT_GOAL]
            rhat, bulk, tail = diagnose(part)
            if (rhat >= (RHAT_GOAL if ess else _RHAT_GOAL)).any() or (torch.minimum(bulk, tail) < (ess or 0)).any():
                return False
        return True

    def record(self, state: FlowState) -> Draws:
        spare = [(0, self.problem.candidates - len(state.raw)), (0, 0)]
        factors, loadings = state.flows[:, : self.problem.prior.m], state.raw.clip(min=0)
        draws = {
            "values/factors": np.pad(factors.astype(np.float32), spare),
            "values/loadings": np.pad(loadings.astype(np.float32), spare),
            "values/noise": state.noise * self.problem.observations.unit,
            "values/factor_count": factors.any(1).sum(),
        }
        return {key: torch.from_numpy(np.array([value])) for key, value in draws.items()}


def _state_of(chain: FlowChain) -> FlowState:
    return FlowState(chain.factors.latent, chain.factors.flows, chain.raw, chain.shared, np.array(chain.noise))
