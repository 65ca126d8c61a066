"""Numerical algorithms and their derivatives, on plain tensors and arrays."""
