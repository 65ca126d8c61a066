"""The one move on factors under the proximal prior: send flow round a cycle. See forests.py for the terms.

An arc off the tree closes one cycle. Taking any other arc of that cycle off the tree in its place
closes the same cycle, so the move may choose afresh which arc is off, and that arc's coordinate. Either
the arc is emptied, and its multiplier is free, or it is an edge and the amount sent is free. Thus edges
and routes are born and die, and nodes open and balance, at the cost of the cycle's length.

Where loadings are alike, the data know the factors' sum far better than each. So other factors that
have flow all round the cycle may follow, and take over what the leader gives up.

The proposal is an exact draw under a stand-in for the prior, in which each edge's flow is Cauchy, and
so normal given a precision. Metropolis's rule corrects for the difference.
"""

import math
from typing import NamedTuple

import numpy as np

from torchprox.models.flows.kernels.forests import ROUNDING, Arcs, other_end
from torchprox.solvers.linalg.cholesky_kernel import cholesky, solve_upper
from torchprox.solvers.native.jit import hidden_kernel, inner_kernel, kernel

_STAND_IN = 2.5  # the square of the stand-in's scale
_SHORT = 16  # a longer cycle is tried less often, in proportion, so that no cluster's size sets the cost


class Cycle(NamedTuple):
    """Arcs in order, from the node nearest the root and back to it."""

    arcs: np.ndarray
    ways: np.ndarray  # +1 where the arc points along the cycle, or else −1
    nodes: np.ndarray  # the node after each arc


class Journal(NamedTuple):
    """The entries of `latent` that a proposal overwrote."""

    places: np.ndarray  # rows of (factor, arc)
    values: np.ndarray


@inner_kernel
def _trace(ends: np.ndarray, parents: np.ndarray, arc: int, longest: int, marks: np.ndarray, cycle: Cycle) -> int:
    """Fill in the cycle that `arc` closes, and return its length, or zero if it is too long.

    `marks` holds the last search to visit each node, and then the number of searches.
    """
    n, tail, head, top = len(parents), ends[arc, 0], ends[arc, 1], -1
    marks[-1] += 1
    climber, other, marks[tail], marks[head] = tail, head, marks[-1], marks[-1]
    for _ in range(2 * longest):  # the two ends climb in turn, until one meets the other's track
        if climber < n:
            climber = other_end(ends, parents[climber], climber)
            if marks[climber] == marks[-1]:
                top = climber
                break
            marks[climber] = marks[-1]
        climber, other = other, climber
    if top < 0:
        return 0
    place, node = 0, tail
    while node != top:
        place, node = place + 1, other_end(ends, parents[node], node)
    node = tail
    for p in range(place - 1, -1, -1):
        cycle.arcs[p], cycle.nodes[p], node = parents[node], node, other_end(ends, parents[node], node)
    cycle.arcs[place], cycle.nodes[place], length, node = arc, head, place + 1, head
    while node != top:
        cycle.arcs[length], node = parents[node], other_end(ends, parents[node], node)
        cycle.nodes[length], length = node, length + 1
    for p in range(length):
        cycle.ways[p] = 1.0 if ends[cycle.arcs[p], 1] == cycle.nodes[p] else -1.0
    return length if length <= longest else 0


@inner_kernel
def _gather(flows: np.ndarray, leader: int, alone: bool, cycle: Cycle, length: int, group: np.ndarray) -> int:
    """List the followers and then the leader, and return how many they are."""
    size = 0
    for factor in range(0 if alone else len(flows)):
        follows = factor != leader
        for p in range(length):
            follows = follows and flows[factor, cycle.arcs[p]] != 0
        group[size], size = factor, size + follows
    group[size] = leader
    return size + 1


