#include "../element.h"

/* Map [u; holding_input; residual; y] to u, removing holding_input if an equilibrium at y is implausible. */
static void apply_equilibrium_gate(const real a[LENGTH(2 * input_count)], real out[LENGTH(input_count)], int n,
    const real lower[LENGTH(input_count)], const real upper[LENGTH(input_count)], int input_count,
    real tolerance)
{
    MAX_OPERATIONS(3 * n + 6 * input_count + 6);
    int i;
    const int output_count = n / 2 - input_count;
    real residual = 0, magnitude = 0, mismatch, rejection;
    for (i = 2 * input_count; i < 2 * input_count + output_count; ++i) {
        if (fabs(a[i]) > residual) { residual = fabs(a[i]); }
        if (fabs(a[i + output_count]) > magnitude) { magnitude = fabs(a[i + output_count]); }
    }
    mismatch = magnitude > 0 ? residual / magnitude : 0;
    for (i = 0; i < input_count; ++i) {
        const real violation = a[i] > upper[i] ? a[i] - upper[i] : a[i] < lower[i] ? lower[i] - a[i] : 0;
        if (violation / (upper[i] - lower[i]) > mismatch) { mismatch = violation / (upper[i] - lower[i]); }
    }
    rejection = mismatch / tolerance - 1;
    rejection = rejection < 0 ? 0 : rejection < 1 ? rejection : 1;
    for (i = 0; i < input_count; ++i) { out[i] = a[i] - rejection * a[input_count + i]; }
}
