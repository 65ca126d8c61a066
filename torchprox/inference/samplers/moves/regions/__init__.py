"""Moves of a few nodes at a time, for operators that fuse pairs of entries.

They are a C function of their own, so that only a model that has such an operator waits for them to compile.
"""
