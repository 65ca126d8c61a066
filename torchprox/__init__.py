"""Proximal maps as PyTorch modules, and Pyro priors built from them."""

from torchprox.operators import *  # noqa: F403
