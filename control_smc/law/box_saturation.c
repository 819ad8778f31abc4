#include "element.h"

/* Saturate each entry: clip(a, lower, upper). */
static void apply_box(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real lower[LENGTH(n)], const real upper[LENGTH(n)])
{
    MAX_OPERATIONS(2 * n);
    int i;
    for (i = 0; i < n; ++i) {
        out[i] = a[i];
        if (out[i] > upper[i]) { out[i] = upper[i]; }
        if (out[i] < lower[i]) { out[i] = lower[i]; }
    }
}

/* Apply a dead zone to each entry: a - clip(a, lower, upper). */
static void apply_dead_zone(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real lower[LENGTH(n)], const real upper[LENGTH(n)])
{
    MAX_OPERATIONS(4 * n);
    int i;
    for (i = 0; i < n; ++i) {
        out[i] = 0;
        if (a[i] > upper[i]) { out[i] = a[i] - upper[i]; }
        if (a[i] < lower[i]) { out[i] = a[i] - lower[i]; }
    }
}
