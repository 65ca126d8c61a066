"""Convex sets, whose prox is the projection."""
