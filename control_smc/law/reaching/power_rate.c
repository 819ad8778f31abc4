#include "../element.h"

/* Apply the power rate saturation: clip(a, +/- gain |a|^power). */
static void apply_power(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real gain[LENGTH(n)], const real power[LENGTH(n)])
{
    MAX_OPERATIONS(7 * n);
    int i;
    for (i = 0; i < n; ++i) {
        const real bound = gain[i] * pow(fabs(a[i]), power[i]);
        out[i] = a[i];
        if (out[i] > bound) { out[i] = bound; }
        if (out[i] < -bound) { out[i] = -bound; }
    }
}
