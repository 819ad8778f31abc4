"""Sampling periods, downsampling and dead time."""
