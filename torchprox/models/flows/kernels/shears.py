"""Turning the factors' basis: a taker gains some of a giver's flows, and the giver loses the taker's loadings.

The likelihood sees this only where an empty arc keeps the taker from following, and there the giver's
own flows make up what they can. As in a leapfrog step, the taker moves in two halves and the giver
between them, by what depends only on the halfway state. So the opposite amount undoes the move, and it
keeps volume. No arc fills or empties, and the trees of forests.py stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from torchprox.models.flows.kernels.forests import Arcs, children_first, other_end
from torchprox.models.flows.kernels.loadings import log_prior
from torchprox.solvers.native.jit import inner_kernel, kernel, summing_kernel

_SMOOTHINGS = 2


class Support(NamedTuple):
    """Where one factor can change: on the arcs that carry flow."""

    flows: np.ndarray
    parents: np.ndarray
    order: np.ndarray  # of the balanced nodes, each before its parent


@inner_kernel
def _project(arcs: Arcs, support: Support, wanted: np.ndarray, out: np.ndarray) -> None:
    """A linear map to conserved flows on the support, which is close to the orthogonal projection.

    Each balanced node shares its excess among its edges a few times, and what is left goes up the tree.
    """
    (ends, start, incident), (flows, parents, order) = arcs, support
    m = len(flows) - len(parents)
    for node in range(len(parents)):
        out[m + node] = 0.0
    for edge in range(m):
        flow = out[edge] = wanted[edge] * (flows[edge] != 0)
        out[np.uint64(m + ends[edge, 0])] += flow  # an unsigned index is not tested for wrapping round
        out[np.uint64(m + ends[edge, 1])] -= flow
    for _ in range(_SMOOTHINGS):
        for node in order:
            if out[m + node] == 0:
                continue
            degree = 0
            for row in range(start[node], start[node + 1]):
                degree += flows[incident[row, 0]] != 0
            share, out[m + node] = out[m + node] / degree, 0.0
            for row in range(start[node], start[node + 1]):
                if flows[incident[row, 0]] != 0:
                    out[incident[row, 0]] -= incident[row, 2] * share
                    out[m + incident[row, 1]] += share
    for node in order:
        arc, excess, out[m + node] = parents[node], out[m + node], 0.0
        if flows[arc] != 0:
            out[arc] -= excess if ends[arc, 0] == node else -excess
            out[m + other_end(ends, arc, node)] += excess


@inner_kernel
def _follow(
    ends: np.ndarray,
    costs: np.ndarray,
    precisions: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    latent: np.ndarray,
    out: np.ndarray,
) -> float:
    """Fill in the `latent` that goes with new flows, and return the log ratio of its prior density to the old one's."""
    m, ratio, log_ratio = len(ends) - ends[-1, 0], 1.0, 0.0
    _copy(latent, out)
    if len(precisions):
        for edge in range(m):
            out[edge], log_ratio = new[edge], log_ratio + 0.5 * precisions[edge] * (old[edge] ** 2 - new[edge] ** 2)
        return log_ratio
    for arc in range(len(ends)):
        if old[arc] * new[arc] < 0:
            out[arc] += math.copysign(2 * costs[arc], new[arc])
    for edge in range(m):
        i, j = m + ends[edge, 0], m + ends[edge, 1]
        out[edge] += new[edge] - old[edge] + (out[i] - latent[i]) - (out[j] - latent[j])
        ratio *= (1 + latent[edge] ** 2) / (1 + out[edge] ** 2)
        if not 1e-100 < ratio < 1e100:
            ratio, log_ratio = 1.0, log_ratio + math.log(ratio)
    return log_ratio + math.log(ratio)


@summing_kernel
def _firmness(
    m: int,
    loading: np.ndarray,
    raw: np.ndarray,
    given: np.ndarray,
    taken: np.ndarray,
    latent: np.ndarray,
    precisions: np.ndarray,
    noise: float,
) -> float:
    """About the posterior's precision along the shear, from the taker's prior, its empty arcs and zero loadings."""
    own = overlap = giving = stranded = size = missed = prior = 0.0
    for time in range(len(raw)):
        row = max(raw[time], 0.0)
        own, overlap, giving = own + loading[time] ** 2, overlap + row * loading[time], giving + row**2
        stranded += loading[time] ** 2 * (row == 0)
    for edge in range(m):
        size, missed = size + given[edge] ** 2, missed + (given[edge] - taken[edge]) ** 2
        prior += taken[edge] ** 2 * (precisions[edge] if len(precisions) else 1 / (1 + latent[edge] ** 2))
    return (max(own - overlap**2 / giving, 0.0) * missed + stranded * size) / noise**2 + prior + own / giving


@inner_kernel
def _shift_loadings(raw: np.ndarray, amount: float, new_raw: np.ndarray, rows: np.ndarray, pairs: np.ndarray) -> None:
    """Given the taker's loadings a in `rows`, add the giver's halfway loadings b and their change c.

    `pairs` gets the products aa, bb, cc, ab, ac and bc.
    """
    for time in range(len(raw)):
        new_raw[time] = raw[time] - amount * rows[0, time]
        before, after = max(raw[time], 0.0), max(new_raw[time], 0.0)
        a, b, c = rows[0, time], 0.5 * (before + after), after - before
        rows[1, time], rows[2, time] = b, c
        for k, product in enumerate((a * a, b * b, c * c, a * b, a * c, b * c)):
            pairs[k, time] = product


