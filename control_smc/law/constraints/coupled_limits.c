#include "../element.h"

/* Sequential saturation: for each i in order, clip a[i] - coupling[i] * clipped. */
static void apply_coupled_box(const real a[LENGTH(n)], real out[LENGTH(n)], real work[LENGTH(n)],
    int n, const real lower[LENGTH(n)], const real upper[LENGTH(n)],
    const real coupling[LENGTH(n * n)], const real order[LENGTH(n)])
{
    MAX_OPERATIONS(2 * n * n + 5 * n);
    int i;
    real *clipped = work;
    int position, j;
    for (i = 0; i < n; ++i) { clipped[i] = 0; }
    for (position = 0; position < n; ++position) {
        real demand;
        i = order[position] > 0 && order[position] < n ? (int)order[position] : 0;
        demand = a[i];
        for (j = 0; j < n; ++j) { demand -= coupling[i * n + j] * clipped[j]; }
        out[i] = demand;
        if (out[i] > upper[i]) { out[i] = upper[i]; }
        if (out[i] < lower[i]) { out[i] = lower[i]; }
        clipped[i] = demand - out[i];
    }
}
