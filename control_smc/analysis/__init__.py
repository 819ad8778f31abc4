"""Stability margins, gains and worst cases of a sampled loop."""
