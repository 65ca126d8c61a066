"""An iteration's moves on the regions of a site's graph."""

import math

from torchprox.inference.samplers.moves.nodes.batch_kernel import SHORTEST, begin, is_accepted
from torchprox.inference.samplers.moves.nodes.field import FIELD, edge, node, slot
from torchprox.inference.samplers.moves.nodes.members_kernel import move_members
from torchprox.inference.samplers.moves.nodes.tables_kernel import BASE, LIKELIHOOD, evaluated, looked_up
from torchprox.solvers.native.pointers import Pointer, called_kernel
from torchprox.solvers.native.records import Record, record_at, uniform
from torchprox.solvers.tape.machine import WORK, Step

# So many moves in a row start among as many consecutive nodes, whose tables are then in the processor's cache.
_RUN = SHORTEST
_VISIT = 40.0  # nominal nanoseconds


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


@Step
def sweep_regions(w: Pointer, p: Pointer) -> None:
    """The address of a `FIELD`."""
    field, is_loaded = record_at(p[0], FIELD, 0), False
    for _ in range(begin(w, field)):
        if not (is_loaded or _load(w, field)):
            break
        rise = 0.0
        for _ in range(math.ceil(field.batch / _RUN)):
            first = uniform(field) * field.num_nodes
            for _ in range(_RUN):
                rise += move_members(field, int(first + uniform(field) * _RUN) % field.num_nodes)
        is_loaded = is_accepted(w, field, rise)
    w[WORK] += _VISIT * field.visits