@inner_kernel
def _shift_flows(
    arcs: Arcs,
    taker: Support,
    giver: Support,
    amount: float,
    pulls: np.ndarray,
    sums: np.ndarray,
    noise: float,
    taken: np.ndarray,
    new: np.ndarray,
) -> None:
    """Fill in the taker's and the giver's `new` flows. `taken` is the giver's flows projected, before and after."""
    m, before, after = len(taker.flows) - len(taker.parents), taken[0], taken[1]
    for edge in range(m):  # the giver's least-squares flows at the halfway state
        bb, ab, bc = sums[1, edge], sums[3, edge], sums[5, edge]
        pull = pulls[1, edge] + (bb - 0.5 * bc) * giver.flows[edge] - 0.5 * amount * ab * before[edge]
        after[edge] = pull / (bb + noise**2)
    _project(arcs, taker, after, new[0])
    for edge in range(m):  # what the giver must add to make up for the taker's change and its own loadings'
        bb, ab, bc = sums[1, edge], sums[3, edge], sums[5, edge]
        after[edge] = -(amount * ab * new[0, edge] + bc * after[edge]) / (bb + noise**2)
    _project(arcs, giver, after, new[1])
    for arc in range(len(before)):
        new[1, arc] += giver.flows[arc]
    _project(arcs, taker, new[1], after)
    for arc in range(len(before)):
        new[0, arc] = taker.flows[arc] + 0.5 * amount * (before[arc] + after[arc])


@summing_kernel
def _gain(
    taker: Support, giver: Support, new: np.ndarray, pulls: np.ndarray, sums: np.ndarray, changes: np.ndarray
) -> float:
    """Half the fall in the sum of squares. The fitted flows change by the product of a, b and c with `changes`."""
    gain = 0.0
    for arc in range(changes.shape[1]):
        x, y = new[0, arc] - taker.flows[arc], new[1, arc] - giver.flows[arc]
        z = giver.flows[arc] + 0.5 * y
        changes[0, arc], changes[1, arc], changes[2, arc] = x, y, z
        gain += x * (pulls[0, arc] - 0.5 * x * sums[0, arc] - y * sums[3, arc] - z * sums[4, arc])
        gain += y * (pulls[1, arc] - 0.5 * y * sums[1, arc] - z * sums[5, arc])
        gain += z * (pulls[2, arc] - 0.5 * z * sums[2, arc])
    return gain


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def sweep_shears(
    rng: np.random.Generator,
    arcs: Arcs,
    costs: np.ndarray,
    precisions: np.ndarray,
    latent: np.ndarray,
    flows: np.ndarray,
    parents: np.ndarray,
    raw: np.ndarray,
    lam: float,
    scale: float,
    anchors: np.ndarray,
    stiffness: np.ndarray,
    residual: np.ndarray,
    seen: np.ndarray,
    noise: float,
    tries: int,
) -> None:
    """Try the move on random pairs, in place.

    `precisions` is as `FactorPrior.precisions` returns it, and `anchors` and `stiffness` are a `Tether`.
    """
    (factors, n), (times, columns) = parents.shape, seen.shape
    m, orders, counts = flows.shape[1] - n, np.empty((factors, n), np.int64), np.zeros(factors, np.int64)
    for k in range(factors):
        for node in children_first(arcs.ends, parents[k]):
            orders[k, counts[k]] = node
            counts[k] += flows[k, m + node] == 0
    taken, new, new_latent = np.empty((2, m + n)), np.empty((2, m + n)), np.empty((2, latent.shape[1]))
    new_raw, rows, pairs, changes = np.empty(times), np.empty((3, times)), np.empty((6, times)), np.empty((3, columns))
    for _ in range(tries):
        t = int(rng.random() * factors)
        g = (t + 1 + int(rng.random() * (factors - 1))) % factors
        taker = Support(flows[t], parents[t], orders[t, : counts[t]])
        giver = Support(flows[g], parents[g], orders[g, : counts[g]])
        held = 0.0
        for time in range(times):
            rows[0, time] = max(raw[t, time], 0.0)
            held += stiffness[g] * rows[0, time] ** 2
        _project(arcs, taker, flows[g], taken[0])
        forth = held + _firmness(m, rows[0], raw[g], flows[g], taken[0], latent[t], precisions[t], noise)
        reach = 10 ** rng.random()
        amount = reach * rng.standard_normal() / math.sqrt(forth)
        _shift_loadings(raw[g], amount, new_raw, rows, pairs)
        log_ratio = log_prior(new_raw, lam, scale) - log_prior(raw[g], lam, scale)
        if log_ratio == -math.inf:
            continue
        for time in range(times):
            log_ratio -= stiffness[g] * rows[2, time] * (rows[1, time] - anchors[g, time])
        pulls, sums = rows @ residual, pairs @ seen
        _shift_flows(arcs, taker, giver, amount, pulls, sums, noise, taken, new)
        log_ratio += _gain(taker, giver, new, pulls, sums, changes) / noise**2
        for k, factor in enumerate((t, g)):
            log_ratio += _follow(
                arcs.ends, costs, precisions[factor], flows[factor], new[k], latent[factor], new_latent[k]
            )
        back = held + _firmness(m, rows[0], new_raw, new[1], taken[1], new_latent[0], precisions[t], noise)
        log_ratio += 0.5 * (math.log(back / forth) - (back - forth) * (amount / reach) ** 2)
        if -rng.standard_exponential() < log_ratio:
            for k, factor in enumerate((t, g)):
                _copy(new[k], flows[factor])
                _copy(new_latent[k], latent[factor])
            _copy(new_raw, raw[g])
            for time in range(times):
                a, b, c = rows[0, time], rows[1, time], rows[2, time]
                for arc in range(columns):
                    change = a * changes[0, arc] + b * changes[1, arc] + c * changes[2, arc]
                    residual[time, arc] -= seen[time, arc] * change
