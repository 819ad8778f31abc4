/* An operation that integrates x' = element([t; x; v]) over one interval, as numerics/ode.py does. It uses
 * the Runge-Kutta pair of orders 5 and 4 of Dormand and Prince (1980), with an error scale for each state.
 *
 *     argument = [x; peaks; min_scales; step_hint; excess_steps; start; duration; the coefficients of v]
 *     result   = [x; peaks; min_scales; step_hint; excess_steps]
 *
 * v is a polynomial in (t - start) / duration, with its constant terms first. The entries after x are the
 * solver's state between intervals, initially zero. x is NaN if the tolerance requires too many steps.
 */
#include "engine.h"

#define RELATIVE_TOLERANCE 1e-8
#define MIN_ERROR_SCALE 1e-290
#define STEP_BUDGET 1500 /* With more steps per interval, an implicit solver is faster. */
#define MAX_EXCESS_STEPS 10000 /* A start or a discontinuity may exceed the budget by this many steps. */
#define STAGE_COUNT 7

static const double nodes[STAGE_COUNT] = {0, 1.0 / 5, 3.0 / 10, 4.0 / 5, 8.0 / 9, 1, 1};
static const double weights[STAGE_COUNT][STAGE_COUNT - 1] = {
    {0},
    {1.0 / 5},
    {3.0 / 40, 9.0 / 40},
    {44.0 / 45, -56.0 / 15, 32.0 / 9},
    {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
    {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
    {35.0 / 384, 0, 500.0 / 1113, 125.0 / 192, -2187.0 / 6784, 11.0 / 84},
};
static const double error_weights[STAGE_COUNT] = {
    -71.0 / 57600, 0, 71.0 / 16695, -71.0 / 1920, 17253.0 / 339200, -22.0 / 525, 1.0 / 40,
};

typedef struct {
    const Operation *operation;
    Py_ssize_t n;
    double start, duration;
    const double *coefficients;
    double *x, *peaks, *min_scales;
    double *point; /* The element's argument [t; x; v]. */
    double *rates; /* n rates per Runge-Kutta stage. */
    double *work;  /* The element's scratch. */
} Solver;

Py_ssize_t get_solver_work_size(const Operation *operation)
{
    return 1 + operation->state_count + operation->input_count + STAGE_COUNT * operation->state_count;
}

/* Evaluate the rates at the state in solver->point and the time start + elapsed. */
static void evaluate_rates(const Solver *solver, double elapsed, double *rates)
{
    const Operation *operation = solver->operation;
    const Py_ssize_t input_count = operation->input_count;
    const double fraction = elapsed / solver->duration;
    Py_ssize_t i, term;
    solver->point[0] = solver->start + elapsed;
    for (i = 0; i < input_count; ++i) {
        double v = 0;
        for (term = operation->term_count - 1; term >= 0; --term) {
            v = v * fraction + solver->coefficients[term * input_count + i];
        }
        solver->point[1 + solver->n + i] = v;
    }
    operation->element->apply(solver->point, rates, solver->work, (int)(1 + solver->n + input_count),
        operation->fields);
}

/* Return a step's error relative to the tolerance. It reads the first stage's rates, and leaves x+ in point. */
static double try_step(const Solver *solver, double elapsed, double step)
{
    const Py_ssize_t n = solver->n;
    double *next_state = solver->point + 1, max_error = 0;
    Py_ssize_t i;
    int stage, j;
    for (stage = 1; stage < STAGE_COUNT; ++stage) {
        for (i = 0; i < n; ++i) {
            double mean_rate = 0;
            for (j = 0; j < stage; ++j) { mean_rate += weights[stage][j] * solver->rates[j * n + i]; }
            next_state[i] = solver->x[i] + step * mean_rate;
        }
        evaluate_rates(solver, elapsed + nodes[stage] * step, solver->rates + stage * n);
    }
    for (i = 0; i < n; ++i) {
        const double magnitude = fabs(next_state[i]);
        double error = 0;
        for (j = 0; j < STAGE_COUNT; ++j) { error += error_weights[j] * solver->rates[j * n + i]; }
        error = fabs(step * error) / (RELATIVE_TOLERANCE * (magnitude + 1e-2 * fmax(solver->peaks[i],
            magnitude) + solver->min_scales[i] + MIN_ERROR_SCALE));
        if (!(error < HUGE_VAL && magnitude < HUGE_VAL)) { return HUGE_VAL; }
        max_error = fmax(max_error, error);
    }
    return max_error;
}

static double get_finite_magnitude(double value)
{
    return fabs(value) < HUGE_VAL ? fabs(value) : 0;
}

/* Set min_scales from how far each state would move if the others changed by their own magnitudes.
 *
 * A state that has not moved yet, or moves only by round-off of larger terms, has no scale of its own.
 * This reads the first stage's rates, and uses the other stages' storage as scratch.
 */
static void estimate_min_scales(const Solver *solver, double elapsed)
{
    const Py_ssize_t n = solver->n;
    const double *base_rates = solver->rates, remaining = solver->duration - elapsed;
    double *perturbed_rates = solver->rates + n, *forcing = perturbed_rates + n, *damping = forcing + n,
        *probed = damping + n;
    Py_ssize_t i, j;
    int has_probed = 1;
    memcpy(solver->point + 1, solver->x, (size_t)n * sizeof(double));
    evaluate_rates(solver, solver->duration, perturbed_rates);
    for (i = 0; i < n; ++i) {
        forcing[i] = get_finite_magnitude(base_rates[i]) + get_finite_magnitude(perturbed_rates[i]);
        damping[i] = probed[i] = 0;
    }
    while (has_probed) { /* A state without a scale inherits one from the states that drive it. */
        has_probed = 0;
        for (j = 0; j < n; ++j) {
            const double own_scale = fmax(solver->peaks[j], fabs(solver->x[j])),
                magnitude = own_scale > 0 ? own_scale : remaining * forcing[j];
            if (probed[j] != 0 || !(magnitude > 0)) { continue; }
            probed[j] = has_probed = 1;
            solver->point[1 + j] = solver->x[j] + 1e-3 * magnitude;
            evaluate_rates(solver, elapsed, perturbed_rates);
            solver->point[1 + j] = solver->x[j];
            for (i = 0; i < n; ++i) {
                const double change = 1e3 * get_finite_magnitude(perturbed_rates[i] - base_rates[i]);
                if (i == j) { damping[i] = change / magnitude; } else { forcing[i] += change; }
            }
        }
    }
    for (i = 0; i < n; ++i) {
        solver->min_scales[i] = get_finite_magnitude(1e-6 * forcing[i] * remaining
        / (1 + damping[i] * remaining));
    }
}

/* Return whether the end of the interval was reached. A step_hint of 0 means the whole interval. */
static int advance_to_end(const Solver *solver, double *step_hint, double *excess_steps)
{
    const Py_ssize_t n = solver->n;
    double elapsed = 0;
    int rejection_count = 0;
    Py_ssize_t i;
    *excess_steps = fmax(*excess_steps, 0) - STEP_BUDGET;
    memcpy(solver->point + 1, solver->x, (size_t)n * sizeof(double));
    evaluate_rates(solver, 0, solver->rates);
    while (++*excess_steps < MAX_EXCESS_STEPS) {
        const double remaining = solver->duration - elapsed;
        const int is_last_step = !(*step_hint > 0 && *step_hint < remaining);
        const double step = is_last_step ? remaining : remaining / ceil(remaining / *step_hint);
        const double error = try_step(solver, elapsed, step);
        if (!(error <= 1)) {
            if (++rejection_count % 4 == 2) { estimate_min_scales(solver, elapsed); }
            *step_hint = step * fmax(0.1, 0.9 * pow(error, -0.2));
            continue;
        }
        for (i = 0; i < n; ++i) {
            solver->x[i] = solver->point[1 + i];
            solver->peaks[i] = fmax(solver->peaks[i], fabs(solver->x[i]));
            solver->rates[i] = solver->rates[(STAGE_COUNT - 1) * n + i];
        }
        if (*step_hint > 0 && *step_hint < solver->duration) {
            *step_hint = fmax(*step_hint, step * fmin(10, 0.9 * pow(error + 1e-10, -0.2)));
        }
        if (is_last_step) { return 1; }
        elapsed += step;
    }
    return 0;
}

void integrate_interval(const Operation *operation, const double *argument, double *out, double *work)
{
    const Py_ssize_t n = operation->state_count;
    Solver solver;
    Py_ssize_t i;
    int is_finite = 1;
    memcpy(out, argument, (size_t)(3 * n + 2) * sizeof(double));
    solver.operation = operation;
    solver.n = n;
    solver.start = argument[3 * n + 2];
    solver.duration = argument[3 * n + 3];
    solver.coefficients = argument + 3 * n + 4;
    solver.x = out;
    solver.peaks = out + n;
    solver.min_scales = out + 2 * n;
    solver.point = work;
    solver.rates = work + 1 + n + operation->input_count;
    solver.work = work + get_solver_work_size(operation);
    for (i = 0; i < n; ++i) { is_finite &= fabs(out[i]) < HUGE_VAL; }
    if (!is_finite || !advance_to_end(&solver, out + 3 * n, out + 3 * n + 1)) {
        for (i = 0; i < n; ++i) { out[i] = NAN; }
    }
}
