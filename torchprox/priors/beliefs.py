"""From what a user believes about θ to λ."""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TypeAlias

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchprox.operators import Prox
from torchprox.priors.checks import require_operator_and_base, require_penalty
from torchprox.priors.reproducible import private_stream
from torchprox.priors.simulation import count_active, number_of_draws, sample_problems

Belief: TypeAlias = float | tuple[float, float]

# λ is sought within this many powers of e of the base's scale, to this relative precision.
_REACH, _PRECISION = 16, 1e-4
# A belief must differ from what an extreme λ gives by this many events in the simulation.
_FEWEST_EVENTS = 10


def choose_lam(
    prox: Prox,
    base: Distribution,
    *,
    active: Belief | None = None,
    dimension: Belief | None = None,
    null: Belief | None = None,
    draws: int | None = None,
) -> float | Distribution:
    """The λ, or a prior on it, that matches one belief about θ = prox(β, λ) with β ~ base.

    A number gives the λ at which the belief holds. A pair (low, high) gives a log-normal prior on λ,
    under which the believed quantity is below `low`, and above `high`, with probability 5% each.
    The answer comes from simulation on a private random stream, and is the same at every call.

    Args:
        prox: The operator. It must not be a set.
        base: The distribution of β. If it holds several problems, the belief is about their average.
        active: The expected number of parts that are on: non-zero coordinates, groups, singular values,
            jumps or edges, as in the operator's `support`.
        dimension: The expected dimension of θ.
        null: The probability that no part is on. For `Distance`, that θ is in the set.
        draws: The size of the simulation. The default suits the size of β and the operator's speed.
    """
    require_operator_and_base(prox, base)
    require_penalty(prox)
    given = {"active": active, "dimension": dimension, "null": null}
    beliefs = {name: belief for name, belief in given.items() if belief is not None}
    if len(beliefs) != 1:
        raise TypeError(f"give exactly one of active, dimension and null, but got {list(beliefs) or 'none'}")
    ((name, belief),) = beliefs.items()
    targets = _targets(name, belief)
    with torch.no_grad(), private_stream(0):
        beta = sample_problems(prox, base, number_of_draws(prox, base, draws))

        @functools.cache
        def measure(log_lam: float) -> tuple[float, int]:
            values = _quantity(name, prox, beta, math.exp(log_lam))
            return values.sum().item() / values.numel(), values.numel()

        # A base that is narrow and far from zero has its own size as a scale.
        start = math.log(beta.abs().median().item() or beta.abs().max().item() or 1.0)
        roots = [_solve(measure, start, name, target) for target in targets]
    if len(roots) == 1:
        return math.exp(roots[0])
    spread = max(abs(roots[1] - roots[0]), _PRECISION) / (2 * NormalDist().inv_cdf(0.95))
    return dist.LogNormal(beta.new_tensor(sum(roots) / 2), beta.new_tensor(spread))


def _targets(name: str, belief: Belief) -> list[float]:
    is_pair = isinstance(belief, Sequence) or getattr(belief, "ndim", 0) > 0
    try:
        targets = [float(value) for value in (belief if is_pair else [belief])]  # type: ignore[union-attr, arg-type]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a pair of numbers, but got {belief!r}") from None
    if is_pair and not (len(targets) == 2 and targets[0] < targets[1]):
        raise ValueError(f"a range for {name} must be (low, high) with low < high, but got {belief!r}")
    most, wanted = (1, "strictly between 0 and 1") if name == "null" else (math.inf, "positive and finite")
    if not all(0 < target < most for target in targets):
        raise ValueError(f"{name} must be {wanted}, but got {belief!r}")
    return targets


def _quantity(name: str, prox: Prox, beta: Tensor, lam: float) -> Tensor:
    if name == "dimension":
        return prox.dimension(beta, lam)
    active = count_active(prox, beta, lam)[0]
    return active == 0 if name == "null" else active


def _solve(measure: Callable[[float], tuple[float, int]], start: float, name: str, target: float) -> float:
    """The log λ at which the measured mean crosses `target`, by stepping outwards from `start`, then bisecting."""

    def above(log_lam: float) -> bool:
        return measure(log_lam)[0] > target

    # Most operators switch parts off as λ grows, so that side is searched first.
    usual = 1 if above(start) != (name == "null") else -1
    candidates = [start + sign * step for sign in (usual, -usual) for step in (1, 2, 4, 8, _REACH)]
    far = next((log_lam for log_lam in candidates if above(log_lam) != above(start)), None)
    if far is None:
        low, high = sorted(measure(start + sign * _REACH)[0] for sign in (-1, 1))
        raise ValueError(
            f"no lam gives {name}={target:g}: under this operator and base it runs from {low:g} to {high:g}"
        )
    near = start
    while abs(far - near) > _PRECISION:
        middle = (near + far) / 2
        near, far = (middle, far) if above(middle) == above(start) else (near, middle)
    for side in (-1, 1):
        _require_resolved(measure, near, side, name, target)
    return (near + far) / 2


def _require_resolved(
    measure: Callable[[float], tuple[float, int]], root: float, side: int, name: str, target: float
) -> None:
    """Refuse a belief so near the end of its range that a handful of simulated draws decide λ."""
    for step in (0.25, 2, _REACH):
        mean, count = measure(root + side * step)
        if abs(mean - target) * count >= _FEWEST_EVENTS:
            return
    raise ValueError(
        f"{name}={target:g} is too near {mean:g}, the end of its range, for the simulation to find lam; "
        "raise draws, or move the belief inwards"
    )
