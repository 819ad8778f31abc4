"""Structural properties: controllability, observability, zeros and bandwidth limits."""
