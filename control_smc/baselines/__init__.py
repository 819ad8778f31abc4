"""LQ and classical baseline controllers, built on the same `Law` as the sliding mode controllers."""
