"""Controller comparisons, their metrics, and Monte Carlo studies."""
