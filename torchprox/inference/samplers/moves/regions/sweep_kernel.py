"""Many moves of a graph's nodes for the price of one evaluation of the model.

A batch of them is reversible for the tables, so it is a proposal that only the tables' error can have refused.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.regions.field import FIELD, edge, node, slot
from torchprox.inference.samplers.moves.regions.members_kernel import move_members
from torchprox.inference.samplers.moves.regions.tables_kernel import (
    BASE,
    LIKELIHOOD,
    evaluated,
    fit_gaussians,
    looked_up,
    tabulate,
)
from torchprox.solvers.native.pointers import Pointer, called_kernel
from torchprox.solvers.native.records import Record, passes, record_at, uniform
from torchprox.solvers.tape.machine import WORK, Step
from torchprox.solvers.tape.vectors import pointer_to

_ACCEPTANCE, _MOST_BATCHES = 0.75, 4
# So many moves in a row start among as many consecutive nodes, whose tables are then in the processor's cache.
_RUN = 12
_VISIT = 40.0  # nominal nanoseconds


@called_kernel
def _copy(field: Record, source: int, target: int) -> None:
    for i in range(field.size):
        pointer_to(target, np.float64)[i] = pointer_to(source, np.float64)[i]


@called_kernel
def _load(w: Pointer, field: Record) -> bool:
    """Solve at z. False if that fails."""
    found, n, m, field.spare = evaluated(w, field, field.solution, field.z), field.num_nodes, field.num_edges, 0
    for i in range(n):
        slot(field, i).size = 0
    for i in range(n):
        own = node(field, i)
        own.beta, own.level, own.region = found[i], found[n + i], int(found[2 * n + i])
        own.base_cost, own.level_cost = looked_up(field, BASE, i, own.beta), looked_up(field, LIKELIHOOD, i, own.level)
        slot(field, own.region).size += 1
    for i in range(n):
        slot(field, field.spare).spare = i
        field.spare += slot(field, i).size == 0
    for e in range(m):
        edge(field, e).flow, edge(field, e).cost = found[3 * n + e], found[3 * n + m + e]
    return math.isfinite(node(field, 0).level)


@called_kernel
def _refresh_tables(w: Pointer, field: Record) -> None:
    _copy(field, field.z, field.trial)
    for kind in range(2):
        if not field.is_tabulated or (field.base_varies if kind == BASE else field.likelihood_varies):
            tabulate(w, field, kind)
    if not field.is_tabulated or field.base_varies or field.likelihood_varies:
        fit_gaussians(field)
    field.is_tabulated = True


@Step
def sweep(w: Pointer, p: Pointer) -> None:
    """The address of a `FIELD`. It makes so many moves, or fewer if the batches have to be short."""
    field = record_at(p[0], FIELD, 0)
    _refresh_tables(w, field)
    potential, is_loaded, field.visits = evaluated(w, field, field.value, field.z)[0], False, 0
    for _ in range(min(max(round(field.moves / field.batch), 1), _MOST_BATCHES)):
        if not (is_loaded or _load(w, field)):
            break
        expected = potential
        for _ in range(math.ceil(field.batch / _RUN)):
            first = uniform(field) * field.num_nodes
            for _ in range(_RUN):
                expected += move_members(field, int(first + uniform(field) * _RUN) % field.num_nodes)
        for i in range(field.num_nodes):
            pointer_to(field.trial, np.float64)[node(field, i).coordinate] = node(field, i).beta
        found = evaluated(w, field, field.value, field.trial)[0]
        is_loaded = passes(field, expected - found)
        if is_loaded:
            _copy(field, field.trial, field.z)
            potential = found
        field.batch = min(max(field.batch * math.exp(field.gain * (is_loaded - _ACCEPTANCE)), _RUN), field.moves)
    w[WORK] += _VISIT * field.visits
