#include "../law/element.h"

/* Map [flags; first; second] to first where the flag is 1, and to second elsewhere. */
static void apply_selection(const real a[LENGTH(3 * count)], real out[LENGTH(count)], int count)
{
    MAX_OPERATIONS(count);
    int i;
    for (i = 0; i < count; ++i) { out[i] = a[i] > (real)0.5f ? a[count + i] : a[2 * count + i]; }
}
