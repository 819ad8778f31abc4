#include "../element.h"

/* Scale a until it is within bounds that enclose 0, preserving its direction. */
static void apply_scaled_saturation(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real lower[LENGTH(n)], const real upper[LENGTH(n)])
{
    MAX_OPERATIONS(7 * n);
    int i;
    real bound_ratio = 1;
    for (i = 0; i < n; ++i) {
        if (a[i] > bound_ratio * upper[i]) { bound_ratio = a[i] / upper[i]; }
        if (a[i] < bound_ratio * lower[i]) { bound_ratio = a[i] / lower[i]; }
    }
    for (i = 0; i < n; ++i) { out[i] = a[i] / bound_ratio; }
}
