"""Sums: which have a closed form, and that it is the map that ADMM finds."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp

WEIGHTS = [0.1, 0.2, 0.9, 0.4, 0.0, 0.6]
TERMS = {
    "fused": tp.FusedLasso(0.1),
    "graph": 0.5 * tp.GraphFusedLasso(tp.Graph.grid(2, 3)),
    "monotone": tp.Monotone(),
    "l1": 0.4 * tp.L1(),
    "weighted": tp.L1(WEIGHTS),
    "elastic": tp.ElasticNet(0.5),
    "ridge": 0.7 * tp.SquaredL2(),
    "group": tp.GroupLasso([0, 0, 1, 1, 1, 2], nonnegative=True),
    "box": tp.Box(0.1, 1.0),
    "bounds": tp.Box(-1.0, WEIGHTS),
    "ball": tp.L2Ball(1.0),
}
CLOSED = [
    names
    for count in (2, 3)
    for names in itertools.combinations(TERMS, count)
    if tp.Sum(*(TERMS[name] for name in names))._has_exact and (count == 2 or "ridge" not in names)
]


def members(op, beta, lam):
    beta = beta.detach().requires_grad_()
    theta = op(beta, lam)
    return theta, torch.autograd.grad(theta, beta, beta.cos())[0], op.support(beta, lam), op.dimension(beta, lam)


def assert_solvers_agree(terms, beta, solver):
    lam = torch.linspace(0.1, 1.5, len(beta)).to(beta)
    ours, admm = (members(tp.Sum(*terms, solver=name).to(beta.device), beta, lam) for name in (solver, "admm"))
    assert_close(ours, admm, atol=1e-7, rtol=0)


@pytest.mark.parametrize("names", CLOSED, ids="+".join)
def test_every_closed_form_is_the_map_that_admm_finds(names, device):
    assert_solvers_agree([TERMS[name] for name in names], 1.5 * torch.randn(6, 6).double().to(device), "exact")


@pytest.mark.parametrize(
    "names", [("l1", "box"), ("fused", "l1"), ("l1", "group"), ("monotone", "box"), ("group", "ridge"), ("l1", "ball")]
)
def test_auto_uses_the_closed_form(names, monkeypatch):
    monkeypatch.delattr("torchprox.solvers.split.admm.solve")
    first, second = (TERMS[name] for name in names)
    beta = torch.randn(6)
    assert torch.equal((first + second)(beta), (second + first)(beta))


@pytest.mark.parametrize("names", [("fused", "weighted"), ("monotone", "bounds"), ("group", "box"), ("box", "ball")])
def test_exact_is_refused_where_chaining_would_be_wrong(names):
    with pytest.raises(ValueError, match="no closed form"):
        tp.Sum(*(TERMS[name] for name in names), solver="exact")


@pytest.mark.parametrize(
    ("terms", "solver"),
    [
        ([tp.GroupLasso(), tp.L1(torch.rand(3, 4)), tp.SquaredL2()], "exact"),
        ([tp.NuclearNorm(), tp.Box(0.0, torch.rand(3, 1)), 0.3 * tp.FusedLasso()], "cvxpylayers"),
        ([tp.GroupLasso(), tp.Shifted(tp.L2Ball([1.0, 2.0]), torch.rand(4))], "cvxpylayers"),
        ([tp.NuclearNorm(), tp.Simplex([1.0, 2.0])], "cvxpylayers"),
    ],
    ids=["weights", "bounds", "balls", "simplices"],
)
def test_a_term_on_vectors_applies_to_each_row_of_a_matrix(terms, solver):
    beta = torch.randn(2, 3, 4).double()
    assert_solvers_agree(terms, beta, solver)
    op, theta = tp.Sum(*terms), tp.Sum(*terms)(beta)
    for other in op(beta + 0.3 * torch.randn(8, 2, 3, 4)):  # points inside the sets
        objectives = [op.penalty(z) + (z - beta).square().sum((-2, -1)) / 2 for z in (theta, other)]
        assert (objectives[0] <= objectives[1]).all() and objectives[1].isfinite().all()


def test_a_users_operator_is_a_term_and_its_parameter_learns():
    class Pull(tp.Prox):
        def __init__(self):
            super().__init__()
            self.target = torch.nn.Parameter(torch.tensor([0.3, -2.0, 1.0]).double())

        def _prox(self, beta, lam):
            return (beta + lam * self.target) / (1 + lam)

    pull, beta = Pull(), torch.tensor([1.0, 0.5, 0.2]).double()
    theta, expected = (pull + tp.Simplex())(beta, 0.5), tp.Simplex()(pull(beta, 0.5))
    assert_close(*((x, torch.autograd.grad(x[0], pull.target)) for x in (theta, expected)))
    with pytest.raises(NotImplementedError, match=r'Pull.*solver="admm"'):
        tp.Sum(pull, tp.Simplex(), solver="cvxpylayers")(beta)


def test_support_is_that_of_the_penalties_or_else_of_the_sets():
    beta, total = torch.tensor([3.0, 0.2, -1.0, 1.4]), tp.Affine(torch.ones(1, 4), 1.5)
    sparse = tp.L1() + tp.Box(0, 1) + total
    assert (sparse(beta).tolist(), sparse.support(beta).tolist()) == ([1, 0, 0, 0.5], [True, False, False, True])
    assert (tp.Box(0, 1) + total).support(beta).tolist() == [False, False, False, True, False]
    assert (tp.L1() + tp.FusedLasso()).support(beta, 0.1).shape == (4 + 3,)
