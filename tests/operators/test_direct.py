"""The short ways for plain CPU data give what the traceable torch operations give."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchprox as tp


def operators(n):
    weights = torch.linspace(2, 0, n)
    return [
        *(
            tp.L1(),
            tp.L1(2.5),
            tp.L1(weights + 0.1),
            tp.ElasticNet(0.3),
            tp.SquaredL2(),
            tp.LInf(),
            tp.SortedL1(weights),
        ),
        *(tp.GroupLasso(torch.arange(n) % 3, nonnegative=True), tp.GroupLasso(), tp.NuclearNorm()),
        *(tp.Box(-1, torch.inf), tp.Halfspace(weights, 0.5), tp.Simplex(2), tp.Simplex(0), tp.L1Ball(3), tp.L1Ball(0)),
        *(tp.L2Ball(2), tp.SecondOrderCone(), tp.Monotone(), tp.Conjugate(tp.Simplex())),
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("n", [1, 7, 131])
def test_values_and_zeros(n, dtype):
    noise = torch.randn(4, n, dtype=dtype)
    beta = torch.stack([noise, 10 * noise, noise / 100, (2 * noise).round(), 0 * noise])
    for op in operators(n):
        for lam in (0.01, 1.0, 500.0):
            theta, traced = op(beta, lam), torch.func.vmap(op, (0, None))(beta.double(), lam)
            assert_close(theta, traced.to(dtype), atol=300 * torch.finfo(dtype).eps * max(lam, 30), rtol=0)
            assert isinstance(op, tp.NuclearNorm) or torch.equal(theta[:3] == 0, traced[:3] == 0), op


@pytest.mark.parametrize("learned", [False, True])
def test_gradients(float64, learned):
    beta, weights, lam = torch.randn(4, 131), torch.randn(4, 131), torch.tensor(0.7)
    for op in operators(131):
        expected = torch.func.grad(lambda *x, op=op: (op(*x) * weights).sum(), (0, 1))(beta, lam)
        inputs = beta.clone().requires_grad_(), lam.clone().requires_grad_(learned)
        assert_close(torch.autograd.grad(op(*inputs), inputs[: 1 + learned], weights), expected[: 1 + learned])


@pytest.mark.parametrize("lam", [0.5, torch.tensor(0.5, requires_grad=True)])
@pytest.mark.parametrize("op", [tp.L1(), tp.ElasticNet(0.9)])
def test_the_input_and_the_result_may_be_changed_in_place(op, lam):
    beta = torch.tensor([3.0, 0.1], requires_grad=True)
    hidden = 1 * beta
    hidden += op(hidden, lam).mul_(2)
    assert (torch.autograd.grad(hidden.sum(), beta)[0] > 1).tolist() == [True, False]


@pytest.mark.parametrize("op", [tp.Simplex(), tp.L1(torch.ones(3))])
def test_a_forward_mode_tangent_is_not_dropped(op):
    beta, direction = torch.tensor([1.5, 1.2, -0.3]), torch.tensor([1.0, 0.0, 0.0])
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(op(forward_ad.make_dual(beta, direction))).tangent
    assert_close(tangent, torch.func.jvp(op, (beta,), (direction,))[1])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, 1e200])
def test_a_row_that_is_not_finite_is_noticed_in_any_part_of_a_large_batch(float64, bad):
    beta, lam = torch.randn(100, 2, 1_100), torch.ones(1)  # with a batch axis, λ sends a call the usual way
    beta[-1, -1, -1] = bad
    for op in (tp.L1(), tp.ElasticNet(0.3), tp.Box(-1, 1)):
        assert_close(op(beta.clone().requires_grad_(), 1.0), op(beta, 1.0), equal_nan=True)
    for op in operators(1_100):
        if op._direct is not None:
            assert_close(op(beta, 1.0)[-1], op(beta[-1:], lam)[0], equal_nan=True)


def test_views_are_read_as_they_are_meant(float64):
    wide = torch.randn(7, 8)
    negated = torch.randn(1, 1, dtype=torch.complex128).conj().imag
    for beta in (wide.T, wide[2:, 1:], wide[3:, :7].contiguous()[1:], wide[0, :7].expand(3, 7), negated, wide.T[:0]):
        for op in operators(beta.shape[-1])[:7]:
            assert torch.equal(op(beta, 0.1), op(torch.tensor(beta.tolist()).reshape(beta.shape), 0.1)), op


def test_an_argument_is_read_in_every_call():
    op, beta = tp.Box(-1, 1), torch.tensor([5.0])
    assert op(beta) == 1
    op.high.data.fill_(2)
    assert op(beta) == 2
    assert torch.func.functional_call(op, {"high": torch.tensor(3.0)}, beta) == 3
    assert op.with_arguments(iter(torch.tensor([0.0, 4.0])))(beta) == 4


@pytest.mark.parametrize("shape", [(30, 30), (40, 20), (20, 40)])
@pytest.mark.parametrize("lam", [1e-9, 1e-4, 0.02, 0.5])
def test_singular_values_stay_accurate_however_small_the_threshold(float64, shape, lam):
    u, _, vh = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    values = torch.logspace(0, -12, min(shape))
    theta = tp.NuclearNorm()((u * values) @ vh, lam)
    assert_close(theta, (u * (values - lam).relu()) @ vh, atol=2e-14, rtol=0)
    assert torch.linalg.matrix_rank(theta) == (values > lam).sum()
