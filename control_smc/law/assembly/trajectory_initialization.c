#include "../element.h"

/* Scale the derivatives of r by the fraction of their motion that the measured speeds, y and u confirm. */
static void apply_motion_estimate(const real a[LENGTH(derivative_count + 2 * speed_count + 2 * signal_count)],
    real out[LENGTH(derivative_count)], const real time_scales[LENGTH(derivative_count)],
    int derivative_count, int speed_count, int signal_count, real fit_weight, real roundoff,
    real fit_tolerance, real max_fraction)
{
    MAX_OPERATIONS(6 * derivative_count + 4 * speed_count + 6 * signal_count + 14);
    int i;
    const real *speed = a + derivative_count, *signal = speed + 2 * speed_count;
    real magnitude = 0, residual = 0, expected = 0, correlation = 0, weight, fraction;
    for (i = 0; i < derivative_count; ++i) { magnitude += (time_scales[i] * a[i]) * (time_scales[i] * a[i]); }
    for (i = 0; i < signal_count; ++i) {
        residual += (signal[i] - signal[signal_count + i]) * (signal[i] - signal[signal_count + i]);
        expected += signal[signal_count + i] * signal[signal_count + i];
    }
    weight = fit_weight * magnitude;
    if (expected > 0) {
        const real fit = 2 - sqrt((residual + roundoff * magnitude) / expected) / fit_tolerance;
        correlation = fit > 1 ? weight : fit > 0 ? fit * weight : 0;
    }
    for (i = 0; i < speed_count; ++i) {
        correlation += speed[i] * speed[speed_count + i];
        weight += speed[speed_count + i] * speed[speed_count + i];
    }
    fraction = weight > 0 && correlation > 0 ? correlation / weight : 0;
    for (i = 0; i < derivative_count; ++i) { out[i] = (fraction < max_fraction ? fraction : max_fraction) * a[i]; }
}
