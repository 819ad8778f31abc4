#include "../element.h"

/* Compute the sign of each entry, with sign(0) = 0. */
static void apply_sign(const real a[LENGTH(n)], real out[LENGTH(n)], int n)
{
    MAX_OPERATIONS(2 * n);
    int i;
    for (i = 0; i < n; ++i) { out[i] = (real)((a[i] > 0) - (a[i] < 0)); }
}
