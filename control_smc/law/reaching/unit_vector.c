#include "../element.h"

/* Normalise a to unit length. The zero vector maps to itself. */
static void apply_direction(const real a[LENGTH(n)], real out[LENGTH(n)], int n)
{
    MAX_OPERATIONS(4 * n + 1);
    int i;
    real norm = 0;
    for (i = 0; i < n; ++i) { norm += a[i] * a[i]; }
    norm = sqrt(norm);
    for (i = 0; i < n; ++i) { out[i] = norm > 0 ? a[i] / norm : 0; }
}
