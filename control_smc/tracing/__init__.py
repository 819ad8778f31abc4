"""Trace a user's NumPy function into a straight-line program, with exact derivatives."""
