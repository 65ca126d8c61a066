"""From a Pyro model to a `Posterior`."""

import copy
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from torchprox.inference.checks import require_count
from torchprox.inference.density.devices import on_host
from torchprox.inference.density.target import Target
from torchprox.inference.notices import announce, first_line, notify
from torchprox.inference.problem import Problem, bound
from torchprox.inference.results.posterior import Posterior
from torchprox.inference.results.prediction import lacking, pointwise
from torchprox.inference.running.checkpoint import resumed, seed_for, stored_settings
from torchprox.inference.running.length import lengths_and_goal
from torchprox.inference.running.run import Run
from torchprox.inference.samplers.batched import Chees
from torchprox.inference.samplers.protocol import Init, Plan, Sampler
from torchprox.inference.samplers.pyro_nuts import Nuts
from torchprox.inference.tracing.proof import Mismatch, slower
from torchprox.inference.tracing.recording import Untraceable

_GENERAL = ("native", "nuts", "batched")


def fit(
    model: Callable[..., Any],
    *args: Any,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    sampler: str | Sampler = "auto",
    init: Init | Sequence[Init] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    thin: int | None = None,
    keep: Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    compile: bool | None = None,
    ess: float | None = None,
    kwargs: Mapping[str, Any] | None = None,
    log_likelihood: bool = False,
) -> Posterior:
    """Sample the posterior of a Pyro model, and warn if the draws cannot be trusted.

    Unless `draws` or `thin` is given, the run goes on until it has converged, as with `ess=400`.
    Ctrl-C returns the draws made so far.

    Args:
        model: A Pyro model. It may be a closure, or be defined in a notebook.
        *args: The model's arguments. Sampling runs on their device.
        chains: 2 by default, and 64 for the batched sampler.
        draws: The draws kept from each chain: 1,000 by default, and 200 for the batched sampler.
        warmup: The iterations of tuning before them: 500 by default, and 300 for the batched sampler.
        seed: The same seed gives the same draws, wherever the chains run. By default one is taken from
            the checkpoint, or else from torch's random stream.
        sampler: "native" for compiled NUTS with moves on the priors' structure, "nuts" for Pyro's NUTS, "batched"
            for ChEES-HMC on all chains as one tensor, or "gibbs" for models that offer it. "auto" is "native" for a
            model on the CPU that can be traced, and otherwise "nuts"; or the sampler that wrote the checkpoint.
        init: Starting values by site, or a list with one such mapping a chain. The value for a proximal
            site is θ. Sites that are left out start at random.
        executor: A `concurrent.futures` executor, or a Dask client, to run the chains on. By default they
            share the local cores.
        progress: Whether to show a progress bar.
        thin: Run this many iterations for each draw that is kept. With `ess`, it is the least that is used.
        keep: The sites to keep; all by default.
        checkpoint: A file to save the run to as it goes, and to continue from if it exists.
        target_accept: The acceptance rate that warm-up aims at: 0.8 for Pyro's NUTS, 0.7 for the batched sampler,
            and from 0.65 to 0.9 for the native one, by the model's priors.
        max_tree_depth: An iteration takes at most 2 to this power leapfrog steps.
        compile: False runs the model as it is written, and True always uses its fast form. By default "nuts" and
            "batched" use that when the run is long enough to repay building it.
        ess: Go on until the bulk and tail effective sample sizes reach this and R-hat is under 1.01, or a limit on
            work is met. The run is thinned to `draws`, whose default grows to keep twice `ess` in all.
        kwargs: The model's keyword arguments.
        log_likelihood: Also keep each observation's log likelihood and a replicate of the data at every draw, for
            ArviZ's `loo`, `compare` and predictive plots. Discrete latent sites count at their drawn values.
    """
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must map the model's argument names to values, but got a {type(kwargs).__name__}")
    options: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin, "ess": ess}
    options |= {"init": init, "keep": keep, "executor": executor, "progress": progress, "checkpoint": checkpoint}
    options |= {"target_accept": target_accept, "max_tree_depth": max_tree_depth, "compile": compile}
    problem = resumed(bound(model, args, kwargs), checkpoint, init)
    return announce(sample(problem, sampler=sampler, seed=seed, log_likelihood=log_likelihood, **options))


