#include "../element.h"

/* Round each entry of a to the nearest multiple of its period. */
static void apply_nearest_multiple(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real period[LENGTH(n)])
{
    MAX_OPERATIONS(4 * n);
    int i;
    for (i = 0; i < n; ++i) { out[i] = period[i] * floor(a[i] / period[i] + (real)0.5f); }
}

/* Map [r - angle; change of r; accumulated error] to [offset to subtract from r; accumulated error]. */
static void apply_wrap_direction(const real a[LENGTH(3 * angle_count)], real out[LENGTH(2 * angle_count)],
    const real period[LENGTH(angle_count)], int angle_count, real max_change)
{
    MAX_OPERATIONS(21 * angle_count);
    int i;
    for (i = 0; i < angle_count; ++i) {
        const real increment =
            a[angle_count + i] - period[i] * floor(a[angle_count + i] / period[i] + (real)0.5f);
        const real accumulated =
            a[2 * angle_count + i] + (fabs(increment) < max_change * period[i] ? increment : 0);
        const real offset = period[i] * floor((a[i] - accumulated) / period[i] + (real)0.5f),
            error = a[i] - offset;
        out[i] = offset;
        out[angle_count + i] =
            accumulated * error <= 0 ? 0 : fabs(accumulated) < fabs(error) ? accumulated : error;
    }
}