@inner_kernel
def _stand_in(
    rng: np.random.Generator,
    m: int,
    flows: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
    cycle: Cycle,
    length: int,
    group: np.ndarray,
    size: int,
    matrix: np.ndarray,
    shares: np.ndarray,
) -> tuple[float, float]:
    """The mean and precision of the amount that the leader sends; `shares` is what each factor sends for one unit."""
    slopes = matrix[-1]
    for g in range(size):
        factor, slopes[g] = group[g], 0.0
        for h in range(g + 1):
            matrix[g, h] = 0.0
        for p in range(length):
            arc, slope = cycle.arcs[p], 0.0
            if arc < m:
                precision = 2 * rng.standard_exponential() / (_STAND_IN + flows[factor, arc] ** 2)
                slope, matrix[g, g] = -precision * flows[factor, arc], matrix[g, g] + precision
            if arc < len(gram):
                slope += pull[arc, factor]
                for other in range(len(flows)):
                    slope -= gram[arc, factor, other] * flows[other, arc]
                for h in range(g + 1):
                    matrix[g, h] += gram[arc, factor, group[h]]
            slopes[g] += cycle.ways[p] * slope
    if size == 1:
        shares[0] = 1.0
        return slopes[0] / matrix[0, 0], matrix[0, 0]
    cholesky(matrix, size)
    for g in range(size):
        shares[g] = matrix[g, g] * (g == size - 1)
    solve_upper(matrix, shares, size)
    slope, precision = 0.0, matrix[size - 1, size - 1] ** 2
    for g in range(size):
        slope += shares[g] * slopes[g]
    return slope / precision, precision


@inner_kernel
def _propose(
    rng: np.random.Generator,
    m: int,
    costs: np.ndarray,
    flows: np.ndarray,
    cycle: Cycle,
    length: int,
    mean: float,
    precision: float,
) -> tuple[int, float, bool]:
    """The place of the arc to leave off the tree, the amount to send, and whether that is to empty the arc."""
    first = int(cycle.arcs[0] >= m)
    edges = length - 2 * first  # any of them can be the one off the tree, which is the Jacobian of filling an arc
    total, chosen = edges * math.sqrt(2 * math.pi / precision), -1
    for p in range(length):
        distance = 0.5 * precision * (cycle.ways[p] * flows[cycle.arcs[p]] + mean) ** 2
        if distance < 40:
            mass = 2 * costs[cycle.arcs[p]] * math.exp(-distance)
            total += mass
            chosen = p if rng.random() * total < mass else chosen
    if chosen < 0:
        return first + int(rng.random() * edges), mean + rng.standard_normal() / math.sqrt(precision), False
    return chosen, -cycle.ways[chosen] * flows[cycle.arcs[chosen]], True


@inner_kernel
def _sent(flow: float, amount: float) -> float:
    """The sum, exactly zero where arcs that carried the same flow empty together."""
    return flow + amount if abs(flow + amount) > ROUNDING * abs(amount) else 0.0


@hidden_kernel
def _note(journal: Journal, count: int, latent: np.ndarray, factor: int, arc: int) -> int:
    journal.places[count, 0], journal.places[count, 1], journal.values[count] = factor, arc, latent[factor, arc]
    return count + 1


