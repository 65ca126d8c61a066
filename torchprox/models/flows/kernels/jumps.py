"""Metropolis jumps between rival explanations of one edge's flow.

Under a heavy-tailed base, a factor's β on an edge is either near zero or wherever the data put it,
with little mass in between, and the other factors make up the difference. A jump proposes that β
afresh, from the base or from the likelihood, and shifts the others' β by their regression on it.
"""

import math

import numpy as np

from torchprox.models.flows.kernels.rates import MAX_STALLS, MOVING, RATE, Arcs, find_rates, new_room, next_threshold
from torchprox.solvers.jit import inner_kernel, kernel
from torchprox.solvers.normal_kernel import whiten

_RIDGE = 1e-6  # keeps the regression defined where an edge was seldom observed


@inner_kernel
def _travel(
    arcs: Arcs,
    edge: int,
    shift: float,
    cost: np.ndarray,
    position: np.ndarray,
    side: np.ndarray,
    changed: np.ndarray,
    ints: np.ndarray,
    reals: np.ndarray,
) -> int:
    """Follow one factor as its β on `edge` shifts; list the arcs that moved and return how many, or −1 − that."""
    way, remaining, touched, stalls = math.copysign(1.0, shift), abs(shift), 0, 0
    while stalls <= MAX_STALLS:
        count = find_rates(arcs, side, edge, ints, reals)
        length, blocking, new_side = next_threshold(cost, position, side, way, count, ints, reals)
        for k in range(count):
            arc = ints[MOVING, k]
            position[arc] += way * reals[RATE, k] * min(length, remaining)
            if changed[1, arc] == 0:
                changed[1, arc], changed[0, touched] = 1, arc
                touched += 1
        if remaining <= length:
            return touched
        position[blocking], side[blocking] = cost[blocking] * (side[blocking] + new_side), new_side
        remaining, stalls = remaining - length, (stalls + 1 if length == 0.0 else 0)
    return -1 - touched


@kernel
def _log_proposal(beta: float, centre: float, width: float) -> float:
    normal = math.exp(-0.5 * ((beta - centre) / width) ** 2) / (width * math.sqrt(2 * math.pi))
    return math.log(normal + 1 / (math.pi * (1 + beta * beta)))


@kernel
def sweep_jumps(
    rng: np.random.Generator,
    arcs: Arcs,
    edges: np.ndarray,
    beta: np.ndarray,
    cost: np.ndarray,
    position: np.ndarray,
    side: np.ndarray,
    flows: np.ndarray,
    pull: np.ndarray,
    gram: np.ndarray,
) -> int:
    """Try a jump at each of `edges`, in place, and return how many had to be given up.

    The arrays have a row for each factor; `pull` and `gram` are as in `sweep_paths`.
    """
    factors, given_up = len(flows), 0
    ints, reals = new_room(len(cost))
    saved_position, saved_side, saved_flows = position.copy(), side.copy(), flows.copy()
    changed = np.zeros((factors, 2, len(cost)), np.int64)  # a list of arcs, and a flag for each
    group, touched, held = np.empty(factors, np.int64), np.zeros(factors, np.int64), np.empty(factors, np.bool_)
    matrix, directions, shifts = np.empty((factors, factors)), np.empty((factors, factors)), np.empty(factors)
    for edge in edges:
        leader, share, size = int(rng.random() * factors), 1.5 * rng.random(), 0
        for factor in range(factors):
            held[factor] = factor != leader and rng.random() >= share
            if factor != leader and not held[factor]:
                group[size] = factor
                size += 1
        group[size] = leader
        for i in range(size + 1):
            for j in range(i + 1):
                matrix[i, j] = gram[edge, group[i], group[j]] * (1 + 1e-9 * (i == j)) + _RIDGE * (i == j)
        whiten(matrix, size + 1, directions)
        # The likelihood of the leader's flow, with the group's other flows integrated out.
        width, centre = directions[size, size], 0.0
        for i in range(size + 1):
            slope = pull[edge, group[i]]
            for other in range(factors):
                slope -= gram[edge, group[i], other] * flows[other, edge] * held[other]
            centre += width * directions[size, i] * slope
        spread, old = math.hypot(width, cost[edge] + cost[-1]), beta[leader, edge]
        new = rng.standard_cauchy() if rng.random() < 0.5 else centre + spread * rng.standard_normal()
        log_ratio = _log_proposal(old, centre, spread) - _log_proposal(new, centre, spread)

        for i in range(size, -1, -1):
            factor = group[i]
            led = flows[leader, edge] - saved_flows[leader, edge]
            shifts[i] = new - old if i == size else led * directions[size, i] / width
            start = beta[factor, edge]
            log_ratio += math.log((1 + start * start) / (1 + (start + shifts[i]) ** 2))
            touched[i] = 0
            if shifts[i] != 0.0:
                touched[i] = _travel(
                    arcs, edge, shifts[i], cost, position[factor], side[factor], changed[factor], ints, reals
                )
            if touched[i] < 0:
                touched[i], log_ratio, given_up = -1 - touched[i], -math.inf, given_up + 1
            for k in range(touched[i]):
                arc = changed[factor, 0, k]
                if abs(position[factor, arc]) <= cost[arc]:
                    side[factor, arc] = 0
                flow = position[factor, arc] - side[factor, arc] * cost[arc] if side[factor, arc] != 0 else 0.0
                if arc < len(gram):
                    step, slope = flow - flows[factor, arc], pull[arc, factor]
                    for other in range(factors):
                        slope -= gram[arc, factor, other] * flows[other, arc]
                    log_ratio += step * (slope - 0.5 * step * gram[arc, factor, factor])
                flows[factor, arc] = flow

        accepted = math.log1p(-rng.random()) < log_ratio
        for i in range(size + 1):
            factor = group[i]
            beta[factor, edge] += shifts[i] if accepted else 0.0
            for k in range(touched[i]):
                arc = changed[factor, 0, k]
                changed[factor, 1, arc] = 0
                if accepted:
                    saved_position[factor, arc], saved_side[factor, arc] = position[factor, arc], side[factor, arc]
                    saved_flows[factor, arc] = flows[factor, arc]
                else:
                    position[factor, arc], side[factor, arc] = saved_position[factor, arc], saved_side[factor, arc]
                    flows[factor, arc] = saved_flows[factor, arc]
    return given_up
