/* The ratio test on a table of constraints, shared by the governors' elements. */
#ifndef RATIO_TEST_H
#define RATIO_TEST_H

#include "../../element.h"

/* Return the dot product of x and y. */
static INLINED real compute_dot(const real *x, const real *y, int count)
{
    real sum = count > 0 ? x[0] * y[0] : 0;
    int i;
    UNROLLED for (i = 1; i < count; ++i) { sum += x[i] * y[i]; }
    return sum;
}

/* Subtract factor * y from x. */
static INLINED void subtract_multiple(real *x, real factor, const real *y, int count)
{
    int i;
    UNROLLED for (i = 0; i < count; ++i) { x[i] -= factor * y[i]; }
}

/* Compute how far each row of table * z may still fall (below) and rise (above). */
static INLINED void compute_slack(const real *table, const real *lower, const real *upper, int row_count,
    int column_count, const real *z, real *below, real *above)
{
    int j;
    for (j = 0; j < row_count; ++j) {
        const real value = compute_dot(table + j * column_count, z, column_count);
        below[j] = lower[j] - value;
        above[j] = upper[j] - value;
    }
}

/*
 * Return the largest admissible fraction of step, and store the whole step's effect on each row in change.
 * The effect of step[i] on row j is effect[j * stride + i].
 */
static real compute_step_fraction(const real *effect, int row_count, int width, int stride, const real *step,
    const real *below, const real *above, real absolute_tolerance, real relative_tolerance, real *change)
{
    real kappa = 1;
    int i, j;
    for (j = 0; j < row_count; ++j) {
        real slack, required, magnitude = 0;
        change[j] = 0;
        for (i = 0; i < width; ++i) {
            change[j] += effect[j * stride + i] * step[i];
            magnitude += fabs(effect[j * stride + i] * step[i]);
        }
        slack = change[j] > 0 ? above[j] : -below[j];
        slack = absolute_tolerance + (slack > 0 ? slack : 0);
        required = fabs(change[j]) - relative_tolerance * magnitude;
        if (slack < kappa * required) { kappa = slack / required; }
    }
    return kappa;
}

/* Subtract the fraction kappa of change from the slack. */
static void consume_slack(const real *change, int row_count, real kappa, real *below, real *above)
{
    int j;
    for (j = 0; j < row_count; ++j) {
        below[j] -= kappa * change[j];
        above[j] -= kappa * change[j];
    }
}

#endif
