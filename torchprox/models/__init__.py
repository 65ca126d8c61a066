"""Ready-made Pyro models, each with a `fit` that takes arrays or pandas objects in any units."""

from torchprox.models.change_points import ChangePoints

__all__ = ["ChangePoints"]
