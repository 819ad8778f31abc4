"""Nonlinear reaching laws, one per module."""
