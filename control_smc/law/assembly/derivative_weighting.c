#include "../element.h"

/* Return the sum over the derivatives of one reference of gains[j] |derivative j|, or `deceleration_gain` |r''|
   if that is larger. */
static real sum_displacement(const real *derivatives, const real *gains, int order, int stride,
    real deceleration_gain)
{
    int j;
    real sum = 0;
    for (j = 0; j < order; ++j) { sum += gains[j] * fabs(derivatives[j * stride]); }
    const real minimum = order > 1 ? deceleration_gain * fabs(derivatives[stride]) : 0;
    return sum < minimum ? minimum : sum;
}

/* Map [distance; peaks; derivatives; initial derivatives] to [next distance; next peaks; withheld derivatives]. */
static void apply_derivative_weights(const real a[LENGTH(3 * channel_count + 2 * order * channel_count)],
    real out[LENGTH(3 * channel_count + 2 * order * channel_count)], const real gains[LENGTH(2 * order)],
    const real peak_decay[LENGTH(2)], int order, int channel_count, real dt, real deceleration_gain,
    real max_distance_ratio)
{
    MAX_OPERATIONS(channel_count * (56 + 14 * order));
    const int count = order * channel_count, first = 3 * channel_count;
    int i, j, term;
    for (i = 0; i < channel_count; ++i) {
        const real *derivatives = a + first + i;
        const real bound =
            max_distance_ratio * sum_displacement(derivatives, gains, order, channel_count, deceleration_gain);
        const real active_gain =
            order > 1 && derivatives[0] * derivatives[channel_count] < 0 ? deceleration_gain : 0;
        real distance = fabs(a[i])
            + max_distance_ratio * sum_displacement(derivatives + count, gains, order, channel_count, deceleration_gain);
        if (distance > bound) { distance = bound; }
        out[i] = distance;
        for (term = 0; term < 2; ++term) {
            const int index = (1 + term) * channel_count + i;
            real peak = sum_displacement(derivatives, gains + term * order, order, channel_count, active_gain);
            real withheld = 0;
            if (a[index] > peak) { peak = a[index]; }
            if (peak > distance && peak > 0) { withheld = 2 * distance < peak ? 1 : 2 - 2 * distance / peak; }
            if (term == 0 && a[i] * derivatives[0] < 0) { out[i] *= 1 - withheld; }
            out[index] = peak_decay[term] * peak;
            for (j = 0; j < count; j += channel_count) {
                out[first + term * count + i + j] = withheld * derivatives[j];
            }
        }
        out[i] += dt * fabs(derivatives[0]);
        if ((derivatives[0] == 0 ? a[i] : derivatives[0]) < 0) { out[i] = -out[i]; }
    }
}
