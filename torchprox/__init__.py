"""Proximal maps as PyTorch modules, and Pyro priors built from them."""
