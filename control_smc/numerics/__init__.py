"""Arrays in, arrays out: matrix equations, discretisation, L-BFGS, frequency responses and slycot."""
