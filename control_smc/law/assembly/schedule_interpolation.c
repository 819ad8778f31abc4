#include "../element.h"

/* Return the constant 1, which multiplies the offsets between operating points. */
static void apply_unit_constant(const real a[LENGTH(n)], real out[LENGTH(n)], int n)
{
    MAX_OPERATIONS(n);
    int i;
    for (i = 0; i < n; ++i) { out[i] = 1 + a[i]; }
}

/* Interpolate [value; one block per point] linearly at value, and pad the result with zeros. */
static void apply_interpolation(const real a[LENGTH(1 + (interior_count + 2) * width)],
    real out[LENGTH(n)], int n,
    const real points[LENGTH(interior_count + 2)], int interior_count, int width)
{
    MAX_OPERATIONS(interior_count + 4 * width + 5);
    int i;
    int j, lower = 0;
    real fraction;
    for (j = 1; j <= interior_count; ++j) {
        if (a[0] >= points[j]) { lower = j; }
    }
    fraction = (a[0] - points[lower]) / (points[lower + 1] - points[lower]);
    fraction = fraction < 0 ? 0 : fraction > 1 ? 1 : fraction;
    for (i = 0; i < n; ++i) { out[i] = 0; }
    for (i = 0; i < width; ++i) {
        out[i] = (1 - fraction) * a[1 + lower * width + i] + fraction * a[1 + (lower + 1) * width + i];
    }
}
