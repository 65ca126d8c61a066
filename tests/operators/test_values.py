"""Every operator computes what it says, by CVXPY and by the properties of a prox."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

LAMS = (0.2, 0.9, 3.0)


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13, max_step_fraction=0.8)
    return problem.value


def norms(x, case):
    return x.flatten(-len(case.shape)).norm(dim=-1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("lam", LAMS)
def test_map_and_penalty_match_cvxpy(case, op, draw, lam):
    beta = draw(3)[LAMS.index(lam)]
    z = cp.Variable(case.shape)
    penalty, constraints = case.problem(z)
    best = solve(lam * penalty + cp.sum_squares(z - beta.cpu().numpy()) / 2, constraints)
    theta = op(beta, lam)
    np.testing.assert_allclose(theta.cpu(), z.value, atol=1e-6)
    assert (lam * op.penalty(theta) + (theta - beta).square().sum() / 2).item() == pytest.approx(best, abs=1e-8)


def test_penalty_is_infinite_exactly_where_the_map_moves_a_point_at_lam_zero(case, op, draw):
    z = draw(20)
    moved = norms(op(z, 0.0) - z, case) > 1e-9
    assert torch.equal(op.penalty(z).isinf(), moved)


def test_firmly_nonexpansive(case, op, draw):
    a, b = draw(30), draw(30)
    step = op(a, 0.9) - op(b, 0.9)
    inner = (step * (a - b)).flatten(1).sum(-1)
    assert (norms(step, case) ** 2 <= inner + 1e-9).all()
    assert (norms(step, case) <= norms(a - b, case) + 1e-9).all()


def test_deformation_grows_with_lam_up_to_the_limit(case, op, draw):
    beta = draw(4)
    lams = torch.logspace(-2, 2, 7).to(beta)
    moved = norms(op(beta, lams[:, None]) - beta, case)
    assert (moved.diff(dim=0) >= -1e-9).all()
    if case.bounded_below:
        assert (moved[-1] <= norms(op.limit(beta) - beta, case) + 1e-9).all()
        assert_close(op.limit(beta), op(beta, 1e8), atol=1e-6, rtol=0)
    else:
        with pytest.raises(NotImplementedError, match="does not settle"):
            op.limit(beta)


@pytest.mark.parametrize("lam", LAMS)
def test_preimage_maps_back(op, draw, lam):
    theta = op(draw(8), lam)
    assert_close(op(op.preimage(theta, lam), lam), theta, atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_as_accurate_at_any_scale(case, op, draw, device, dtype, scale):
    beta, power = draw(4), case.powers.get("lam", 1)
    scaled = case.operator(device, dtype, scale)
    if power is None:  # no law ties the scales together, so compare the precisions
        lam, expected = 0.9 * scale, op(beta * scale, 0.9 * scale) / scale
    else:
        lam, expected = 0.9 * scale**power, op(beta, 0.9)
        assert torch.equal(scaled.support((beta * scale).to(dtype), lam), op.support(beta, 0.9))
    theta = scaled((beta * scale).to(dtype), lam)
    assert_close(theta.double() / scale, expected, atol=1e-10 if dtype == torch.float64 else 2e-5, rtol=0)
