"""Sliding surface design methods, on scaled plants."""
