#include "element.h"

/* Map [missing; predicted y; y] to y. A missing entry becomes its mean conditioned on each valid one in turn. */
static void apply_measurement_completion(const real a[LENGTH(3 * output_count)], real out[LENGTH(output_count)],
    real work[LENGTH(output_count * output_count)], const real regression[LENGTH(output_count * output_count)],
    const real period[LENGTH(output_count)], int output_count, int max_valid_count)
{
    MAX_OPERATIONS(2 * output_count + max_valid_count * (9 + output_count * (4 + output_count)));
    const int p = output_count;
    int i, j, k, valid_count = 0;
    for (i = 0; i < p; ++i) { valid_count += a[i] <= (real)0.5f; }
    for (i = 0; i < p; ++i) { out[i] = a[(valid_count > max_valid_count ? 2 * p : p) + i]; }
    if (valid_count > max_valid_count) { return; }
    for (i = 0; i < p * p; ++i) { work[i] = regression[i]; }
    for (j = 0; j < p; ++j) {
        if (a[j] > (real)0.5f) { continue; }
        real innovation = a[2 * p + j] - a[p + j];
        if (period[j] > 0) { innovation -= period[j] * floor(innovation / period[j] + (real)0.5f); }
        innovation -= out[j] - a[p + j];
        out[j] = a[2 * p + j];
        for (i = 0; i < p; ++i) {
            if (i <= j && a[i] <= (real)0.5f) { continue; }
            const real gain = work[i * p + j] / work[j * p + j];
            out[i] += gain * innovation;
            for (k = j + 1; k < p; ++k) { work[i * p + k] -= gain * work[j * p + k]; }
        }
    }
}
