"""Many moves of a site's nodes for the price of one evaluation of the model.

A batch of them is reversible for the tables, so it is a proposal that only the tables' error can have refused.
"""

import math

import numpy as np

from torchprox.inference.samplers.moves.nodes.field import node
from torchprox.inference.samplers.moves.nodes.tables_kernel import BASE, evaluated, fit_gaussians, tabulate
from torchprox.solvers.native.pointers import Pointer, called_kernel
from torchprox.solvers.native.records import Record, passes
from torchprox.solvers.tape.vectors import pointer_to

SHORTEST = 12
_ACCEPTANCE, _MOST_BATCHES = 0.75, 4


@called_kernel
def _copy(field: Record, source: int, target: int) -> None:
    for i in range(field.size):
        pointer_to(target, np.float64)[i] = pointer_to(source, np.float64)[i]


@called_kernel
def begin(w: Pointer, field: Record) -> int:
    """Bring the tables and the potential up to date. Returns how many batches to make: too few, if they are short."""
    _copy(field, field.z, field.trial)
    for kind in range(2):
        if not field.is_tabulated or (field.base_varies if kind == BASE else field.likelihood_varies):
            tabulate(w, field, kind)
    if not field.is_tabulated or field.base_varies or field.likelihood_varies:
        fit_gaussians(field)
    field.is_tabulated, field.visits, field.potential = True, 0, evaluated(w, field, field.value, field.z)[0]
    return min(max(round(field.moves / field.batch), 1), _MOST_BATCHES)


@called_kernel
def is_accepted(w: Pointer, field: Record, rise: float) -> bool:
    """Put the nodes' β to the model, whose potential by the tables has risen so much, and tune the batch's length."""
    for i in range(field.num_nodes):
        pointer_to(field.trial, np.float64)[node(field, i).coordinate] = node(field, i).beta
    found = evaluated(w, field, field.value, field.trial)[0]
    accepted = passes(field, field.potential + rise - found)
    if accepted:
        _copy(field, field.trial, field.z)
        field.potential = found
    field.batch = min(max(field.batch * math.exp(field.gain * (accepted - _ACCEPTANCE)), SHORTEST), field.moves)
    return accepted
