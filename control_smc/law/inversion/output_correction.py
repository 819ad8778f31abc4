"""Return a limited output to its bound when a disturbance or a model error takes it across.

The prediction only prevents the plan from causing a violation. This correction reads the measurement at every
sample. It is an override controller: a one-sided PI or PID law on the violation, which adds to the planned
highest derivatives. The plan absorbs the correction, so the linear law does not oppose it.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from ...tracing.differentiation import (
    compute_directional_derivative,
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ...tracing.graph import Value, Values, clip, less, make_vector, maximum, minimum, select
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .constraint_prediction import (
    TIME_CONSTANTS_PER_SETTLING_TIME,
    compute_range_widths,
    estimate_step_sizes,
)
from .law_builder import LawBuilder
from .model import InversionDesign
from .observer import StateEstimate

# The bandwidth is bounded per settling time, by relative degree, and per sample period plus actuator lag. An
# output of a higher relative degree responds no sooner than the linear law does, and is not corrected.
MAX_BANDWIDTHS = (80, 80, 12)
MAX_BANDWIDTH_PER_LAG = 0.4
# Fractions of the output's range. The first lets the plan move along a limit without a correction.
VIOLATION_TOLERANCE = 0.002
MAX_CORRECTED_VIOLATION = 0.1
MAX_GROWTH_RATE = 0.3  # Per settling time, of the remaining dynamics while the output is held on its bound.
MIN_RELATIVE_AUTHORITY = 0.01  # This regularises the correction where the inputs barely affect the output.


class _LimitedOutput(NamedTuple):
    output_index: int
    chain: Values  # The output and its derivatives below the relative degree.
    gradient: Values  # The gradient of the next derivative with respect to W.


def emit_output_correction(
    builder: LawBuilder,
    code: ProgramBuilder,
    design: InversionDesign,
    estimate: StateEstimate,
    *,
    X: Values,
    W: Values,
    is_saturated: Value,
) -> tuple[Values, dict[str, Value]]:
    """Return the correction of the highest derivatives, and the next states."""
    form = design.form
    if design.for_analysis or not design.constraints.output_limits:
        return np.zeros(len(form.track), object), {}
    time_constant = design.settling_time / TIME_CONSTANTS_PER_SETTLING_TIME
    top_scale = time_constant ** np.array(form.degrees) / estimate_step_sizes(design)
    weights = 1 / ((top_scale[:, None] * form.gain0) ** 2).sum(axis=0)
    outputs = _find_correctable_outputs(design, weights)

    def evaluate_current(values: Value, X: Values = X) -> Values:
        return form.evaluate_at(values, X, W, estimate.theta, estimate.bias)

    (correction,) = code.store_values(np.zeros(len(form.track)))
    integrals, was_inside = code.store_values(
        builder.add_state("output_correction_integrals", len(outputs), 2),
        builder.add_state("output_was_inside", len(outputs)),
    )
    for (index, chain, gradient), output_integrals, is_active in zip(
        outputs, integrals, was_inside, strict=True
    ):
        degree, bounds = len(chain), design.constraints.output_limits[index]
        # The observer predicts across the delay, unless the output follows the input at once.
        lag = design.dt * (1 + design.delay * (0.5 if degree else 1)) + design.lead_time
        bandwidth = min(MAX_BANDWIDTHS[degree] / design.settling_time, MAX_BANDWIDTH_PER_LAG / lag)
        # All degree + 1 poles are at -bandwidth. The first gain is the integrator's.
        gains = [comb(degree + 1, k) * bandwidth ** (degree + 1 - k) for k in range(degree + 1)]
        rows = evaluate_current(chain)
        y = estimate.y[index]
        if degree:
            y = y + rows[0] - evaluate_current(chain[:1], make_vector(estimate.x, X[len(estimate.x) :]))[0]
        width = float(compute_range_widths(np.array(bounds[0]), np.array(bounds[1]), form.plant.y0[index]))

        # An output that starts beyond its bound is left to the plan until it has returned.
        code.assign_values((is_active, select(less(y, bounds[0]) + less(bounds[1], y), is_active, 1)))
        demand: Value = 0.0
        for side, sign in enumerate((-1, 1)):
            if not np.isfinite(bounds[side]):
                continue
            violation = sign * (y - bounds[side]) - VIOLATION_TOLERANCE * width
            violation = is_active * minimum(violation, MAX_CORRECTED_VIOLATION * width)
            increment = select(is_saturated * less(0, violation), 0, design.dt * gains[0] * violation)
            code.assign_values((output_integrals[side], maximum(output_integrals[side] + increment, 0.0)))
            errors = make_vector(violation, sign * rows[1:])[:degree]
            demand = demand - sign * maximum(output_integrals[side] + np.dot(gains[1:], errors), 0.0)

        (demand,) = code.store_values(is_active * demand)
        with code.emit_if(demand):
            # This is the smallest weighted change of W that changes the output's derivative by `demand`.
            nominal_authority = weights @ form.evaluate_nominal(gradient) ** 2
            local_gradient = evaluate_current(gradient)
            authority = maximum(weights @ local_gradient**2, MIN_RELATIVE_AUTHORITY * nominal_authority)
            max_demand = (
                2 * np.sqrt(nominal_authority) if np.isfinite(design.upper - design.lower).all() else np.inf
            )
            W_change = weights * local_gradient * (clip(demand, -max_demand, max_demand) / authority)
            code.assign_values((correction, correction + evaluate_current(form.gain) @ W_change))
    return correction, {"output_correction_integrals": integrals, "output_was_inside": was_inside}


def _find_correctable_outputs(design: InversionDesign, weights: Array) -> list[_LimitedOutput]:
    form, outputs = design.form, []
    for index in design.constraints.output_limits:
        chain = list(substitute_nodes(form.plant.h[[index]], form.plant.u, form.effective_u))
        while len(chain) < len(MAX_BANDWIDTHS) and not find_dependencies(chain[-1:], form.W).any():
            chain += list(compute_directional_derivative(chain[-1], form.X, form.F))
        gradient = compute_symbolic_jacobian(chain[-1], form.W)[0]
        direction = weights * form.evaluate_nominal(gradient)
        if direction.any() and _is_stable_on_bound(design, chain[-1], direction):
            outputs.append(_LimitedOutput(index, make_vector(chain[:-1]), gradient))
    return outputs


def _is_stable_on_bound(design: InversionDesign, derivative: Value, direction: Array) -> bool:
    """Return whether the linearisation stays bounded while W moves along `direction` to hold `derivative`.

    It does not if the output has an unstable zero, as a magnet's current has: holding that drops the load.
    """
    form, n = design.form, len(design.form.X)
    jacobian = form.evaluate_nominal(
        compute_symbolic_jacobian(make_vector(form.F, form.top, derivative), make_vector(form.X, form.W))
    )
    A, B, c, d = jacobian[:n, :n], jacobian[:n, n:], jacobian[-1, :n], jacobian[-1, n:]
    inverse_gain = -np.linalg.solve(form.gain0, jacobian[n:-1, :n])
    holding_gain = inverse_gain - np.outer(direction, c + d @ inverse_gain) / (d @ direction)
    return bool(np.linalg.eigvals(A + B @ holding_gain).real.max() * design.settling_time < MAX_GROWTH_RATE)
