"""What the models' samplers share: chains of NumPy arrays, advanced side by side on threads."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.draws import Draws, of_kind
from torchprox.inference.samplers.protocol import Plan, Sampler
from torchprox.inference.seeds import generators
from torchprox.models.base import P, completed
from torchprox.solvers.native.blas import serial_blas
from torchprox.solvers.native.threads import over_rows

S = TypeVar("S", bound=Any)
_ALWAYS_WORTH_A_THREAD = 10**6


def host(value: Tensor) -> np.ndarray:
    """A writable, contiguous copy in double precision."""
    return np.array(value.detach().cpu().numpy(), dtype=float, order="C")


class Gibbs(Sampler[S], Generic[P, S]):
    """A subclass defines `set_up`, `first`, `sweep` and `sites`, each for one chain.

    A chain's state is a NamedTuple of arrays, which kernels change in place. The group's has the chains stacked.

    Args:
        problem: What it will sample.
        **lengths: The defaults that differ from `fit`'s.

    Attributes:
        recorded: The fields of the state that `sites` needs.
    """

    name = "gibbs"
    lockstep = True
    block = 50
    recorded: tuple[str, ...]

    def __init__(self, problem: P, **lengths: int) -> None:
        self.judged, self.defaults = problem.judged, self.defaults._replace(**lengths)

    def prepare(self, target: Target, plan: Plan) -> None:
        super().prepare(target, plan)
        self.problem = cast(P, target.problem)
        self.set_up()

    def set_up(self) -> None:
        """Turn `self.problem` into what the kernels read."""
        raise NotImplementedError

    def first(self, values: Mapping[str, Any]) -> S:
        """The state at which the model's sites have these values."""
        raise NotImplementedError

    def sweep(self, rng: np.random.Generator, state: S, iteration: int) -> None:
        """One iteration."""
        raise NotImplementedError

    def sites(self, rng: np.random.Generator, states: S) -> dict[str, np.ndarray]:
        """The draws under their keys, from recorded fields that have the draws on their first axis."""
        raise NotImplementedError

    def run(self, rng: np.random.Generator, state: S, iterations: range, kept: np.ndarray) -> S:
        """Advance, and return the recorded fields at the iterations that are flagged in `kept`."""
        fields = {name: getattr(state, name) for name in self.recorded}
        history = {name: np.empty((kept.sum(), *field.shape), field.dtype) for name, field in fields.items()}
        for iteration, keep, place in zip(iterations, kept, kept.cumsum() - 1, strict=True):
            self.sweep(rng, state, iteration)
            for name in fields if keep else ():
                history[name][place] = fields[name]
        return state._replace(**history)

    def start(self, chains: range) -> S:
        target, estimate = self.target, self.problem.start()
        points = [target.draw(target.start(completed(self.plan.init[chain], estimate))) for chain in chains]
        states = [self.first({name: host(x) for name, x in of_kind(each, "values").items()}) for each in points]
        return states[0]._make(map(np.stack, zip(*states, strict=True)))

    def advance(self, state: S, iterations: range) -> tuple[S, Draws]:
        state, rngs = state._make(field.copy() for field in state), generators(self.plan.chains)
        kept = np.array([self.plan.keeps(iteration) for iteration in iterations])
        draws: list[dict[str, np.ndarray]] = [{} for _ in rngs]

        def run_chains(first: int, stop: int) -> None:
            for k in range(first, stop):
                states = self.run(rngs[k], state._make(field[k, ...] for field in state), iterations, kept)
                if kept.any():
                    draws[k] = self.sites(rngs[k], states)

        with serial_blas():
            over_rows(run_chains, len(rngs), _ALWAYS_WORTH_A_THREAD)
        if absent := [name for name in self.plan.keep or () if draws[0] and f"values/{name}" not in draws[0]]:
            raise ValueError(f"keep names {absent[0]!r}, which this model's Gibbs sampler integrates out")
        return state, {key: torch.from_numpy(np.stack([each[key] for each in draws])) for key in draws[0]}
