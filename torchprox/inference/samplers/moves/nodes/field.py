"""What the moves work on. For regions that is a graph, θ and β at its nodes, and the flow that ties them.

β − θ is each node's net outflow, for a flow that fills every edge between two regions from the higher to the lower,
and stays within the costs elsewhere. A mark counts only while it is the number of the move or of the search, so none is
ever cleared.
"""

from torchprox.solvers.native.jit import small_kernel
from torchprox.solvers.native.records import Record, layout, record_at

# `level` is θ, `excess` what the node has yet to send out, and the two costs are its share of the tables' potential.
# `moved`, `rest` and `rate` describe its β during a move. The Gaussians are for proposals.
NODE = layout(
    reals="beta level excess level_cost base_cost new_level_cost new_base_cost moved rest rate "
    "mode precision base_mode base_precision",
    integers="first_arc region mark seen came_by coordinate",
)
EDGE = layout(reals="cost flow old_flow", integers="mark")
ARC = layout(reals="sign", integers="head tail edge")
# The arcs out of the nodes that are moving, with the region and the level that each leads to.
BORDER = layout(reals="cost level", integers="arc inner outer region")
# Lists side by side: the nodes whose β a move touches, its members first; each region's size; the labels that are
# not in use; the edges whose flow has changed; the nodes that a search has reached.
SLOT = layout(integers="touched size spare changed queued")
# The addresses of arrays, the chain's among them; where the programs start; and settings. Then what regions need,
# with the lengths of their lists, and what sequences need.
FIELD = layout(
    reals="gain batch potential rise share_of_jumps",
    integers="nodes tables grids z trial code value solution node_pulls base_pulls "
    "size num_nodes moves likelihood_varies base_varies is_tabulated seed visits "
    "edges arcs borders slots num_edges move search members touched bordering changed spare "
    "rows stencil projection length differences base_is_gaussian likelihood_is_gaussian",
)


@small_kernel
def node(field: Record, i: int) -> Record:
    return record_at(field.nodes, NODE, i)


@small_kernel
def edge(field: Record, e: int) -> Record:
    return record_at(field.edges, EDGE, e)


@small_kernel
def arc(field: Record, a: int) -> Record:
    return record_at(field.arcs, ARC, a)


@small_kernel
def border(field: Record, k: int) -> Record:
    return record_at(field.borders, BORDER, k)


@small_kernel
def slot(field: Record, k: int) -> Record:
    return record_at(field.slots, SLOT, k)


@small_kernel
def touched(field: Record, k: int) -> Record:
    return node(field, slot(field, k).touched)
