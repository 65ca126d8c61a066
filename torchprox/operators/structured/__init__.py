"""Penalties and sets whose prox needs a solver."""
