"""The tracked outputs and their internal model."""
