#include "../element.h"

/* Compute T (z - v) / 2 from s. It equals s within threshold = k2 T^2. */
static void apply_twist(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real threshold[LENGTH(n)], const real offset[LENGTH(n)], const real gain[LENGTH(n)])
{
    MAX_OPERATIONS(9 * n);
    int i;
    for (i = 0; i < n; ++i) {
        out[i] = a[i];
        if (fabs(a[i]) > threshold[i]) {
            const real magnitude = offset[i] + gain[i] * sqrt(fabs(a[i]) - offset[i]);
            out[i] = a[i] > 0 ? magnitude : -magnitude;
        }
    }
}
