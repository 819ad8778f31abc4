"""Estimate the error that single precision causes in the closed loop's outputs.

Each row of the law has an error of about the unit round-off times its terms, and each measurement and input
is also rounded. Such an error may persist, so it is multiplied by the loop's peak gain to the outputs. The
magnitudes of the terms come from the responses to an initial state, a step and a disturbance on each channel.
"""

from typing import NamedTuple

import numpy as np

from ..blocks.deployment import Deployment
from ..law.element import Region
from ..law.law import Law
from ..law.loop import ClosedLoop, SampledPlant, close_loop, compute_spectral_radius
from ..law.recursion import Recursion
from ..law.signals import create_signals
from ..numerics.frequency import FrequencySweep
from ..plant.scaling.units import Units
from ..type_aliases import Array
from .coefficient_table import compute_increment_rows

FLOAT_ROUNDOFF, DOUBLE_FLOAT_ROUNDOFF = (
    2.0**-24,
    2.0**-35,
)  # Unit round-off of float and of double-float arithmetic.
ACCURACY = 1e-3  # The documented accuracy, as a fraction of the outputs' range.
# The accuracy required of float arithmetic. It is stricter because one output may have a smaller range.
PLAIN_ACCURACY = 1e-4
# The assumed range of an output, in its own units, if there are no limits.
DEFAULT_OUTPUT_RANGE = 10.0
# With limits, the fraction of them that a setpoint change is assumed to use.
ASSUMED_INPUT_FRACTION = 0.1
INTEGRATOR_TOLERANCE = 1e-7  # The distance from 1 within which a sampled pole is an integrator.


class RoundingErrors(NamedTuple):
    """Errors of the outputs, as fractions of their range."""

    float_error: float  # The error with float arithmetic.
    double_float_error: float  # The error with double-float arithmetic.
    resolution: float  # The error from quantising y, r and u at the operating point.
    jitter: float = 0.0  # The effect of that quantisation on u, as a fraction of the limits.


def compute_input_half_range(law: Law) -> Array:
    """Return half of each input's range, which is infinite without limits."""
    lower, upper = law.limit_element.get_output_bounds()
    return (upper - lower) / 2


def estimate_signal_ranges(deployment: Deployment) -> tuple[Array, Array]:
    """Return the assumed ranges of the measurements and of the inputs."""
    law, units, input_range = (
        deployment.law,
        deployment.units,
        ASSUMED_INPUT_FRACTION * compute_input_half_range(deployment.law),
    )
    if units is None:
        return np.full(law.measurement_count, DEFAULT_OUTPUT_RANGE), np.where(
            np.isinf(input_range), DEFAULT_OUTPUT_RANGE, input_range
        )
    size = (input_range / units.inputs).min()
    if np.isinf(size):
        size = DEFAULT_OUTPUT_RANGE / units.outputs.min()
    return size * units.outputs, size * units.inputs


def _compute_half_ulp(values: Array) -> Array:
    return np.spacing(abs(values).astype(np.float32)).astype(float) / 2


def has_unbounded_travel(deployment: Deployment) -> bool:
    """Return whether the law can follow a ramp indefinitely, so that y has no range to relate errors to."""
    law, plant, options = deployment.law, deployment.plant, deployment.law.constraint_options
    if plant is None or not options.reference_order:
        return False
    has_integrator = (abs(np.linalg.eigvals(plant.Phi) - 1) < INTEGRATOR_TOLERANCE).any()
    return bool(has_integrator and set(law.track) - {*options.wrap, *options.output_limits})


def estimate_rounding_errors(deployment: Deployment) -> RoundingErrors:
    """Return the maximum errors over the law's linear regions.

    Without a stable loop, the float error is infinite.
    """
    # Interpolation adds sums whose terms cancel between operating points.
    if deployment.local_controllers:
        return RoundingErrors(
            *np.max(
                [
                    estimate_rounding_errors(local_controller)
                    for local_controller in deployment.local_controllers
                ],
                axis=0,
            )
        )._replace(float_error=np.inf)
    law, plant, units = deployment.law.unconstrained, deployment.plant, deployment.units
    outputs, inputs = estimate_signal_ranges(deployment)
    region_errors = []
    if plant is not None and units is not None:
        loop = close_loop(plant, law, "input", "noise", "r")
        stable = [
            region
            for region in law.regions
            if compute_spectral_radius(loop.compute_state_matrix(region)) < 1 - 1e-12
        ]
        region_errors = [
            _estimate_loop_errors(plant, law, units, loop, region=region, outputs=outputs)
            for region in stable
        ]
    if region_errors:
        return RoundingErrors(*np.max(region_errors, axis=0).tolist())
    quantisation = np.r_[
        _compute_half_ulp(law.origin[: law.measurement_count]) / outputs,
        _compute_half_ulp(law.equilibrium_input) / inputs,
    ]
    return RoundingErrors(
        np.inf if len(law.update) else FLOAT_ROUNDOFF, FLOAT_ROUNDOFF, float(quantisation.max())
    )