@inner_kernel
def _rewrite(
    arcs: Arcs,
    costs: np.ndarray,
    latent: np.ndarray,
    flows: np.ndarray,
    factor: int,
    cycle: Cycle,
    length: int,
    amount: float,
    off: int,
    free: float,
    journal: Journal,
    count: int,
) -> tuple[float, int]:
    """Write the β and u that go with sending `amount`, where the arc at `off`, if empty, has the multiplier `free`.

    Returns what that adds to the log ratio of the prior to its stand-in, and the journal's new length.
    """
    ends, start, incident = arcs
    m, ratio, log_ratio = len(ends) - len(start) + 1, 1.0, 0.0
    for p in range(length):
        arc = cycle.arcs[p]
        old, new = flows[factor, arc], _sent(flows[factor, arc], cycle.ways[p] * amount)
        towards_child = cycle.ways[p] * np.sign(off - p)
        multiplier = costs[arc] * (np.sign(new) if new != 0 else free if p == off else towards_child)
        before, count = latent[factor, arc], _note(journal, count, latent, factor, arc)
        if arc < m:
            beta = new + multiplier + latent[factor, m + ends[arc, 0]] - latent[factor, m + ends[arc, 1]]
            ratio *= (1 + before**2) * (_STAND_IN + new**2) / ((1 + beta**2) * (_STAND_IN + old**2))
            latent[factor, arc] = beta
        elif abs(multiplier - before) > ROUNDING * costs[arc]:
            latent[factor, arc] = multiplier
            for row in range(start[arc - m], start[arc - m + 1]):
                edge = incident[row, 0]
                beta, count = latent[factor, edge], _note(journal, count, latent, factor, edge)
                latent[factor, edge] += incident[row, 2] * (multiplier - before)
                ratio *= (1 + beta**2) / (1 + latent[factor, edge] ** 2)
                if not 1e-100 < ratio < 1e100:
                    ratio, log_ratio = 1.0, log_ratio + math.log(ratio)
        if not 1e-100 < ratio < 1e100:
            ratio, log_ratio = 1.0, log_ratio + math.log(ratio)
    return log_ratio + math.log(ratio), count


@kernel
def sweep_cycles(
    rng: np.random.Generator,
    arcs: Arcs,
    costs: np.ndarray,
    latent: np.ndarray,
    flows: np.ndarray,
    parents: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
    tries: int,
) -> None:
    """Try the move, in place, from `tries` random arcs of each factor. The state has a row for each factor.

    The log likelihood is Σ (pull·f − ½ fᵀ gram f) over the first `len(gram)` arcs, where f is one arc's
    flow in every factor.
    """
    ends, (factors, n) = arcs.ends, parents.shape
    m, marks = len(ends) - n, np.zeros(n + 2, np.int64)
    cycle = Cycle(np.empty(n + 1, np.int64), np.empty(n + 1), np.empty(n + 1, np.int64))
    journal = Journal(np.empty((factors * (2 * m + n + 1), 2), np.int64), np.empty(factors * (2 * m + n + 1)))
    group, shares, matrix = np.empty(factors, np.int64), np.empty(factors), np.empty((factors + 1, factors))
    forwards = rng.random() < 0.5  # either order of the factors, so that the sweep is reversible
    for attempt in range(factors * tries):
        leader, arc = (attempt if forwards else -1 - attempt) % factors, int(rng.random() * len(ends))
        tree, tail = parents[leader], ends[arc, 0]
        if tree[ends[arc, 1]] == arc or (tail < n and tree[tail] == arc):
            continue
        length = _trace(ends, tree, arc, int(_SHORT / (1 - rng.random())), marks, cycle)
        if length == 0:
            continue
        size = _gather(flows, leader, rng.random() < 0.5, cycle, length, group)
        mean, precision = _stand_in(rng, m, flows, pull, gram, cycle, length, group, size, matrix, shares)
        off, amount, emptied = _propose(rng, m, costs, flows[leader], cycle, length, mean, precision)
        free, log_ratio, count = 2 * rng.random() - 1 if emptied else 0.0, 0.0, 0
        for g in range(size):
            state = (arcs, costs, latent, flows, group[g], cycle, length)
            change, count = _rewrite(*state, shares[g] * amount, off, free, journal, count)
            log_ratio += change
        if -rng.standard_exponential() < log_ratio:
            for p in range(length):
                arc = cycle.arcs[p]
                for g in range(size):
                    flows[group[g], arc] = _sent(flows[group[g], arc], cycle.ways[p] * shares[g] * amount)
                if p != off:
                    tree[cycle.nodes[p - (p > off)]] = arc
        else:
            for k in range(count - 1, -1, -1):
                latent[journal.places[k, 0], journal.places[k, 1]] = journal.values[k]
