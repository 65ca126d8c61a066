"""Operators' arguments that are matrices, dense or sparse."""

import torch
from torch import Tensor, nn

from torchprox.operators.base import Prox
from torchprox.operators.checks import reject
from torchprox.operators.inputs import Numeric
from torchprox.solvers.split.linear_map import LinearMap


class Matrix:
    """Registers a matrix with an operator as `name`, and reads it back.

    A sparse one is kept as its stored entries, with their places in `name_indices`, so that it can
    be traced, mapped and differentiated like any other argument.
    """

    def __init__(self, owner: Prox, name: str, matrix: Numeric) -> None:
        self.name = name
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            places = torch.stack([torch.tensor(axis).long() for axis in entries.coords])
            matrix = torch.sparse_coo_tensor(places, torch.tensor(entries.data), entries.shape, check_invariants=False)
        self.is_sparse = isinstance(matrix, Tensor) and matrix.layout != torch.strided
        if not self.is_sparse:
            owner.register_argument(name, matrix, event_dim=2)
            matrix = getattr(owner, name)
        elif isinstance(matrix, nn.Parameter) or matrix.dim() != 2:
            raise ValueError(
                f"a sparse {name} must be one plain matrix; to batch it or make it a parameter, make it dense"
            )
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            owner.register_argument(name, matrix.values(), event_dim=1)
            owner.register_buffer(f"{name}_indices", matrix.indices())
        self.rows, self.columns = matrix.shape[-2:]
        reject(getattr(owner, name).isinf(), getattr(owner, name), f"{name} must be finite")

    def of(self, owner: Prox, like: Tensor) -> LinearMap:
        indices = getattr(owner, f"{self.name}_indices").to(like.device) if self.is_sparse else None
        return LinearMap(getattr(owner, self.name).to(like), indices, self.rows, self.columns)

    def check_event(self, shape: torch.Size) -> str | None:
        if shape[0] == self.columns:
            return None
        return f"a last axis of size {self.columns}, to match the columns of {self.name}"
