"""A failure here means that torch changed a private name: mend `torchprox/solvers/native/torch_private.py`."""

import torch
from torch.distributions import Normal
from torch.fx.experimental.proxy_tensor import make_fx

from torchprox.solvers.native import torch_private as private


def seen_inside(transform, question):
    answers = []
    transform(lambda x: answers.append(question(x)) or x.sum())(torch.ones(2))
    return answers[0]


def test_transforms_are_noticed():
    assert not private.is_transforming()
    assert seen_inside(torch.func.grad, lambda x: private.is_transforming())
    assert seen_inside(torch.func.vmap, private.is_mapped)
    assert not seen_inside(torch.func.grad, private.is_mapped)


def test_a_jit_trace_is_noticed():
    seen = []
    torch.jit.trace(lambda x: seen.append(private.is_jit_tracing()) or x + 1, torch.ones(2), check_trace=False)
    assert seen == [True]
    assert not private.is_jit_tracing()


def test_autograds_own_vectorisation_is_noticed():
    x, seen = torch.ones(2, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda grad: seen.append(private.is_legacy_batched(grad)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert seen == [True]


def test_the_graph_being_recorded_is_the_one_returned():
    seen = []
    traced = make_fx(lambda x: seen.append(private.fx_graph_in_progress()) or x + 1)(torch.ones(2))
    assert seen[0] is traced.graph
    assert private.fx_graph_in_progress() is None


def test_a_dispatch_mode_sees_all_but_what_is_untraced():
    seen = []

    class Watcher(private.TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            seen.append(op)
            return op(*args, **kwargs or {})

    x = torch.ones(2)
    with Watcher():
        assert private.dispatch_depth() == 1
        x.add_(1)
        with private.untraced():
            x.sin()
    assert len(seen) == 1 and isinstance(seen[0], private.OpOverload)
    assert private.schema(seen[0]).name == "aten::add_" and private.schema(seen[0]).is_mutable


def test_trees_are_walked():
    assert private.tree_leaves(private.tree_map(abs, {"a": [-1, (-2,)]})) == [1, 2]


def test_validation_is_read_and_set():
    normal, was = Normal(0.0, 1.0, validate_args=True), private.is_validating()
    try:
        Normal.set_default_validate_args(False)
        assert not private.is_validating()
        for switch in (False, None):
            private.set_validation(normal, switch)
            assert normal.log_prob(torch.tensor(torch.nan)).isnan()
    finally:
        Normal.set_default_validate_args(was)


def test_a_module_is_converted():
    layer = torch.nn.Linear(1, 1)
    private.convert_module(layer, torch.Tensor.double)
    assert layer.weight.dtype == torch.float64


def test_forward_mode_is_noticed():
    with torch.autograd.forward_ad.dual_level():
        assert private.has_tangents()
    assert not private.has_tangents()


def test_operations_are_broken_up():
    aten, x = torch.ops.aten, torch.randn(3)
    assert private.is_composite(aten.reshape.default) and not private.is_composite(aten.view.default)
    torch.testing.assert_close(private.decomposition(aten.silu.default)(x), x * x.sigmoid())
    assert torch.equal(private.decomposition(torch.ops.prims.neg.default)(x), -x)


def test_a_light_mode_is_not_wrapped_for_dynamo():
    def dispatch(self, op, types, args=(), kwargs=None):
        return op(*args, **kwargs or {})

    assert type("Mode", (private.LightDispatchMode,), {"__torch_dispatch__": dispatch}).__torch_dispatch__ is dispatch
