#include "ratio_test.h"

/* Map [z; derivatives; attenuation] to the new derivative states and attenuation. */
static void apply_derivative_governor(const real a[LENGTH(column_count + derivative_count + 1)],
    real out[LENGTH(state_count * derivative_count + 1)],
        real work[LENGTH(3 * row_count + state_count * derivative_count)],
    const real table[LENGTH(row_count * column_count)], const real lower[LENGTH(row_count)],
    const real upper[LENGTH(row_count)], int row_count, int column_count,
    const real attenuation_rate[LENGTH(2)],
    const real recovery_rate[LENGTH(state_count)], int state_count, int derivative_count,
    int tracked_count, real full_rate_deficit, real absolute_tolerance, real relative_tolerance)
{
    MAX_OPERATIONS(2 * row_count * (column_count + 1) + 14 + (state_count + 9) * tracked_count
        + 3 * state_count * (row_count * (5 * state_count * derivative_count + 14)
            + (2 * state_count + 2) * derivative_count + 1));
    int i;
    real *below = work, *above = work + row_count, *change = work + 2 * row_count, kappa;
    compute_slack(table, lower, upper, row_count, column_count, a, below, above);
    const int width = state_count * derivative_count, stride = column_count, first = column_count - width;
    const real *effect = table, *requested = a + column_count;
    real *step = work + 3 * row_count, gain = 1 - requested[derivative_count];
    real deficit = 0, threshold = 0;
    int iteration, j;
    if (first < 0) { return; }
    effect += first;
    for (i = 0; i < width; ++i) { out[i] = a[first + i]; }
    for (iteration = 0; iteration < 3 * state_count - 1; ++iteration) {
        /* Try all derivatives in each state, then a fraction, then a transfer to the next faster state. */
        const int state =
            iteration < 2 * state_count ? iteration % state_count : 3 * state_count - 1 - iteration;
        for (i = 0; i < width; ++i) { step[i] = iteration < 2 * state_count ? -out[i] : 0; }
        for (i = state * derivative_count; i < (state + 1) * derivative_count; ++i) {
            if (iteration < 2 * state_count) {
                step[i] += gain * requested[i - state * derivative_count];
            } else {
                step[i] = -out[i];
                step[i - derivative_count] = out[i];
            }
        }
        kappa = compute_step_fraction(effect, row_count, width, stride, step, below, above,
            absolute_tolerance, relative_tolerance,
            change);
        if (iteration < state_count && kappa < 1) { continue; }
        for (i = 0; i < width; ++i) { out[i] += kappa * step[i]; }
        if (iteration < state_count) {
            const real attenuation = requested[derivative_count];
            out[width] = attenuation > recovery_rate[state] ? attenuation - recovery_rate[state] : 0;
            return;
        }
        consume_slack(change, row_count, kappa, below, above);
    }
    for (i = 0; i < tracked_count; ++i) {
        real difference = gain * requested[i];
        threshold += full_rate_deficit * fabs(difference);
        for (j = i; j < width; j += derivative_count) { difference -= out[j]; }
        if (difference * requested[i] > 0) { deficit += fabs(difference); }
    }
    const real severity = deficit > 0 ? (deficit < threshold ? deficit / threshold : 1) : 0;
    out[width] = requested[derivative_count]
        + gain * (attenuation_rate[0] + severity * (attenuation_rate[1] - attenuation_rate[0]));
}
