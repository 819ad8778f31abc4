"""Run a law or a loop in C, from the same element sources as the export; without a compiler, in Python."""
