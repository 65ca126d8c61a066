"""Running a recording in torch, on any device, without the model's Python, its handlers or autograd."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.inference.density.target import Target
from torchprox.inference.tracing import traced
from torchprox.inference.tracing.proof import Guard, record_at
from torchprox.inference.tracing.recording import Recording, View, mapped, plain
from torchprox.solvers.native.custom_op import FUNCTIONS


@torch.no_grad()
def replay(recording: Recording, z: Tensor) -> dict[str, Tensor]:
    storages = {number: constant.tensor.clone() for number, constant in recording.initial.items()}
    storages[0] = z.clone(memory_format=torch.contiguous_format)

    def read(x: Any) -> Any:
        return storages[x.storage].as_strided(x.shape, x.strides, x.offset) if isinstance(x, View) else plain(x)

    for op, args, kwargs, views in recording.operations:
        found = FUNCTIONS.get(op, op)(
            *[mapped(read, x) for x in args], **{k: mapped(read, x) for k, x in kwargs.items()}
        )
        for view, result in zip(views, found if isinstance(found, list | tuple) else [found], strict=False):
            if view is not None and view.storage not in storages:
                storages[view.storage] = result
                if (result.stride(), result.storage_offset()) != (view.strides, view.offset):
                    storages[view.storage] = result.new_empty(recording.sizes[view.storage])
                    read(view).copy_(result)
    return {name: read(view) for name, view in recording.outputs.items()}


class ReplayedForm:
    """The potential and its gradient at points shaped like these. `run` gives all the recording's results."""

    def __init__(self, target: Target, points: Sequence[Tensor]) -> None:
        density = functools.partial(traced.with_gradient, target)
        self.recording = record_at(density, points)
        self.run: Callable[[Tensor], dict[str, Tensor]] = functools.partial(replay, self.recording)
        self._guard = Guard(functools.partial(traced.terms, target), density, self.recording)
        for z in points:
            self.check(z)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        found = self.run(z)
        return found["potential"], found["gradient"]

    def check(self, z: Tensor) -> None:
        """Raise `Mismatch` unless the replay agrees with the model at z, site by site."""
        self._guard.check(z, self.run(z))
