"""Moves of a few entries of θ at a time: between the regions of a graph, and around the knots of a sequence.

Each kind is a C function of its own, so that only a model that has such an operator waits for it to compile.
"""
