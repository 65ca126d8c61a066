"""Graphs, the forms of a flow, and the errors of operators that take a solver."""

import networkx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchprox as tp

TRIANGLE = tp.Graph([(0, 1), (1, 2), (0, 2)])


@pytest.mark.parametrize("solver", ["exact", "admm", "cvxpylayers"])
def test_one_edge(solver):
    """A unit of flow costs one on the edge and one at each end."""
    assert tp.FeasibleFlow(tp.Graph([(0, 1)]), solver=solver)(torch.tensor([10.0])).item() == 7


@pytest.mark.parametrize("solver", ["exact", "admm", "cvxpylayers"])
def test_problems_with_nothing_to_penalise(solver):
    beta = torch.tensor([2.0, -1.0], requires_grad=True)
    for op in (tp.GraphFusedLasso(tp.Graph([], 2), solver=solver), tp.TrendFilter(1, solver=solver)):
        assert torch.equal(op(beta), beta) and torch.equal(op.limit(beta), beta)
        assert torch.autograd.grad(op(beta).sum(), beta)[0].tolist() == [1, 1]
        assert (op.support(beta).shape, op.dimension(beta), op.penalty(beta)) == ((0,), 2, 0)
    assert tp.FusedLasso(0.5, solver=solver)(beta[:1]).tolist() == [1.5]


def test_the_skew_symmetric_matrix():
    op, flow = tp.FeasibleFlow(TRIANGLE), torch.tensor([2.0, 2.0, 1.0])
    matrix = op.to_matrix(flow)
    assert matrix.tolist() == [[3, 2, 1], [-2, 0, 2], [-1, -2, -3]]
    assert not matrix.sum(0).any()
    assert torch.equal(op.from_matrix(matrix), flow)


def test_repeated_edges_share_their_entry_of_the_matrix():
    op = tp.FeasibleFlow(tp.Graph([(0, 1), (1, 0), (1, 2)]))
    matrix = op.to_matrix(torch.tensor([[5.0, 1.0, 4.0]]))
    assert op.from_matrix(matrix).tolist() == [[2, -2, 4]]
    assert torch.equal(op.to_matrix(op.from_matrix(matrix)), matrix)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("solver", ["exact", "admm"])
def test_external_flow_is_exactly_zero_at_balanced_nodes(solver, dtype):
    graph = tp.Graph.grid(6, 6)
    op, beta = tp.FeasibleFlow(graph, 3.0, solver=solver), 3 * torch.randn(20, 60)
    net = op(beta.double()) @ graph.incidence().to_dense().double().T
    external = op.external(op(beta.to(dtype)))
    assert torch.equal(external != 0, net.abs() > 1e-9)
    assert 0 < (external != 0).double().mean() < 0.5
    assert_close(external.double(), net, atol=1e-5, rtol=0)


def test_grids_and_networkx():
    assert tp.Graph.grid(2, 3).edges.tolist() == [[0, 3], [1, 4], [2, 5], [0, 1], [1, 2], [3, 4], [4, 5]]
    assert repr(tp.Graph.grid(2, 2, 2)) == "Graph(8 nodes, 12 edges)"
    roads = networkx.MultiDiGraph([("b", "a", {"km": 2.0}), ("b", "a", {}), ("a", "c", {"km": 0.5})])
    roads.add_node("island")
    graph = tp.Graph.from_networkx(roads, weight="km")
    assert (graph.edges.tolist(), graph.num_nodes, graph.weights.tolist()) == ([[0, 1], [0, 1], [1, 2]], 4, [2, 1, 0.5])


def test_a_graph_keeps_its_own_copy_of_the_edges():
    edges = np.array([[0, 1], [1, 2]])
    graph = tp.Graph(edges)
    edges[0] = [2, 0]
    assert graph.edges.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.Graph([(0, 1, 2)]), r"shape \(m, 2\).*\(1, 3\)"),
        (lambda: tp.Graph([(0, 1), (2,)]), "differ in length"),
        (lambda: tp.Graph([(0, 1), (1, -2)]), r"negative.*edge 1 is \[1, -2\]"),
        (lambda: tp.Graph([(0, 1), (2, 2)]), "itself.*edge 1"),
        (lambda: tp.Graph([("a", "b")]), "whole node numbers"),
        (lambda: tp.Graph([(0, 1.5)]), "whole node numbers"),
        (lambda: tp.Graph([(0, 3)], 3), "num_nodes must be at least 4"),
        (lambda: tp.Graph([(0, 1)], weights=[1, 2]), r"weights .*\(2,\)"),
        (lambda: tp.Graph([(0, 1)], weights=[-1]), "weights .*-1"),
        (lambda: tp.FeasibleFlow([(0, 1)]), "must be a Graph"),
        (lambda: tp.FeasibleFlow(TRIANGLE, -1), "node_weight .*-1"),
        (lambda: tp.FeasibleFlow(TRIANGLE, [1, 2]), r"node_weight .*\(2,\)"),
        (lambda: tp.FeasibleFlow(TRIANGLE)(torch.ones(4)), "size 3, one flow an edge"),
        (lambda: tp.FeasibleFlow(TRIANGLE).from_matrix(torch.eye(4)), r"\(3, 3\)"),
        (lambda: tp.ConvexClustering(TRIANGLE)(torch.ones(2, 3)), "3 rows"),
        (lambda: tp.ConvexClustering(TRIANGLE, solver="exact"), 'no solver="exact"'),
        (lambda: tp.FusedLasso(solver="scs"), "solver must be .*'scs'"),
        (lambda: tp.FusedLasso(max_iterations=0), "max_iterations"),
        (lambda: tp.TrendFilter(-1), "order .*-1"),
        (lambda: tp.GeneralizedLasso(torch.ones(3)), "D needs at least 2 axes"),
        (lambda: tp.GeneralizedLasso(torch.eye(3))(torch.ones(4)), "columns of D"),
        (lambda: tp.Polyhedron(torch.eye(3), [1, 2]), r"h needs .*\(2,\)"),
        (lambda: tp.Polyhedron(torch.eye(3), 1, torch.eye(3)), "b is None"),
        (lambda: tp.Polyhedron(torch.eye(3), 1, torch.eye(2), 0), "3 and 2"),
        (lambda: tp.Sum(), "one or more operators"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
