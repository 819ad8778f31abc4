#include "../../element.h"

/* Sequential projection: for each row of table * a, add the smallest input that satisfies its bounds. */
static void apply_output_correction(const real a[LENGTH(n)], real out[LENGTH(input_count)], int n,
    const real table[LENGTH(row_count * n)], const real effect[LENGTH(row_count * input_count)],
    const real lower[LENGTH(row_count)], const real upper[LENGTH(row_count)], int row_count, int input_count)
{
    MAX_OPERATIONS(row_count * (2 * n + 7 * input_count + 3));
    int i;
    int j;
    for (i = 0; i < input_count; ++i) { out[i] = 0; }
    for (j = 0; j < row_count; ++j) {
        const real *gradient = effect + j * input_count;
        real value = 0, norm_squared = 0;
        for (i = 0; i < n; ++i) { value += table[j * n + i] * a[i]; }
        for (i = 0; i < input_count; ++i) {
            value += gradient[i] * out[i];
            norm_squared += gradient[i] * gradient[i];
        }
        value = value > upper[j] ? value - upper[j] : value < lower[j] ? value - lower[j] : 0;
        for (i = 0; i < input_count; ++i) { out[i] -= value / norm_squared * gradient[i]; }
    }
}
