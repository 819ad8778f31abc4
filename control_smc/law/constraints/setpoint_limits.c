#include "../element.h"

/* Clip the references in [r; r'; ...], and set the derivatives of each clipped one to zero. */
static void apply_setpoint_saturation(const real a[LENGTH(n)], real out[LENGTH(n)], int n, int tracked_count,
    const real lower[LENGTH(tracked_count)], const real upper[LENGTH(tracked_count)])
{
    MAX_OPERATIONS(4 * n);
    int i, j;
    for (i = 0; i < tracked_count && i < n; ++i) {
        const int is_clipped = a[i] < lower[i] || a[i] > upper[i];
        out[i] = a[i] < lower[i] ? lower[i] : a[i] > upper[i] ? upper[i] : a[i];
        for (j = i + tracked_count; j < n; j += tracked_count) {
            out[j] = is_clipped ? 0 : a[j];
        }
    }
}
