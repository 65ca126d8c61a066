"""Coordinates in which the flow prox needs no solve.

An *arc* is an edge, or the link by which flow enters a node from outside; edges come first, and the
outside is one more node. Flows z are the prox of β exactly when, on each edge from i to j,

    β = z + μ + uᵢ − uⱼ

where each arc's multiplier (μ on an edge, the potential u on a link) is cost · sign(flow) if the arc
carries flow, and is otherwise anywhere within ±cost. Taking u as high as it can be makes it unique.

Give each node a parent arc, so that these form a spanning tree rooted outside. The free coordinates
are then, for each arc off the tree, its multiplier if it is empty, or else its flow; a link off the
tree is always empty. Conservation fixes the tree's flows, and their signs fix its multipliers, an empty
arc counting as if it carried a trickle to its child. Any tree and any coordinates give a solution.

The Jacobian from these coordinates to β is the determinant of the balanced nodes' Laplacian. By the
matrix-tree theorem, that is also the number of trees that describe the same β. The two cancel, so the
prior density of a tree and its coordinates is just the base's density at β.

A factor is held as `latent`, which is β followed by u, and `flows`, with one entry an arc.
"""

from typing import NamedTuple

import numpy as np

from torchprox.solvers.native.jit import inner_kernel, kernel

ROUNDING = 1e-9
_LONGEST_WALK = 10**8


class Arcs(NamedTuple):
    """A graph: the ends of each arc, and the edges at each node."""

    ends: np.ndarray  # (edges + nodes, 2)
    start: np.ndarray  # each node's first row of `incident`
    incident: np.ndarray  # rows of (edge, the other node, +1 if the edge leaves this node or else −1)


def arcs_of(edges: np.ndarray, num_nodes: int) -> Arcs:
    tails, nodes = edges.ravel(), np.arange(num_nodes + 1)
    order = np.argsort(tails, kind="stable")
    incident = np.stack([order // 2, tails[order ^ 1], 1 - 2 * (order % 2)], 1)
    links = np.stack([np.full(num_nodes, num_nodes), nodes[:-1]], 1)
    return Arcs(np.ascontiguousarray(np.vstack([edges, links])), np.searchsorted(tails[order], nodes), incident)


@inner_kernel
def other_end(ends: np.ndarray, arc: int, node: int) -> int:
    return ends[arc, 0] + ends[arc, 1] - node


@kernel
def raise_potentials(arcs: Arcs, costs: np.ndarray, latent: np.ndarray, flows: np.ndarray) -> None:
    """Make each potential as high as β and the flows allow, which is a problem of shortest paths."""
    n = len(arcs.start) - 1
    m, rise, settled = len(flows) - n, np.empty(n), False
    for node in range(n):
        rise[node] = costs[m + node] - latent[m + node] if flows[m + node] == 0 else 0.0
    while not settled:
        settled = True
        for edge in range(m):
            i, j = arcs.ends[edge, 0], arcs.ends[edge, 1]
            multiplier = latent[edge] - latent[m + i] + latent[m + j]
            for tail, head, sign in ((i, j, 1), (j, i, -1)):
                most = rise[tail] + (max(costs[edge] - sign * multiplier, 0.0) if flows[edge] == 0 else 0.0)
                if most < rise[head]:
                    rise[head], settled = most, False
    for node in range(n):
        latent[m + node] += rise[node]


@kernel
def draw_tree(
    rng: np.random.Generator, arcs: Arcs, costs: np.ndarray, latent: np.ndarray, flows: np.ndarray
) -> np.ndarray:
    """Each node's parent arc, uniformly among the trees that describe this solution (Wilson, 1996)."""
    ends, start, incident = arcs
    n = len(start) - 1
    m, parents, joined = len(flows) - n, np.empty(n, np.int64), np.empty(n, np.bool_)
    for node in range(n):
        parents[node] = m + node
        joined[node] = flows[m + node] != 0 or latent[m + node] > costs[m + node] * (1 - ROUNDING)
    for first in range(n):
        node, steps = first, 0
        while not joined[node]:
            row, steps = start[node] + int(rng.random() * (start[node + 1] - start[node])), steps + 1
            edge, other = incident[row, 0], incident[row, 1]
            inward = latent[m + node] - latent[m + other] - incident[row, 2] * latent[edge]
            if flows[edge] != 0 or inward > costs[edge] - ROUNDING * (costs[edge] + costs[m + node]):
                parents[node], node = edge, other
            if steps > _LONGEST_WALK:
                raise RuntimeError("a factor's potentials do not fit its flows")
        node = first
        while not joined[node]:
            joined[node], node = True, other_end(ends, parents[node], node)
    return parents


@kernel
def children_first(ends: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """The nodes, each before its parent."""
    n, count = len(parents), 0
    order, waiting = np.empty(n, np.int64), np.zeros(n + 1, np.int64)
    for node in range(n):
        waiting[other_end(ends, parents[node], node)] += 1
    for leaf in range(n):
        node = leaf
        while node < n and waiting[node] == 0:
            order[count], waiting[node], count = node, -1, count + 1
            node = other_end(ends, parents[node], node)
            waiting[node] -= 1
    return order
