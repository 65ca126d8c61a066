"""An iteration's moves on the knots of a site's sequences."""

import math

from torchprox.inference.samplers.moves.nodes.batch_kernel import begin, is_accepted
from torchprox.inference.samplers.moves.nodes.field import FIELD, node
from torchprox.inference.samplers.moves.nodes.knots_kernel import move_interval
from torchprox.inference.samplers.moves.nodes.splines_kernel import (
    BETA,
    COST,
    FLOW,
    IN_BETA,
    IN_THETA,
    SIGN,
    THETA,
    row,
)
from torchprox.inference.samplers.moves.nodes.tables_kernel import (
    BASE,
    LIKELIHOOD,
    central_parabola,
    evaluated,
    is_linear,
)
from torchprox.solvers.native.pointers import Pointer, called_kernel
from torchprox.solvers.native.records import Record, record_at, uniform
from torchprox.solvers.tape.machine import WORK, Step


@called_kernel
def _fit_parabolas(field: Record) -> None:
    field.base_is_gaussian = field.likelihood_is_gaussian = True
    for i in range(field.num_nodes):
        own, (x, slope, curvature) = node(field, i), central_parabola(field, LIKELIHOOD, i)
        curvature = max(curvature, 0.0)
        row(field, IN_THETA)[i], row(field, IN_THETA + 1)[i] = slope - curvature * x, curvature
        row(field, IN_BETA)[i], row(field, IN_BETA + 1)[i] = -own.base_precision * own.base_mode, own.base_precision
        field.likelihood_is_gaussian &= is_linear(field, LIKELIHOOD, i, row(field, IN_THETA)[i], curvature)
        field.base_is_gaussian &= is_linear(field, BASE, i, row(field, IN_BETA)[i], own.base_precision)


@called_kernel
def _load(w: Pointer, field: Record) -> bool:
    """Solve at z. False if that fails."""
    found, n, size = evaluated(w, field, field.solution, field.z), field.num_nodes, field.length
    gaps, count, flow, total = size - field.differences, n // size, row(field, FLOW), 0.0
    for i in range(n):
        row(field, BETA)[i], row(field, THETA)[i], flow[i] = found[i], found[n + i], found[i] - found[n + i]
        total += flow[i]
    for k in range(count):
        first, cost = k * size, found[2 * n + count * gaps + k]
        for _ in range(field.differences):
            summed = 0.0
            for j in range(first, first + size):
                flow[j] = summed = summed - flow[j]
        for j in range(first, first + gaps):
            sign = row(field, SIGN)[j] = found[2 * n + k * gaps + j - first]
            row(field, COST)[j], flow[j] = cost, sign * cost if sign else flow[j]
    return math.isfinite(total)


@called_kernel
def _move(field: Record) -> None:
    """Slides, which are cheap, are mostly short. The others' intervals are of any length, on a logarithmic scale."""
    gaps, may_jump = field.length - field.differences, uniform(field) < field.share_of_jumps
    size = int(math.exp(uniform(field) * math.log(2 * gaps)) if may_jump else min(1 / uniform(field), gaps))
    first = field.length * int(uniform(field) * (field.num_nodes // field.length))
    stop = 1 + int(uniform(field) * (gaps + size - 1))
    start = max(stop - size, 0)
    move_interval(field, first + start, min(stop, gaps) - start, may_jump)


@Step
def sweep_sequences(w: Pointer, p: Pointer) -> None:
    """The address of a `FIELD`."""
    field, is_loaded = record_at(p[0], FIELD, 0), False
    batches = begin(w, field)
    _fit_parabolas(field)
    for _ in range(batches):
        if not (is_loaded or _load(w, field)):
            break
        field.rise = 0.0
        for _ in range(math.ceil(field.batch)):
            _move(field)
        for i in range(field.num_nodes):
            node(field, i).beta = row(field, BETA)[i]
        is_loaded = is_accepted(w, field, field.rise)
    w[WORK] += field.visits
