#include "element.h"

/* Saturate the norm: centre + (a - centre) min(1, radius / norm(a - centre)), with a radius per channel. */
static void apply_ball(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
    const real radius[LENGTH(n)], const real centre[LENGTH(n)])
{
    MAX_OPERATIONS(9 * n + 1);
    int i;
    real norm = 0;
    for (i = 0; i < n; ++i) { norm += (a[i] - centre[i]) * (a[i] - centre[i]); }
    norm = sqrt(norm);
    for (i = 0; i < n; ++i) {
        out[i] = norm > radius[i] ? centre[i] + (a[i] - centre[i]) * (radius[i] / norm) : a[i];
    }
}
