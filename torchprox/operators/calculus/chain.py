"""Sums whose prox is their terms' maps, applied one after another.

That holds when each map keeps whatever the earlier terms' subgradients depend on (Yu, 2013): a map
that treats all coordinates alike and is monotone keeps ties and order; shrinking a group keeps its
signs; projecting onto a ball keeps the direction. A ridge term only rescales the others' problem.
"""

from typing import NamedTuple

from torchprox.operators.base import Prox
from torchprox.operators.calculus.row_by_row import RowByRow
from torchprox.operators.calculus.scaled import Scaled
from torchprox.operators.penalties.elastic_net import ElasticNet
from torchprox.operators.penalties.fused_lasso import FusedLasso
from torchprox.operators.penalties.group_lasso import GroupLasso
from torchprox.operators.penalties.l1 import L1
from torchprox.operators.penalties.squared_l2 import SquaredL2
from torchprox.operators.sets.box import Box
from torchprox.operators.sets.l2_ball import L2Ball
from torchprox.operators.sets.monotone import Monotone
from torchprox.operators.structured.graph_fused_lasso import GraphFusedLasso

_FUSING = (FusedLasso, GraphFusedLasso, Monotone)
_ORDER = (*_FUSING, L1, ElasticNet, GroupLasso, Box, L2Ball)


class Chain(NamedTuple):
    """Positions among the terms: the ridges, and the maps in the order they are applied."""

    ridges: tuple[int, ...]
    maps: tuple[int, ...]


def core(term: Prox) -> Prox:
    while isinstance(term, Scaled | RowByRow):
        term = term.f
    return term


def find_chain(terms: list[Prox]) -> Chain | None:
    ridges = tuple(k for k, term in enumerate(terms) if type(core(term)) is SquaredL2)
    rest = [k for k in range(len(terms)) if k not in ridges]
    if len(rest) > 1:
        rest.sort(key=lambda k: _ORDER.index(type(core(terms[k]))) if type(core(terms[k])) in _ORDER else -1)
    pairs = [(terms[first], terms[then]) for k, first in enumerate(rest) for then in rest[k + 1 :]]
    return Chain(ridges, tuple(rest)) if all(_may_follow(*pair) for pair in pairs) else None


def _may_follow(first: Prox, then: Prox) -> bool:
    before, after = type(core(first)), type(core(then))
    if after is L2Ball:
        return before in (*_FUSING, L1, GroupLasso) and core(then).event_dim >= core(first).event_dim
    if before in _FUSING:
        is_uniform = all(x.value.shape[-1] == 1 for x in core(then)._arguments() if x.is_entrywise)
        return after in (L1, ElasticNet, Box) and is_uniform
    return (before, after) in ((L1, L1), (L1, ElasticNet), (L1, GroupLasso), (L1, Box), (ElasticNet, Box))
