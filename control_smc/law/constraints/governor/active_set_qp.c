#include "ratio_test.h"

/*
 * Orthogonalise normal[active] against the earlier rows by modified Gram-Schmidt. Column `active` of R takes
 * the coefficients, and its diagonal entry the squared norm of the result.
 */
static INLINED void orthogonalize_normal(const real *normal, real *basis, real *R, int active, int width)
{
    real *vector = basis + active * width, norm_squared;
    int i, k, pass;
    UNROLLED for (i = 0; i < width; ++i) { vector[i] = normal[active * width + i]; }
    norm_squared = compute_dot(vector, vector, width);
    for (pass = 0; pass < 2 && active > 0; ++pass) {
        const real previous = norm_squared;
        for (k = 0; k < active; ++k) {
            const real coefficient = compute_dot(basis + k * width, vector, width) / R[k * (width + 2)];
            subtract_multiple(vector, coefficient, basis + k * width, width);
            R[k * (width + 1) + active] = pass ? R[k * (width + 1) + active] + coefficient : coefficient;
        }
        norm_squared = compute_dot(vector, vector, width);
        if (1000 * norm_squared > previous) { break; } /* Only cancellation requires a second pass. */
    }
    R[active * (width + 2)] = norm_squared;
}

/*
 * Move step onto the constraint normal[active] * step <= bound[active], while the active constraints stay on
 * their bounds, and drop each one whose multiplier reaches zero. Return the new number of active constraints,
 * or -1 if the constraints are infeasible.
 */
static INLINED int activate_constraint(real *step, real *normal, real *bound, real *identity, real *work,
    int active, int width, int identity_size, real dependence_tolerance)
{
    real *basis = work, *R = basis + (width + 1) * width, *multiplier = R + (width + 1) * (width + 1);
    real *dual = multiplier + width + 1;
    int h, i, k, factored = active;
    multiplier[active] = 0;
    for (;;) {
        const real *added = normal + active * width;
        real t = 0;
        int drop = -1, independent;
        for (h = factored; h <= active; ++h) { orthogonalize_normal(normal, basis, R, h, width); }
        independent = active < width && R[active * (width + 2)]
            > dependence_tolerance * dependence_tolerance * compute_dot(added, added, width);
        if (independent) { t = (compute_dot(added, step, width) - bound[active]) / R[active * (width + 2)]; }
        for (h = active - 1; h >= 0; --h) {
            real rate = R[h * (width + 1) + active];
            for (k = h + 1; k < active; ++k) { rate -= R[h * (width + 1) + k] * dual[k]; }
            dual[h] = rate;
            if (rate > 0 && ((!independent && drop < 0) || multiplier[h] < t * rate)) {
                t = multiplier[h] / rate;
                drop = h;
            }
        }
        if (!independent && drop < 0) { return -1; }
        if (independent) { subtract_multiple(step, t, basis + active * width, width); }
        for (h = 0; h < active; ++h) { multiplier[h] -= t * dual[h]; }
        multiplier[active] += t;
        if (drop < 0) { return active + 1; }
        for (h = drop; h < active; ++h) {
            UNROLLED for (i = 0; i < width; ++i) { normal[h * width + i] = normal[(h + 1) * width + i]; }
            UNROLLED for (i = 0; i < identity_size; ++i) {
                identity[h * identity_size + i] = identity[(h + 1) * identity_size + i];
            }
            bound[h] = bound[h + 1];
            multiplier[h] = multiplier[h + 1];
        }
        factored = drop;
        --active;
    }
}

/*
 * Map [z; desired; memory] to [step; memory], where step is admissible and approaches the projection of
 * desired + offset (Goldfarb and Idnani, 1983). Each slot of the memory identifies a constraint by its index,
 * counted from 1 and negative for a lower bound, followed by the unit normal of a norm constraint's cut.
 */
