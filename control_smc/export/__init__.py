"""Export of a control law as C source code."""
