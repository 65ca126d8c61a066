"""Bad arguments are named, and a user's own operator needs only a map and a penalty."""

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.L1([1, -2]), r"weights must not be negative, but got -2 at index \[1\]"),
        (lambda: tp.L1([1, 2])(torch.ones(3)), r"size 2, to match weights, but beta has shape \(3,\)"),
        (lambda: tp.ElasticNet(1.5), r"ratio .* 1\.5"),
        (lambda: tp.SortedL1([1, 2]), "weights must not increase, but got 2"),
        (lambda: tp.GroupLasso([0, 1])(torch.ones(3)), "to match groups"),
        (lambda: tp.GroupLasso([0, "a"]), "all of one kind"),
        (lambda: tp.GroupLasso([0, float("nan")]), "NaN"),
        (lambda: tp.PSDCone()(torch.ones(2, 3)), "square"),
        (lambda: tp.FusedLasso(-1), "sparsity"),
        (lambda: tp.Affine([[1, 1], [1, 1]], [0, 1]), r"empty.*\[0\.0, 1\.0\]"),
        (lambda: tp.Affine([[1, 1], [1, 1]], [[1, 1], [0, 1]]), r"batch index \[1\]"),
        (lambda: tp.Affine([[1, 1]], [0, 1]), "one entry a row"),
        (lambda: tp.Affine([1, 1], 0), "A needs at least 2 axes"),
        (lambda: tp.Halfspace([0, 0], -1), "empty"),
        (lambda: tp.Box(2, 1), "empty.* 2"),
        (lambda: tp.Box([0, 0], [1, 1, 1]), "low and high"),
        (lambda: tp.Simplex([1, -1]), r"empty.*-1 at index \[1\]"),
        (lambda: tp.L2Ball(-1), "radius"),
        (lambda: tp.Distance(tp.L1()), "must be a set"),
        (lambda: tp.Shifted(tp.L1(), [1, 2])(torch.ones(3)), "center"),
        (lambda: -1 * tp.L1(), "scale"),
        (lambda: tp.L1()(torch.ones(0)), "non-empty"),
        (lambda: tp.L1()(torch.ones(2), float("nan")), "lam must be finite"),
    ],
)
def test_the_error_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_value_checks_follow_the_validation_switch(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    assert tp.L1()(torch.ones(2), torch.tensor(-1.0)).shape == (2,)


def test_parameters_are_learnable():
    op = tp.L1(torch.nn.Parameter(torch.ones(2)))
    op(torch.tensor([3.0, 0.5])).sum().backward()
    assert [parameter.grad.tolist() for parameter in op.parameters()] == [[-1, 0]]


class Lasso(tp.Prox):
    def _prox(self, beta, lam):
        return beta.sign() * (beta.abs() - lam).relu()

    def _penalty(self, z):
        return z.abs().sum(-1)


class LassoByPublicNames(tp.Prox):
    def prox(self, beta, lam=1.0):
        return beta.sign() * (beta.abs() - lam).relu()

    def penalty(self, z):
        return z.abs().sum(-1)


@pytest.mark.parametrize("own", [Lasso(), LassoByPublicNames()])
def test_a_subclass_gets_every_member_from_its_map_and_penalty(own):
    beta, lam = 2 * torch.randn(5, 4), torch.rand(5)
    for method in ("__call__", "support", "dimension", "preimage"):
        assert_close(getattr(own, method)(beta, lam), getattr(tp.L1(), method)(beta, lam))
    assert not own.limit(beta).any()


def test_a_subclass_without_a_map_is_told_what_to_define():
    with pytest.raises(NotImplementedError, match="_prox"):
        tp.Prox()(torch.ones(2))
