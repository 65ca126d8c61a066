"""Operators made from other operators."""