@on_host()
def sample(
    problem: Problem,
    *,
    sampler: str | Sampler = "auto",
    judged: Sequence[str] | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    init: Init | Sequence[Init] | None = None,
    keep: Sequence[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    compile: bool | None = None,
    ess: float | None = None,
    log_likelihood: bool = False,
) -> Posterior:
    """`fit` without the verdict, for a caller that makes its own result from the draws and then announces that.

    `judged` names the sites whose convergence matters, in place of the sampler's choice.
    """
    stored = stored_settings(checkpoint)
    options = target_accept, max_tree_depth, compile
    algorithm = _tuned(_chosen(_resolved(sampler, stored, compile), problem), *options)
    given = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    lengths, goal = lengths_and_goal(algorithm, given, ess, stored)
    seed, inits = seed_for(seed, checkpoint), _one_init_a_chain(init, lengths.chains)
    target = Target(problem, init=inits[0])
    plan = Plan(*lengths, seed, inits, _sites_to_keep(keep, target, algorithm))
    if log_likelihood and plan.keep and (missing := lacking(target.description()["latents"], plan.keep)):
        raise ValueError(f"log_likelihood=True needs the draws of {missing}; add them to keep")
    judged = judged or algorithm.judged
    if sampler == "auto" and algorithm.name == "native" and not target.centre.is_cpu:
        algorithm = _tuned(Nuts(), *options)
    try:
        post = Run(algorithm, target, plan, goal, judged, checkpoint).finish(executor, progress)
    except (Untraceable, Mismatch) as error:
        notify(slower(error))
        post = None
    if post is None:
        plain = _tuned(Nuts() if algorithm.name == "native" else algorithm, target_accept, max_tree_depth, False)
        post = Run(plain, target, plan, goal, judged, checkpoint, afresh=True).finish(executor, progress)
    if log_likelihood:
        try:
            post.tensors |= pointwise(target, post)
        except Exception as error:  # the draws are worth more
            notify(f"The log likelihoods could not be computed ({first_line(error)}).")
    return post


def _resolved(sampler: str | Sampler, stored: Mapping[str, Any], compile: bool | None) -> str | Sampler:
    if sampler == "native" and compile is False:
        raise ValueError(
            "the native sampler cannot run a model as it is written; use sampler='nuts' with compile=False"
        )
    if sampler != "auto":
        return sampler
    if stored:
        return stored["sampler"] if stored["sampler"] in _GENERAL else "gibbs"
    return "nuts" if compile is False else "native"


def _chosen(sampler: str | Sampler, problem: Problem) -> Sampler:
    if isinstance(sampler, Sampler):
        return copy.copy(sampler)
    if sampler == "native":
        from torchprox.inference.samplers.native.sampler import Native  # loads numba

        return Native()
    if sampler not in (*_GENERAL, "gibbs"):
        raise ValueError(f"sampler must be 'auto', {', '.join(map(repr, _GENERAL))} or 'gibbs', but got {sampler!r}")
    found = problem.own_sampler() if sampler == "gibbs" else Nuts() if sampler == "nuts" else Chees()
    if found is None:
        raise ValueError(
            "sampler='gibbs' needs a model with exact conditionals, such as models.SparseRegression as it comes"
        )
    return found


def _tuned(sampler: Sampler, target_accept: float | None, max_tree_depth: int, compile: bool | None) -> Sampler:
    """The sampler with the options that were given. One that it would ignore is refused."""
    if target_accept is not None and not (isinstance(target_accept, numbers.Real) and 0 < target_accept < 1):
        raise ValueError(f"target_accept must be between 0 and 1, but got {target_accept!r}")
    depth = require_count("max_tree_depth", max_tree_depth, 1)
    given = {"target_accept": target_accept, "max_tree_depth": None if depth == 10 else depth, "compile": compile}
    for name, value in given.items():
        if value is not None and name in sampler.options:
            setattr(sampler, name, value)
        elif value:  # compile=False asks for nothing
            raise ValueError(f"the {sampler.name!r} sampler has no use for {name}; leave it out, or use sampler='nuts'")
    return sampler


def _one_init_a_chain(init: Init | Sequence[Init] | None, chains: int) -> list[Init]:
    if init is None or isinstance(init, Mapping):
        return [init or {}] * chains
    if not isinstance(init, Sequence) or not all(isinstance(each, Mapping) for each in init):
        raise TypeError(f"init must map site names to values, but got a {type(init).__name__}")
    if len(init) != chains:
        raise ValueError(f"init has {len(init)} entries, but there are {chains} chains")
    return list(init)


def _sites_to_keep(keep: Sequence[str] | None, target: Target, sampler: Sampler) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    known = [*target.recorded, *sampler.extra_sites]
    if not names or set(names) - set(known):
        raise ValueError(f"keep must name some of the sites {known}, but got {list(names)}")
    return names
