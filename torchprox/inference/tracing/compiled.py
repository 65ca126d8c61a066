"""A replay fused by `torch.compile`, for batches that the native form does not serve."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from torchprox.inference.tracing.proof import Mismatch
from torchprox.inference.tracing.recording import Recording
from torchprox.inference.tracing.replay import ReplayedForm, replay

# Waking other threads costs more than a loop over fewer entries than `min_chunk_size` does.
_OPTIONS: Any = {"compile_threads": 1, "cpp.min_chunk_size": 65_536}


def compiled(form: ReplayedForm, points: Sequence[Tensor], spread: Tensor) -> ReplayedForm:
    """The same form, held to the model at these points. It raises what the compiler does, as when there is none."""
    # The compiler may drop an operation that has no result, such as the one that raises when a factorisation fails.
    if not all(operation.results for operation in form.recording.operations):
        return form
    fused = copy.copy(form)
    fused.run = _fused(form.recording, points[0])
    for z in points:
        fused.check(z)
        true, found = (each(z)[1] * spread for each in (form, fused))
        tolerance = torch.finfo(z.dtype).eps ** 0.25 * (1 + true.norm(dim=-1))
        if (~((found - true).norm(dim=-1) <= tolerance) & tolerance.isfinite()).any():
            raise Mismatch("its gradient differs")
    return fused


def _fused(recording: Recording, z: Tensor) -> Callable[[Tensor], dict[str, Tensor]]:
    from torch.fx.experimental.proxy_tensor import make_fx

    # Wrapped, our own ops are not called directly, and so are seen by the tracer.
    operations = [each._replace(op=functools.partial(each.op)) for each in recording.operations]
    visible = dataclasses.replace(recording, operations=operations)
    module = make_fx(lambda point: replay(visible, point))(z.contiguous())
    _drop_idle_views(module)
    fused = torch.compile(module, fullgraph=True, dynamic=False, options=_OPTIONS)

    @torch.no_grad()
    def run(point: Tensor) -> dict[str, Tensor]:
        return fused(point.contiguous())

    with warnings.catch_warnings(action="ignore"):  # the compiler's notes to itself
        run(z)
    return run


def _drop_idle_views(module: fx.GraphModule) -> None:
    """A replay reads everything through `as_strided`, across which nothing is fused."""
    for node in module.graph.find_nodes(op="call_function", target=torch.ops.aten.as_strided.default):
        source = node.all_input_nodes[0]
        whole, (shape, strides, offset) = source.meta["val"], node.args[1:]
        if [list(whole.shape), list(whole.stride()), whole.storage_offset()] == [shape, strides, offset]:
            node.replace_all_uses_with(source)
            module.graph.erase_node(node)
    module.recompile()
