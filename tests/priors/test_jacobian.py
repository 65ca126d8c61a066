import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp

pytestmark = pytest.mark.usefixtures("float64")
SQUARE = tp.Graph([(0, 1), (1, 2), (2, 3), (0, 3)])


def by_minors(prox, beta, lam, k):
    """The definition, on a Jacobian from central differences."""
    steps = 1e-5 * torch.eye(beta.numel()).reshape(-1, *beta.shape)
    matrix = ((prox(beta + steps, lam) - prox(beta - steps, lam)) / 2e-5).flatten(1)
    subsets = [list(subset) for subset in itertools.combinations(range(len(matrix)), k)]
    return sum(matrix[rows][:, columns].det() ** 2 for rows in subsets for columns in subsets).sqrt()


@pytest.mark.parametrize(
    "prox",
    [
        tp.L1(),
        tp.ElasticNet(0.5),
        tp.GroupLasso(),
        tp.NuclearNorm(),
        tp.FusedLasso(),
        tp.L2Ball(1),
        tp.Distance(tp.Monotone()),
        tp.FeasibleFlow(SQUARE, 0.3, solver="admm"),
    ],
    ids=lambda prox: type(prox).__name__,
)
def test_the_jacobian_is_the_root_of_the_squared_minors(prox):
    beta = torch.randn(3, *((4,) if prox.event_dim == 1 else (2, 2)))
    logs = torch.stack([tp.log_jacobian(prox, beta, 0.6, k=k) for k in range(5)], -1)
    exact = torch.tensor([[by_minors(prox, row, 0.6, k) for k in range(5)] for row in beta])
    assert_close(logs.exp(), exact, atol=1e-6, rtol=0)
    assert_close(tp.log_jacobian(prox, beta, 0.6), logs[range(3), prox.dimension(beta, 0.6)])


def test_large_problems_do_not_underflow_and_lam_broadcasts():
    logs = tp.log_jacobian(tp.SquaredL2(), torch.ones(200, dtype=torch.float32), torch.tensor([1.0, 99.0]))
    assert_close(logs, -200 * torch.tensor([2.0, 100.0], dtype=torch.float32).log())


def test_a_black_box_with_few_perturbations_still_gets_the_true_value():
    beta, exact = torch.randn(2, 3, 4), tp.GroupLasso()
    box = tp.BlackBox(lambda beta, lam: exact(beta, lam), event_dim=2, perturbations=2)
    assert_close(tp.log_jacobian(box, beta, 1.5), tp.log_jacobian(exact, beta, 1.5), atol=1e-4, rtol=0)


def test_bad_input():
    logs = tp.log_jacobian(tp.L1(), [[math.nan, 3.0], [0.0, 3.0]])
    assert logs[0].isnan() and logs[1] == 0
    with pytest.raises(ValueError, match="from 0 to 2, but got 3"):
        tp.log_jacobian(tp.L1(), torch.ones(2), k=3)
