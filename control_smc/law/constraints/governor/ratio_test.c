#include "ratio_test.h"

/* Map [z; desired] to the largest admissible fraction of the step desired + offset. */
static void apply_ratio_test(const real a[LENGTH(column_count + width)], real out[LENGTH(width)],
    real work[LENGTH(3 * row_count)], const real table[LENGTH(row_count * column_count)],
    const real lower[LENGTH(row_count)], const real upper[LENGTH(row_count)], int row_count, int column_count,
    const real effect[LENGTH(row_count * width)], const real offset[LENGTH(width)], int width,
    real absolute_tolerance, real relative_tolerance)
{
    MAX_OPERATIONS(row_count * (2 * column_count + 5 * width + 12) + 2 * width);
    int i;
    real *below = work, *above = work + row_count, *change = work + 2 * row_count, kappa;
    compute_slack(table, lower, upper, row_count, column_count, a, below, above);
    real *step = out;
    for (i = 0; i < width; ++i) { step[i] = a[column_count + i] + offset[i]; }
    kappa = compute_step_fraction(effect, row_count, width, width, step, below, above, absolute_tolerance,
        relative_tolerance, change);
    for (i = 0; i < width; ++i) { step[i] *= kappa; }
}
