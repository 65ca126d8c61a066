"""Penalties whose prox has a closed form or a direct algorithm."""
