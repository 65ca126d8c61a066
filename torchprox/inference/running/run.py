"""One run, from its plan or its checkpoint to its draws."""

import dataclasses
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchprox.inference.density.target import Target, sample_sites
from torchprox.inference.draws import Draws, joined, of_kind
from torchprox.inference.results import mixing
from torchprox.inference.results.posterior import Posterior
from torchprox.inference.results.prior_odds import prior_probabilities_of_sets
from torchprox.inference.running.checkpoint import Checkpoint
from torchprox.inference.running.length import Goal, thinned
from torchprox.inference.running.scheduler import ChainGroup, SamplingError, Scheduler
from torchprox.inference.running.worker import Position, Runner
from torchprox.inference.samplers.protocol import Plan, Sampler
from torchprox.priors.proximal import ProximalSite

_MOST_REDRAWS = 4  # a run draws again only if it could afford to so many times


class Run:
    """With a goal, the plan is only where the run begins: it goes on, thinning more, until the goal is met."""

    def __init__(
        self,
        sampler: Sampler,
        target: Target,
        plan: Plan,
        goal: Goal | None,
        judged: Sequence[str] | None,
        checkpoint: str | os.PathLike[str] | None,
        afresh: bool = False,
    ) -> None:
        """With `afresh`, what the checkpoint holds is void, and is written over."""
        self.sampler, self.target, self.goal, self._first_plan, self._judged = sampler, target, goal, plan, judged
        size = plan.chains if sampler.lockstep else 1
        self.groups = [ChainGroup(Position(range(k, k + size), plan.thin)) for k in range(0, plan.chains, size)]
        self._seconds = {"warmup": 0.0, "total": 0.0}
        self._mixing: dict[str, Any] | None = None
        self._store = None
        if checkpoint is not None:
            self._store = Checkpoint(Path(checkpoint), sampler, plan, target, goal.ess if goal else None)
            (self._store.save if afresh else self._store.restore)(self.groups)

    @property
    def plan(self) -> Plan:
        return dataclasses.replace(self._first_plan, thin=self.groups[0].position.thin)

    def finish(self, executor: Any, progress: bool) -> Posterior:
        """All the draws, or after Ctrl-C those made so far."""
        try:
            self._advance(executor, progress)
        except SamplingError as error:
            error.posterior = self._collected()
            error.add_note("Whatever was drawn is in this error's `posterior`.")
            raise
        except KeyboardInterrupt:
            if not any(self._lengths()):
                raise
        posterior = self._collected()
        assert posterior is not None
        return posterior

    def _iterations(self) -> list[int]:
        return [group.position.iteration for group in self.groups]

    def _lengths(self) -> list[int]:
        return [max(iteration - self.plan.warmup, 0) // self.plan.thin for iteration in self._iterations()]

    def _advance(self, executor: Any, progress: bool) -> None:
        warmup, seconds, started = self.plan.warmup, self._seconds, time.monotonic()

        def on_progress() -> None:
            seconds["total"] = time.monotonic() - started
            if warmup and not seconds["warmup"] and min(self._iterations()) >= warmup:
                seconds["warmup"] = seconds["total"]
                bar.set_description("sampling", refresh=False)
            bar.total = len(self.groups) * self.plan.iterations
            bar.update(sum(self._iterations()) - bar.n)
            if self._store is not None:
                self._store.save_if_due(self.groups)

        scheduler = Scheduler(Runner(self.sampler, self.target, self.plan), self.groups, on_progress)
        stage, total = "warm-up" if warmup else "sampling", len(self.groups) * self.plan.iterations
        with tqdm(desc=stage, total=total, initial=sum(self._iterations()), disable=not progress) as bar:
            try:
                for stop in self._stops():
                    scheduler.run_to(stop, executor, may_use_workers=self.target.spread.is_cpu)
            finally:
                if self._store is not None:
                    self._store.save(self.groups)

    def _stops(self) -> Iterator[int]:
        """The iterations to run to. Each is decided, once the last is reached, from draws and counts alone."""
        goal, sampler = self.goal, self.sampler
        if goal and goal.chooses_thin and sampler.least_seconds and max(self._iterations()) <= self.plan.warmup:
            yield self.plan.warmup
            thin = goal.first_thin(sampler, self.plan, self._cost())
            self.groups[:] = [group._replace(position=group.position._replace(thin=thin)) for group in self.groups]
        yield self.plan.iterations
        while goal:
            while goal.allows_doubling(sampler, self.plan, _MOST_REDRAWS * self._cost()) and self._begins_again():
                yield self.plan.iterations
            may_go_on, draws = goal.allows_doubling(sampler, self.plan, self._cost()), self._draws()
            found = mixing.measure(draws, self._judged_in(draws), self._superchains(draws), goal.ess * may_go_on)
            is_good = not may_go_on or sampler.is_good_enough(draws, goal.ess if goal.patience > 1 else None)
            if mixing.meets(found, goal.ess) if is_good is None else is_good:
                self._mixing = found
                return
            self.groups[:] = [thinned(group) for group in self.groups]
            yield self.plan.iterations

    def _begins_again(self) -> bool:
        """Whether the sampler has asked for that. The draws so far are then dropped."""
        draws = self._draws()
        steadied = [self.sampler.steadied(group.position.state, draws) for group in self.groups]
        if any(state is None for state in steadied):
            return False
        positions = [group.position._replace(iteration=self.plan.warmup) for group in self.groups]
        self.groups[:] = [ChainGroup(at._replace(state=state)) for at, state in zip(positions, steadied, strict=True)]
        return True

    def _cost(self) -> float:
        return sum(group.position.cost for group in self.groups)

    def _draws(self) -> Draws:
        """The largest block of equally long chains: every draw, unless the run was cut short."""
        lengths = self._lengths()
        length = max(lengths, key=lambda least: (least * sum(each >= least for each in lengths), -least))
        self.groups[:] = [group._replace(parts=(joined(group.parts),)) for group in self.groups]
        whole = [group.parts[0] for group, each in zip(self.groups, lengths, strict=True) if each >= length]
        return joined([{key: value[:, :length] for key, value in part.items()} for part in whole], dim=0)

    def _judged_in(self, draws: Draws) -> list[str]:
        betas = [f"{name}_beta" for name, site in sample_sites(self.target.prototype) if ProximalSite.of(site)]
        stored = list(of_kind(draws, "values"))
        return [name for name in self._judged or stored if name in stored and name not in betas] or stored

    def _superchains(self, draws: Draws) -> int | None:
        same_init = all(each is self.plan.init[0] for each in self.plan.init)
        return self.sampler.superchains(len(draws["stats/solver_failures"])) if same_init else None

    def _collected(self) -> Posterior | None:
        if not any(self._lengths()):
            return None
        plan, draws = self.plan, self._draws()
        attrs = {
            "sampler": self.sampler.name,
            "seed": plan.seed,
            "warmup": plan.warmup,
            "thin": plan.thin,
            "requested": [plan.chains, plan.draws],
            "seconds": self._seconds,
            "superchains": self._superchains(draws),
            "judged": self._judged_in(draws),
            "set_priors": prior_probabilities_of_sets(self.target),
            **self.target.description(),
        }
        if self.goal and self._mixing:
            attrs |= {"ess": self.goal.ess, "mixing": self._mixing}
        observed = {f"observed/{name}": value.cpu() for name, value in self.target.observed().items()}
        return Posterior(draws | observed, attrs)
