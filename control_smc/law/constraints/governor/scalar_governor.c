#include "ratio_test.h"

/*
 * Transfer a scalar reference through the command lags, with one ratio test per transfer. The argument is
 * [z; remainder; phase], where z ends with g and the lags. The result is [g; lags; phase].
 */
static INLINED void apply_scalar_governor(const real a[LENGTH(leading_count + lag_count + 3)],
    real out[LENGTH(lag_count + 2)], real work[LENGTH(row_count + lag_count + 2)],
    const real table[LENGTH(row_count * (leading_count + lag_count + 1))],
    const real lower[LENGTH(row_count)], const real upper[LENGTH(row_count)],
    const real effects[LENGTH((lag_count + 1) * row_count)], const real recovery_slack[LENGTH(row_count)],
    int row_count, int leading_count, int lag_count, int transfers_per_sample, real absolute_tolerance)
{
    MAX_OPERATIONS(row_count * (2 * leading_count + 4 * lag_count + 8)
        + (transfers_per_sample + 1) * (15 * row_count + lag_count + 10) + 2 * lag_count + 10);
    const int column_count = leading_count + lag_count + 1;
    const real stored_phase = a[column_count + 1] + (real)0.5f;
    real *value = work, *state = work + row_count, pending = 0;
    int i, j, count, phase = stored_phase > 0 && stored_phase < (real)lag_count ? (int)stored_phase : 0;

    i = phase + transfers_per_sample;
    out[lag_count + 1] = (real)(i < lag_count ? i : i - lag_count);
    UNROLLED for (j = 0; j < row_count; ++j) {
        value[j] = compute_dot(table + j * column_count, a, column_count);
    }
    UNROLLED for (i = lag_count; i >= 0; --i) {
        pending += a[leading_count + 1 + i];
        state[i] = pending;
    }
    for (j = 0; j < row_count; ++j) { /* Test whether g can take the whole change. */
        real direct = value[j];
        UNROLLED for (i = 0; i <= lag_count; ++i) { direct += effects[i * row_count + j] * state[i]; }
        if (!(direct <= upper[j] && direct >= lower[j])) { break; }
    }
    if (j == row_count) {
        UNROLLED for (i = 1; i <= lag_count; ++i) { out[i] = 0; }
        out[0] = a[leading_count] + pending;
        return;
    }

    UNROLLED for (i = 0; i < lag_count + 2; ++i) { state[i] = a[leading_count + i]; }
    for (count = transfers_per_sample; count >= 0; --count) {
        const int transfer = count > 0 ? lag_count - phase : 0; /* The transfer into g is always last. */
        const real *effect = effects + transfer * row_count, source = state[transfer + 1];
        real step = 0;
        if (count > 0) { phase = phase + 1 < lag_count ? phase + 1 : 0; }
        for (i = transfer; i <= lag_count; ++i) { step += state[i + 1]; }
        if (!(source * step > 0)) { continue; }
        if (fabs(source) < fabs(step)) { step = source; }
        UNROLLED for (j = 0; j < row_count; ++j) {
            const real change = effect[j] * step, end = value[j] + change;
            if (end > upper[j] || end < lower[j]) {
                const real min_slack = transfer == lag_count ? recovery_slack[j] : 0;
                real slack = change > 0 ? upper[j] - value[j] : value[j] - lower[j];
                slack = absolute_tolerance + (slack > min_slack ? slack : min_slack);
                if (slack < fabs(change)) { step *= slack / fabs(change); }
            }
        }
        state[transfer] += step;
        state[transfer + 1] -= step;
        if (count > 0) { subtract_multiple(value, -step, effect, row_count); }
    }
    UNROLLED for (i = 0; i <= lag_count; ++i) { out[i] = state[i]; }
}
