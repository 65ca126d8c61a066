"""What operators built on one other operator share."""

import torch

from torchprox.operators.base import Prox


class Wrapper(Prox):
    """An operator on the same events as the operator `f` inside it."""

    def __init__(self, f: Prox) -> None:
        super().__init__()
        if not isinstance(f, Prox):
            raise TypeError(f"{type(self).__name__} needs an operator, but got {f!r}")
        self.f = f
        self.event_dim = f.event_dim

    def _check_event(self, shape: torch.Size) -> str | None:
        return self.f._check_event(shape)
