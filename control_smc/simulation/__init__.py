"""Simulation of a sampled loop: scenarios, signals, the two simulation methods and the response."""