def _estimate_loop_errors(
    plant: SampledPlant, law: Law, units: Units, loop: ClosedLoop, *, region: Region, outputs: Array
) -> RoundingErrors:
    y, p = loop.y, law.measurement_count
    peaks = _compute_signal_peaks(
        plant, law, units, loop, region, np.vstack([y, loop.convert_law_rows(np.eye(law.update.shape[1]))])
    )
    ranges, signals = units.scale_output_rows(peaks[:p]).max(axis=0), peaks[p:]
    moving = ranges > 1e-12
    signals = signals[:, moving] / ranges[moving]

    gains = _compute_error_gains(loop, region, np.vstack([y, loop.u]))
    on_y, on_u = units.scale_output_rows(gains[:p]), gains[p:]
    ports = np.vstack([signals[law.applied_slice], signals[law.external_slice]])
    queue = np.zeros((law.order - len(law.update), len(signals)))
    terms = (
        abs(np.vstack([compute_increment_rows(law), queue, *(stage.rows for stage in law.stages)])) @ signals
    )

    def propagate_errors(gain: Array, errors: Array) -> Array:
        return np.sqrt(gain**2 @ errors**2)

    def compute_output_error(errors: Array) -> float:
        return float(propagate_errors(on_y, np.vstack([FLOAT_ROUNDOFF * ports, errors])).max(initial=0))

    quantisation = _compute_half_ulp(np.r_[law.equilibrium_input, law.origin])
    return RoundingErrors(
        float_error=compute_output_error(FLOAT_ROUNDOFF * terms),
        double_float_error=compute_output_error(DOUBLE_FLOAT_ROUNDOFF * terms),
        resolution=float((propagate_errors(gains[:p, : len(quantisation)], quantisation) / outputs).max()),
        jitter=float(
            (
                propagate_errors(on_u[:, : len(quantisation)], quantisation) / compute_input_half_range(law)
            ).max()
        ),
    )


def _compute_signal_peaks(
    plant: SampledPlant, law: Law, units: Units, loop: ClosedLoop, region: Region, rows: Array
) -> Array:
    """Return the peak magnitude of each row, with a column for each initial state, disturbance and step."""
    (n, m), p, order = plant.Gamma.shape, law.measurement_count, len(loop.transition)
    A, B = loop.linearize(loop.transition, region)
    transition = np.block([[A, B], [np.zeros(B.T.shape), np.eye(B.shape[1])]])
    x = np.linalg.pinv(units.scale_output_rows(plant.C), rtol=1e-6)
    starts = np.zeros((len(transition), p + m + len(law.track)))
    starts[:n, :p], starts[n : n + len(law.initial_state_gain), :p] = x, law.initial_state_gain @ plant.C @ x
    starts[order : order + m, p : p + m] = np.diag(units.inputs)
    starts[order + m + p : order + m + p + len(law.track), p + m :] = np.diag(units.outputs[list(law.track)])
    # Doubling the time at each iteration covers the slowest mode for any sampling period.
    output_matrix, states = np.hstack(loop.linearize(rows, region)), [starts]
    for _ in range(int(np.log2(10 / (1 - compute_spectral_radius(A)))) + 1):
        states += [transition @ starts, transition @ states[-1]]
        transition = transition @ transition
    return np.max([abs(output_matrix @ state) for state in states], axis=0)


def _compute_error_gains(loop: ClosedLoop, region: Region, rows: Array) -> Array:
    """Return the peak gains to `rows` from errors in u, in ``[y; r]``, in the state and in each stage."""
    order, width = loop.transition.shape
    _, state, *arguments = create_signals(
        width, order - loop.plant_state_count, *(len(stage.rows) for stage in loop.stages)
    )

    def pad_columns(signal: Array) -> Array:
        return np.pad(signal, ((0, 0), (0, state.shape[1] - width)))

    stages = [
        stage.with_rows(pad_columns(stage.rows) + error)
        for stage, error in zip(loop.stages, arguments, strict=True)
    ]
    perturbed = Recursion(
        pad_columns(loop.transition) + np.pad(state, ((loop.plant_state_count, 0), (0, 0))), tuple(stages)
    )
    (A, B), (C, D) = (
        perturbed.linearize(perturbed.transition, region),
        perturbed.linearize(pad_columns(rows), region),
    )
    # The dual system has few inputs, so its frequency sweep is fast.
    return abs(FrequencySweep(A.T, C.T, B.T, D.T, np.zeros(0)).values).max(axis=0).T
