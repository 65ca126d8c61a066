"""A user's function as an operator."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchprox as tp


def soft(beta, lam):
    return np.sign(beta.numpy()) * np.maximum(np.abs(beta.numpy()) - lam, 0)


def gradients(op, beta, lam=0.5):
    inputs = [beta.detach().requires_grad_(), torch.as_tensor(lam).to(beta).requires_grad_()]
    return torch.autograd.grad(op(*inputs), inputs, beta.cos())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_every_member_matches_the_closed_form_when_there_are_enough_perturbations(scale, dtype, device):
    box, l1 = tp.BlackBox(soft, lambda z: z.abs().sum(-1)), tp.L1()
    beta, lam = (scale * torch.randn(2, 3, 11, dtype=dtype)).to(device), 0.5 * scale
    for method in ("prox", "support", "dimension", "preimage"):
        assert_close(getattr(box, method)(beta, lam), getattr(l1, method)(beta, lam), atol=0, rtol=1e-5)
    assert_close(gradients(box, beta, lam), gradients(l1, beta, lam), atol=1e-5, rtol=0)
    assert not box.limit(beta).any()


def test_a_rough_gradient_is_a_fixed_function_that_points_the_right_way_and_costs_what_it_says():
    count, beta = [], torch.randn(100).double()
    box = tp.BlackBox(lambda *inputs: count.append(1) or soft(*inputs))
    state, first = torch.get_rng_state(), gradients(box, beta)
    assert len(count) == 1 + 20 + 2
    assert torch.equal(state, torch.get_rng_state())
    for twin in (box, copy.deepcopy(box), pickle.loads(pickle.dumps(box))):
        assert_close(gradients(twin, beta), first, atol=0, rtol=0)
    assert 0.2 < torch.cosine_similarity(first[0], gradients(tp.L1(), beta)[0], dim=0) < 0.9


def test_transforms_and_matrices():
    box, closed = tp.BlackBox(tp.NuclearNorm(), event_dim=2), tp.NuclearNorm()
    beta = torch.randn(2, 3, 2).double()

    def gradient(op):
        return torch.func.vmap(torch.func.grad(lambda x: op(x, 0.5).sin().sum()))

    expected = gradient(closed)(beta)
    assert_close(make_fx(gradient(box))(beta + 1)(beta), expected, atol=1e-5, rtol=0)
    assert_close(torch.func.vmap(box.dimension)(beta), closed.dimension(beta))
    compiled = torch.compile(box, backend="aot_eager", fullgraph=True)
    assert_close(gradients(compiled, beta), gradients(closed, beta), atol=1e-5, rtol=0)
    assert_close(torch.func.jacrev(box)(beta[0]), torch.func.jacrev(closed)(beta[0]), atol=1e-5, rtol=0)
    with torch.autocast("cpu"):
        assert box(beta.bfloat16()).dtype == torch.bfloat16
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.functional.hessian(lambda x: box(x).square().sum(), beta)


def test_the_function_may_spoil_its_input_and_may_fail():
    beta = torch.tensor([[4.0, 1.0], [-1.0, 1.0]], dtype=torch.float64, requires_grad=True)
    with pytest.warns(tp.SolverWarning, match="rows: 1"):
        theta = tp.BlackBox(lambda x, lam: x.sqrt_())(beta)
    assert theta[0].tolist() == [2, 1] and theta[1].isnan().all() and beta[0, 0] == 4
    assert torch.autograd.grad(theta[0].sum(), beta)[0].isfinite().all()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: tp.BlackBox(lambda x, lam: x[1:])(torch.ones(3)), r"shape of beta, \(3,\).*\(2,\)"),
        (lambda: tp.BlackBox(lambda x, lam: x.float())(torch.ones(3)), "too coarse"),
        (lambda: tp.BlackBox(soft).penalty(torch.ones(3)), "no penalty"),
        (lambda: tp.BlackBox(soft, perturbations=0), "perturbations"),
        (lambda: (tp.BlackBox(soft) + tp.Simplex())(torch.ones(3)), "term of a Sum"),
    ],
)
def test_misuse_is_named(use, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        use()
