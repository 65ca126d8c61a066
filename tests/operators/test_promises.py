"""Every operator behaves as a module should: batches, dtypes, copies and errors."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp

METHODS = ("prox", "support", "dimension")


def test_structure_is_exact(op, draw):
    """No entry, jump or singular value is merely small."""
    theta = op(draw(20), 0.9)
    if op.event_dim == 1:
        for values in (theta, op.external(theta) if isinstance(op, tp.FeasibleFlow) else theta.diff()):
            assert not ((values != 0) & (values.abs() < 1e-7)).any()
    else:
        values = torch.linalg.svdvals(theta)
        assert not ((values > 1e-13) & (values < 1e-7)).any()


def test_a_batch_equals_a_loop_over_rows(op, draw):
    beta = draw(3, 2)
    lam = torch.tensor([[0.2], [0.9], [3.0]]).to(beta)
    for method in METHODS:
        looped = [[getattr(op, method)(beta[i, j], lam[i, 0].item()) for j in range(2)] for i in range(3)]
        assert_close(getattr(op, method)(beta, lam), torch.stack([torch.stack(row) for row in looped]))


def test_batched_arguments_equal_a_loop(case, draw, device):
    beta, single = draw(), case.tensors(device)
    for name, value in single.items():
        if value.dim() == 0 and name in ("low", "high", "node_weight"):  # entrywise, so it needs the event's axis
            value = value[None]
        ops = [case.build(**{**single, name: v}) for v in (value, value * 0.9, torch.stack([value, value * 0.9]))]
        for method in METHODS:
            first, second, both = (getattr(op, method)(beta, 0.9) for op in ops)
            assert_close(both, torch.stack([first, second]))


def test_a_bad_row_is_nan_and_harms_no_other(op, draw):
    beta = draw(3)
    clean = op(beta, 0.9)
    beta[1].view(-1)[0] = torch.nan
    lam = torch.tensor(0.9, dtype=beta.dtype, device=beta.device, requires_grad=True)
    theta = op(beta.requires_grad_(), lam)
    assert theta[1].isnan().all()
    assert_close(theta[[0, 2]], clean[[0, 2]])
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(theta[[0, 2]].sum(), (beta, lam)))


def test_empty_batches(case, op, draw):
    beta = draw(2, 0).requires_grad_()
    theta = op(beta)
    assert theta.shape == beta.shape == torch.autograd.grad(theta.sum(), beta)[0].shape
    assert op.dimension(beta).shape == op.penalty(beta).shape == op.support(beta).shape[:2] == (2, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_dtype_and_device_follow_the_input(case, draw, dtype):
    op, beta = case.operator(), draw(2).to(dtype)
    for result in (op(beta), op.penalty(beta), op.preimage(op(beta))):
        assert (result.dtype, result.device) == (dtype, beta.device)
    assert (op.support(beta).dtype, op.dimension(beta).dtype) == (torch.bool, torch.long)


def test_the_input_is_untouched_and_strides_do_not_matter(op, draw):
    beta = draw(4)
    strided = beta.movedim(0, -1).contiguous().movedim(-1, 0)
    assert_close(op(strided, 0.9), op(beta, 0.9))
    assert torch.equal(strided, beta)


def test_copies_give_the_same_map(case, op, draw, device):
    beta = draw(2)
    expected = op(beta, 0.9)
    restored = case.operator(device, scale=2.0)
    restored.load_state_dict(op.state_dict())
    for twin in (copy.deepcopy(op), pickle.loads(pickle.dumps(op)), restored):
        assert_close(twin(beta, 0.9), expected)
    assert_close(op.to(torch.float32)(beta.float(), 0.9), expected.float(), atol=2e-5, rtol=0)
    assert type(op).__name__ in repr(op)


def test_bad_input_is_named(case, op, draw):
    with pytest.raises(ValueError, match=r"lam .*-0\.5"):
        op(draw(), -0.5)
    with pytest.raises(ValueError, match=r"lam .*-2 at index \[1\]"):
        op(draw(2), torch.tensor([1.0, -2.0]))
    with pytest.raises(ValueError, match=r"beta \(2,\), lam \(3,\)"):
        op(draw(2), torch.ones(3))
    with pytest.raises(ValueError, match=r"beta has shape \(\)"):
        op(torch.tensor(1.0))


def test_a_polyhedral_map_keeps_theta_when_lam_and_the_subgradient_grow_together(op, draw):
    if op.is_polyhedral:
        beta = draw()
        theta, jacobian = op(beta, 0.4), torch.autograd.functional.jacobian(lambda x: op(x, 0.4), beta)
        assert_close(op(theta + 3 * (beta - theta), 1.2), theta)
        assert_close(jacobian @ jacobian, jacobian)


def test_a_part_inside_its_dead_zone_is_zero(op, draw):
    beta = draw(30)
    lam = torch.linspace(0.1, 3, 30).to(beta)
    if (zones := op.dead_zones(beta, lam)) is not None:
        labels, radii = (x.expand_as(beta).flatten(1) for x in zones)
        norms = torch.zeros_like(radii).scatter_add(1, labels, beta.flatten(1) ** 2).gather(1, labels).sqrt()
        is_zero = op(beta, lam).flatten(1) == 0
        assert (norms < radii).any() and is_zero[norms < radii].all()
        assert getattr(op, "nonnegative", False) or not is_zero[norms > radii].any()


def test_fused_pairs_give_the_penalty(op, draw):
    beta = draw(30)
    lam = torch.linspace(0.1, 3, 30).to(beta)
    if (found := op.fused_pairs(beta, lam)) is not None:
        fusing = (found[1] * beta[:, found[0]].diff().squeeze(-1).abs()).sum(-1)
        others = getattr(op, "sparsity", torch.zeros(())).to(beta) * beta.abs().sum(-1)
        assert_close(fusing + lam * others, lam * op.penalty(beta))


def test_penalized_differences_give_the_penalty(op, draw):
    beta = draw(30)
    lam = torch.linspace(0.1, 3, 30).to(beta)
    if (found := op.penalized_differences(beta, lam)) is not None:
        assert_close(found[1] * beta.diff(found[0]).abs().sum(-1), lam * op.penalty(beta))


def test_a_subclass_inherits_no_claim_about_the_map():
    class Other(tp.L1):
        pass

    assert tp.L1().is_polyhedral and not (2 * Other()).is_polyhedral
    assert Other().dead_zones(torch.ones(2)) is None
    assert (Other() + tp.Box(0, 1)).is_slow
