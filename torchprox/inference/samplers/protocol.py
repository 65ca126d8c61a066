"""What `fit` needs from a sampling algorithm."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torchprox.inference.density.target import Target
from torchprox.inference.draws import Draws, joined

S = TypeVar("S")
Init = Mapping[str, Any]


class Lengths(NamedTuple):
    """How long a sampler runs unless it is told otherwise."""

    chains: int
    warmup: int
    draws: int
    thin: int = 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a run is to do. `init` has one mapping a chain, and `draws` counts those kept after thinning."""

    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    init: Sequence[Init]
    keep: tuple[str, ...] | None = None

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin

    def keeps(self, iteration: int) -> bool:
        return iteration >= self.warmup and (iteration - self.warmup + 1) % self.thin == 0


class Sampler(Generic[S]):
    """An algorithm that advances a group of chains; a subclass defines `start`, `step` and `record`.

    The object is copied to each process before `prepare`. After that, a step must depend only on its
    state and on torch's global generator, which is seeded afresh for every block of iterations. That
    is what makes a run the same however it is split over processes, stopped and resumed.

    Attributes:
        name: Stored with the results.
        state_type: The NamedTuple that holds all that a group needs in order to go on. Its fields are tensors,
            arrays, numbers or NamedTuples of floats, and a checkpoint stores them by name. None for a dict of tensors.
        options: Which of `fit`'s target_accept, max_tree_depth and compile it takes, as attributes.
        lockstep: Whether all chains form one group, which may use several threads. Otherwise each
            chain is a group, and the groups are spread over processes.
        block: How many iterations `advance` gets at a time, unless `block_from` says otherwise.
        detaches: Whether it defines `detached`. Its groups then run on threads, and not in worker processes.
        budget: The most nominal seconds, by `cost`, to which a run is lengthened by default.
        least_seconds: A run that is left to choose its thinning draws for about this long before it is first judged.
        judged: The sites on which convergence is judged; None for all but the priors' β.
        extra_sites: What `record` adds to the model's own sites.
    """

    name = "custom"
    state_type: type[S] | None = None
    defaults = Lengths(chains=2, warmup=500, draws=1000)
    options: tuple[str, ...] = ()
    lockstep = False
    block = 1
    detaches = False
    budget = 60.0
    least_seconds = 0.0
    judged: tuple[str, ...] | None = None
    extra_sites: tuple[str, ...] = ()

    def prepare(self, target: Target, plan: Plan) -> None:
        """Do, once in each process, whatever every step needs. Between blocks, `self.plan.thin` may grow."""
        self.target, self.plan = target, plan

    def start(self, chains: range) -> S:
        """The first state of these chains."""
        raise NotImplementedError

    def step(self, state: S, iteration: int) -> tuple[S, Any]:
        """The next state, leaving `state` as it was, and a report. Iterations below `plan.warmup` may adapt.

        The report is None, or a NamedTuple of tensors with one value a chain, which become the draw's statistics.
        """
        raise NotImplementedError

    def record(self, state: S) -> Draws:
        """The current draw, with the group's chains on the first axis."""
        raise NotImplementedError

    def advance(self, state: S, iterations: range) -> tuple[S, Draws]:
        """Run a block, and return the draws that the plan keeps, shaped (chains, draws, ...)."""
        kept = []
        for iteration in iterations:
            state, report = self.step(state, iteration)
            if self.plan.keeps(iteration):
                stats = {f"stats/{name}": value.cpu() for name, value in (report._asdict() if report else {}).items()}
                kept.append({key: value.unsqueeze(1) for key, value in (self.record(state) | stats).items()})
        return state, joined(kept)

    def detached(self, state: S, iterations: range) -> Callable[[], Callable[[], tuple[S, Draws]]]:
        """`advance` in three calls, of which the middle one uses neither Pyro nor torch's generator."""
        raise NotImplementedError

    def block_from(self, state: S, iteration: int) -> int:
        return self.block

    def cost(self, state: S) -> float:
        """Roughly the seconds that one iteration of the group takes on one core, from counts and never the clock."""
        return (self.plan.chains if self.lockstep else 1) * (2e-5 + 2e-7 * self.target.entries)

    def steadied(self, state: S, draws: Draws) -> S | None:
        """If a run with a goal should count these draws as warm-up, the retuned state from which to draw again."""
        return None

    def is_good_enough(self, draws: Draws, ess: float | None) -> bool | None:
        """Whether a run may stop, where that depends on more than the judged sites. `ess` is the user's, if given."""
        return None

    def superchains(self, chains: int) -> int | None:
        """How many runs of consecutive chains share a starting point, for nested R-hat."""
        return None