static INLINED void apply_active_set_projection(
    const real a[LENGTH(column_count + width + slot_count * (1 + dimension))],
    real out[LENGTH(width + slot_count * (1 + dimension))],
    real work[LENGTH(2 * norm_count * (dimension + 1) + 4 * scalar_count
        + (width + 1) * (3 * width + 5 + dimension))],
    const real table[LENGTH((norm_count * dimension + scalar_count) * column_count)],
    const real effect[LENGTH((norm_count * dimension + scalar_count) * width)],
    const real center[LENGTH(norm_count * dimension)], const real radius[LENGTH(norm_count)],
    const real lower[LENGTH(scalar_count)], const real upper[LENGTH(scalar_count)],
    const real recovery_fraction[LENGTH(norm_count + scalar_count)], const real offset[LENGTH(width)],
    const real peak_effect[LENGTH(width)], int norm_count, int dimension, int scalar_count, int column_count,
    int width, int slot_count, int max_scans, real absolute_tolerance, real relative_tolerance,
    real norm_tolerance, real dependence_tolerance, real max_violation)
{
    MAX_OPERATIONS((norm_count * dimension + scalar_count) * (2 * column_count + 30)
        + 2 * (slot_count + max_scans + 1)
            * ((width + 1) * (width + 1) * (4 * width + 30) + 2 * dimension * (width + 4))
        + 2 * (max_scans + 1) * (norm_count * dimension + scalar_count) * (2 * width + 8));
    const int norm_rows = norm_count * dimension, identity_size = 1 + dimension;
    const real *memory = a + column_count + width, *scalar_effect = effect + norm_rows * width;
    /* value and change have an entry per row, and the bounds of this sample one per constraint. */
    real *value = work, *change = value + norm_rows + scalar_count;
    real *reach = change + norm_rows + scalar_count, *threshold = reach + norm_count;
    real *below = threshold + norm_count, *above = below + scalar_count;
    real *normal = above + scalar_count, *bound = normal + (width + 1) * width, *identity = bound + width + 1;
    real *factors = identity + (width + 1) * identity_size, *step = out, tolerance = 0, fraction = 1;
    int i, j, k, active = 0, kept = 0, attempt;

    for (j = 0; j < norm_rows + scalar_count; ++j) {
        value[j] = compute_dot(table + j * column_count, a, column_count);
        change[j] = 0;
    }
    for (attempt = 0; attempt < 2 && kept == 0; ++attempt) { /* The second attempt requires no recovery. */
        int slot = 0, scan_count = 0;
        for (j = 0; j < norm_count; ++j) {
            real *vector = value + j * dimension, norm;
            if (!attempt) { subtract_multiple(vector, 1, center + j * dimension, dimension); }
            norm = compute_dot(vector, vector, dimension);
            reach[j] = radius[j];
            if (norm > radius[j] * radius[j]) {
                norm = sqrt(norm);
                reach[j] = attempt ? norm : norm - recovery_fraction[j] * (norm - radius[j]);
            }
            threshold[j] = reach[j] * reach[j] + norm_tolerance;
        }
        for (j = 0; j < scalar_count; ++j) {
            below[j] = lower[j] - value[norm_rows + j];
            above[j] = upper[j] - value[norm_rows + j];
            if (below[j] > 0) { below[j] *= attempt ? 0 : recovery_fraction[norm_count + j]; }
            if (above[j] < 0) { above[j] *= attempt ? 0 : recovery_fraction[norm_count + j]; }
        }
        UNROLLED for (i = 0; i < width; ++i) { step[i] = a[column_count + i] + offset[i]; }

        for (active = 0;;) {
            real *candidate = identity + active * identity_size, *added = normal + active * width;
            const real *direction = candidate + 1;
            int index;
            if (slot < slot_count) { /* The constraints of the previous sample need no scan. */
                const real *stored = memory + slot++ * identity_size, position = fabs(*stored) - (real)0.5f;
                if (!(position > 0 && position < (real)(norm_count + scalar_count))) { continue; }
                UNROLLED for (i = 0; i < identity_size; ++i) { candidate[i] = stored[i]; }
                index = (int)position;
            } else {
                real worst;
                int side = 1;
                for (k = 0; k < active; ++k) { /* One step of iterative refinement. */
                    const real error = compute_dot(normal + k * width, step, width) - bound[k];
                    subtract_multiple(step, error / factors[(width + 1) * width + k * (width + 2)],
                        factors + k * width, width);
                }
                tolerance = 0;
                UNROLLED for (i = 0; i < width; ++i) { tolerance += peak_effect[i] * fabs(step[i]); }
                worst = tolerance = absolute_tolerance + relative_tolerance * tolerance;
                index = -1;
                for (j = 0; j < norm_count; ++j) {
                    real violation = -threshold[j];
                    UNROLLED for (i = 0; i < dimension; ++i) {
                        const real moved = compute_dot(effect + (j * dimension + i) * width, step, width);
                        const real entry = value[j * dimension + i] + moved;
                        change[j * dimension + i] = moved;
                        violation += entry * entry;
                    }
                    if (violation > worst) {
                        worst = violation;
                        index = j;
                    }
                }
                for (j = 0; j < scalar_count; ++j) {
                    const real moved = compute_dot(scalar_effect + j * width, step, width);
                    const real violation = moved > above[j] ? moved - above[j] : below[j] - moved;
                    change[norm_rows + j] = moved;
                    if (violation > worst) {
                        worst = violation;
                        index = norm_count + j;
                        side = moved > above[j] ? 1 : -1;
                    }
                }
                if (index < 0) {
                    kept = active + 1;
                    UNROLLED for (i = 0; i < identity_size; ++i) { candidate[i] = 0; }
                    break;
                }
                *candidate = (real)(side * (index + 1));
                UNROLLED for (i = 0; i < dimension; ++i) {
                    k = index * dimension + i;
                    candidate[1 + i] = index < norm_count ? value[k] + change[k] : 0;
                }
                if (index < norm_count) {
                    const real norm = sqrt(compute_dot(direction, direction, dimension));
                    UNROLLED for (i = 0; i < dimension; ++i) { candidate[1 + i] /= norm; }
                }
                if (++scan_count >= max_scans) { /* The next sample activates this constraint. */
                    kept = active + 1;
                    break;
                }
            }

            if (index < norm_count) {
                bound[active] = reach[index] - compute_dot(direction, value + index * dimension, dimension);
                UNROLLED for (i = 0; i < width; ++i) { added[i] = 0; }
                UNROLLED for (k = 0; k < dimension; ++k) {
                    subtract_multiple(added, -direction[k], effect + (index * dimension + k) * width, width);
                }
            } else {
                const real side = *candidate > 0 ? 1 : -1;
                j = index - norm_count;
                bound[active] = side > 0 ? above[j] : -below[j];
                UNROLLED for (i = 0; i < width; ++i) { added[i] = side * scalar_effect[j * width + i]; }
            }
            if (compute_dot(added, step, width) > bound[active] + absolute_tolerance) {
                active = activate_constraint(step, normal, bound, identity, factors, active, width,
                    identity_size, dependence_tolerance);
                if (active < 0) { break; }
            }
        }
    }

    /* The ratio test makes the step admissible, whether or not it is optimal. */
    if (kept == 0) { fraction = 0; }
    for (j = 0; j < norm_count; ++j) {
        const real *vector = value + j * dimension, *moved = change + j * dimension;
        const real limit = radius[j] + max_violation;
        real end = 0;
        UNROLLED for (i = 0; i < dimension; ++i) {
            end += (vector[i] + fraction * moved[i]) * (vector[i] + fraction * moved[i]);
        }
        if (end > limit * limit) {
            const real start = compute_dot(vector, vector, dimension);
            const real slack = absolute_tolerance + (start < limit * limit ? limit * limit - start : 0);
            if (end > start + slack + 2 * tolerance * fraction) {
                const real slope = compute_dot(vector, moved, dimension) - tolerance;
                const real curvature = compute_dot(moved, moved, dimension);
                const real root = sqrt(slope * slope + curvature * slack);
                fraction = slope > 0 ? slack / (root + slope) : (root - slope) / curvature;
            }
        }
    }
    for (j = 0; j < scalar_count; ++j) {
        const real moved = change[norm_rows + j], required = fabs(moved) - 2 * tolerance;
        const real start = value[norm_rows + j];
        real slack = max_violation + (moved > 0 ? upper[j] - start : start - lower[j]);
        slack = absolute_tolerance + (slack > 0 ? slack : 0);
        if (slack < fraction * required) { fraction = slack / required; }
    }
    UNROLLED for (i = 0; i < width; ++i) { step[i] *= fraction; }
    for (i = 0; i < slot_count * identity_size; ++i) {
        out[width + i] = i < kept * identity_size ? identity[i] : 0;
    }
}
