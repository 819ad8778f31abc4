/*
 * Definitions shared by the elements' C functions. c_library.py describes the conventions.
 *
 * The engine compiles the functions in double precision. export_c copies them with `real` replaced.
 */
#ifndef ELEMENT_H
#define ELEMENT_H

#include <math.h>

typedef double real;

/* Declares the length of an array parameter. It expands to nothing: MSVC has no variable-length arrays. */
#define LENGTH(expression)

/* Declares a bound on a function's floating-point operations, which the exported header adds up. */
#define MAX_OPERATIONS(expression) (void)0

/* An export defines these as optimisation hints, because its array sizes are compile-time constants. */
#define INLINED
#define UNROLLED

#endif
