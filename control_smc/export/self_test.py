"""Generate the self-test: samples recorded from the law, and the tolerance within which a target must match
them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..blocks.deployment import Deployment
from ..engine.law_runner import LawRunner, get_initialization_references
from ..law.constraints.governor.active_set_qp import ActiveSetProjection
from ..law.element import Stage
from ..law.inversion.law import InvertingLaw
from ..law.law import Initialization, Law
from ..type_aliases import Array
from .coefficient_table import compute_increment_rows
from .rounding_error import DOUBLE_FLOAT_ROUNDOFF, estimate_signal_ranges
from .stages import get_constant_arrays
from .syntax import Dialect, render_template

SAMPLE_COUNT = 48  # The number of samples after start-up and the delay.
TRIAL_COUNT = 6
ROUNDOFF_MULTIPLE = 16  # The tolerance is the effect of errors of this multiple of the unit round-off.
# The recording ends where the tolerance would exceed this fraction of the inputs' range.
MAX_RELATIVE_TOLERANCE = 0.05
# The governor approximates a norm limit by tangent planes, until the violation is near a float's round-off.
# Rounding then decides whether it adds one more, which moves u by up to this fraction of its range.
TANGENT_PLANE_TOLERANCE = 0.02


class Recording(NamedTuple):
    e: Array  # The values of [y; r], one row per sample.
    u: Array
    report: Array  # The reported actuator input, also used for the bumpless transfer.


def _schedule_events(law: Law) -> dict[str, int]:
    """Return the sample index of each event: actuator report, dropout, partial dropout, restart and output
    step.
    """
    end = law.startup_samples + law.delay + SAMPLE_COUNT
    before_end = {"reported": 28, "dropout": 24, "partial": 21, "restarted": 18, "output_step": 12, "end": 0}
    return {event: end - samples for event, samples in before_end.items()}


def generate_self_test(deployment: Deployment, dialect: Dialect) -> str:
    law, generator = deployment.law, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        recording = _record_samples(deployment, dialect, generator)
        trials = [_replay_with_errors(law, recording, dialect, generator) for _ in range(TRIAL_COUNT)]
    # A controller may be unstable in open loop, and then the errors of a replay grow.
    errors = np.maximum.accumulate(abs(np.array(trials) - recording.u).max(axis=0))
    ranges = np.maximum.accumulate(abs(recording.u - law.equilibrium_input))
    min_sample_count = law.startup_samples + law.delay + 1
    usable = np.all((errors <= MAX_RELATIVE_TOLERANCE * ranges) & (ranges < 1e30), axis=1)
    samples = max(min_sample_count, int(np.flatnonzero(usable).max(initial=0)) + 1)
    tolerance = errors[samples - 1] + ROUNDOFF_MULTIPLE * dialect.unit_roundoff * abs(
        recording.u[:samples]
    ).max(axis=0)
    if dialect.real == "float" and any(_has_tangent_planes(stage) for stage in law.stages):
        tolerance = np.maximum(tolerance, TANGENT_PLANE_TOLERANCE * ranges[samples - 1].max())

    tables = [dialect.format_table("y", recording.e[:samples, : law.measurement_count])]
    if law.reference_count:
        tables.append(dialect.format_table("r", recording.e[:samples, law.measurement_count :]))
    tables += [
        dialect.format_table("u", recording.u[:samples]),
        dialect.format_table("report", recording.report),
        dialect.format_table("tolerance", tolerance, "The largest error that rounding can cause."),
    ]
    values = {
        "samples": samples,
        "tables": "\n\n".join(tables),
        "r": f"{dialect.name}_r[k]" if law.reference_count else "0",
    }
    return render_template("test.c.in", dialect.placeholders | _schedule_events(law) | values)


def _has_tangent_planes(stage: Stage) -> bool:
    return isinstance(stage.element, ActiveSetProjection) and stage.element.norm_count > 0


def _record_samples(deployment: Deployment, dialect: Dialect, generator: np.random.Generator) -> Recording:
    """Simulate the loop with a reference, a disturbance, noise and each of the events."""
    law, plant, (outputs, inputs) = deployment.law, deployment.plant, _compute_amplitudes(deployment)
    p, events = law.measurement_count, _schedule_events(law)
    offset, f = (size * generator.uniform(0.3, 1, len(size)) for size in (outputs, inputs))
    rates = (SAMPLE_COUNT * law.dt) ** -np.arange(law.constraint_options.reference_order + 1.0)
    reference, disturbances = (
        np.outer(rates, -offset[list(law.track)]).ravel(),
        _compute_disturbance_amplitudes(law, inputs),
    )
    x = np.zeros(0)
    if plant is not None:
        x = np.linalg.pinv(plant.C / outputs[:, None], rtol=1e-6) @ (offset / outputs)

    bounded = law.is_limited or law.constraint_options.output_limits
    runner, rows, report = LawRunner(_remove_origin(law)), [], law.equilibrium_input
    for k in range(events["end"]):
        y = offset * np.cos(k / 5)
        if plant is not None:
            y = plant.C @ x + (
                plant.D @ (law.get_pending_inputs(runner.state)[0] - law.equilibrium_input + f)
                if law.delay
                else 0
            )
        y = y + 1e-3 * outputs * generator.uniform(-1, 1, p)
        # A large output step would take a nonlinear model out of its domain.
        if k >= events["output_step"] and bounded and not isinstance(law, InvertingLaw):
            y = y - 20 * offset
        r = np.r_[reference, disturbances * np.cos(k // 10), np.zeros(law.get_size("schedule"))]
        e = np.nan_to_num(np.r_[y, r]).clip(-1e30, 1e30) + law.origin
        for index, period in law.constraint_options.wrap.items():
            e[index] += period * (k // 8 % 2)
        if deployment.scheduling_grid is not None and (
            deployment.scheduling_grid[0] >= p or k >= events["output_step"]
        ):
            index, points = deployment.scheduling_grid
            e[index] = np.interp(k % 12, np.linspace(0, 11, len(points)), points)
        e = dialect.round_values(e)
        u = _run_sample(runner, k, e - dialect.round_values(law.origin), report)
        rows.append(np.r_[e, u])
        if k == events["reported"]:
            u = report = dialect.round_values(np.nan_to_num(u).clip(-1e30, 1e30) - f / 2)
            runner.report_applied_input(report)
        if plant is not None:
            x = plant.Phi @ x + plant.Gamma @ (u - law.equilibrium_input + f)
    e, u = np.split(np.array(rows), [len(law.origin)], axis=1)
    return Recording(e, u, report)


def _compute_amplitudes(deployment: Deployment) -> tuple[Array, Array]:
    """Return the signal ranges, scaled to the output limits.

    Far beyond those limits, rounding can change a governor's active set.
    """
    law, (outputs, inputs) = deployment.law, estimate_signal_ranges(deployment)
    fractions = [1.0]
    for index, (lower, upper) in law.constraint_options.output_limits.items():
        slack = min(law.origin[index] - lower, upper - law.origin[index])
        if slack > 0:
            fractions.append(slack / outputs[index])
    return min(fractions) * outputs, min(fractions) * inputs


def _compute_disturbance_amplitudes(law: Law, inputs: Array) -> Array:
    """Return, for each measured disturbance, an amplitude that changes u by about `inputs` within a few
    samples.
    """
    count, end = (
        len(law.constraint_options.feedforward),
        law.measurement_count + get_initialization_references(law).stop,
    )
    if not count:
        return np.zeros(0)
    A, B, C, D = law.unconstrained.linearize(law.regions[0])
    B, effect = B[:, end - count : end], abs(D[:, end - count : end])
    for _ in range(law.delay + 4):
        B, effect = A @ B, effect + abs(C @ B)
    fractions = (effect / inputs[:, None]).max(axis=0)
    return 1 / np.where(fractions > 0, fractions, 1)


def _run_sample(runner: LawRunner, k: int, e: Array, report: Array) -> Array:
    events, (y, r) = _schedule_events(runner.law), np.split(e, [runner.law.measurement_count])
    if k == events["restarted"]:
        runner.start(y, report)
    missing = np.arange(len(y)) == 0 if k == events["partial"] else None
    return runner.step(None if k == events["dropout"] else y, r, missing)


def _remove_origin(law: Law) -> Law:
    """Return the law in deviation variables, as in the C.

    Adding a large operating point would lose precision.
    """
    return replace(law, origin=np.zeros(len(law.origin)))


def _replay_with_errors(
    law: Law, recording: Recording, dialect: Dialect, generator: np.random.Generator
) -> Array:
    """Return the inputs for the recorded measurements, with random errors of ROUNDOFF_MULTIPLE times the
    round-off.
    """

    def perturb_values(
        values: Array,
        rounding: float = DOUBLE_FLOAT_ROUNDOFF if dialect.double_float else dialect.unit_roundoff,
    ) -> Array:
        return values * (1 + ROUNDOFF_MULTIPLE * rounding * generator.uniform(-1, 1, values.shape))

    def perturb_stage(stage: Stage) -> Stage:
        """Perturb the stage's rows, their sums, and its element's constants except integers, which may be
        indices.
        """
        constants = {
            name: np.where(value == value.round(), value, perturb_values(value, dialect.unit_roundoff))
            for name, value in get_constant_arrays(stage.element).items()
            if isinstance(value, np.ndarray) and value.dtype == float
        }
        rows = perturb_values(np.ones((len(stage.rows), 1)), dialect.unit_roundoff) * perturb_values(
            stage.rows
        )
        element = replace(stage.element, **constants) if constants else stage.element
        return stage._replace(rows=rows, element=element)

    start_stages = tuple(
        (perturb_stage(stage), signal_slice) for stage, signal_slice in law.initialization.stages
    )
    law = replace(
        law,
        update=np.eye(*law.update.shape) + perturb_values(compute_increment_rows(law)),
        initialization=Initialization(
            perturb_values(law.initialization.from_measurement),
            perturb_values(law.initialization.at_equilibrium),
            start_stages,
        ),
        outputs={name: perturb_values(rows, dialect.unit_roundoff) for name, rows in law.outputs.items()},
        stages=tuple(map(perturb_stage, law.stages)),
    )
    runner, inputs = LawRunner(_remove_origin(law)), []
    for k, e in enumerate(recording.e):
        deviation = e - dialect.round_values(law.origin)
        # Subtracting 0 is exact.
        deviation = np.where(law.origin == 0, deviation, perturb_values(deviation, dialect.unit_roundoff))
        report = perturb_values(recording.report, dialect.unit_roundoff)
        inputs.append(_run_sample(runner, k, deviation, report))
        if k == _schedule_events(law)["reported"]:
            runner.report_applied_input(report)
        runner.state[:] = perturb_values(runner.state)
    return np.array(inputs)
