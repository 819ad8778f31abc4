"""`sampled_response`, and the choice of the fastest simulation method for a scenario."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..blas_threads import limit_blas_threads
from ..blocks.wiring import ControllerLike, Wiring, connect_controller
from ..engine.time_invariant_loop import simulate_loop
from ..errors import warn
from ..law.law import Law
from ..law.limit_violation import VIOLATION_WARNING_PERCENT
from ..memory_limits import report_memory_error
from ..plant.description import System, get_simulation_model
from ..plant.model import LinearModel
from ..type_aliases import Labelled, Signal
from .grid import MEMORY_SUGGESTION
from .limit_violation import measure_limit_violation
from .linear import LinearRun
from .operating_point_check import check_operating_points
from .response import SampledResponse
from .scenario import Scenario, build_grid, parse_scenario
from .simulation_record import SimulationTrace
from .stepwise import run_stepwise


class SimulationResult(NamedTuple):
    """The trace of one simulated case, and optionally its noise-free counterpart."""

    trace: SimulationTrace
    noise_free_trace: SimulationTrace | None = None  # This is the same run without measurement noise.


@limit_blas_threads()
def simulate_cases(
    cases: Sequence[tuple[Wiring, Scenario]], with_noise_free: bool = False, record_estimates: bool = True
) -> list[SimulationResult]:
    """Simulate each case. With `with_noise_free`, a noisy case is also simulated without its noise."""
    groups: list[list[LinearRun | SimulationTrace]] = []
    # Overflow is reported as divergence, so NumPy's warnings are suppressed.
    with np.errstate(all="ignore"), report_memory_error(MEMORY_SUGGESTION):
        for wiring, scenario in cases:
            needs_noise_free = with_noise_free and scenario.noise is not None and not wiring.reads_state
            if (
                isinstance(scenario.plant, LinearModel)
                and wiring.law
                and _is_time_invariant(wiring.law, scenario)
            ):
                linear_run = LinearRun(scenario.plant, wiring.law, wiring, scenario, record_estimates)
                groups.append([linear_run, linear_run.without_noise()] if needs_noise_free else [linear_run])
            else:
                variants = [scenario, replace(scenario, noise=None)] if needs_noise_free else [scenario]
                groups.append([run_stepwise(wiring, variant, record_estimates) for variant in variants])
        results = (
            simulate_loop(item.job) for group in groups for item in group if isinstance(item, LinearRun)
        )
        return [
            SimulationResult(
                *(
                    _align_target(
                        item.build_trace(*next(results)) if isinstance(item, LinearRun) else item, *case
                    )
                    for item in group
                )
            )
            for group, case in zip(groups, cases, strict=True)
        ]


def _align_target(trace: SimulationTrace, wiring: Wiring, scenario: Scenario) -> SimulationTrace:
    """Return `trace` with its wrapped reference at t, which a law reports at ``t + preview_time``."""
    step_count = scenario.get_preview_step_count(wiring)
    if not step_count or trace.target is None or scenario.reference is None:
        return trace
    revolutions = trace.target[:, :1] - scenario.get_supplied_reference(wiring)[0][:, :1]
    target = np.hstack([scenario.reference[:, :step_count] + revolutions, trace.target[:, :-step_count]])
    return trace._replace(target=target)


def _is_time_invariant(law: Law, scenario: Scenario) -> bool:
    """Return whether the closed loop has the same matrices at every sample."""
    return scenario.dropouts is None and not law.is_scheduled


def sampled_response(
    sys: System,
    controller: ControllerLike,
    timepts: ArrayLike,
    initial_state: ArrayLike | Labelled | None = None,
    *,
    disturbance: Signal | None = None,
    noise: Signal | None = None,
    reference: Signal | None = None,
    disturbance_matrix: ArrayLike | None = None,
    schedule: Signal | None = None,
    lost: Signal | None = None,
) -> SampledResponse:
    """Simulate ``x' = Ax + B(u + f)`` behind a zero-order hold, with a controller that reads ``y + noise``.

    Parameters
    ----------
    sys : Plant or system
        Continuous, or discrete at the controller's period or an integer fraction of it.
        It need not be the plant designed for.
    controller : discrete python-control system
        A controller of this package, or any block from y (and ``r[i]``) to u, sign included.
        It starts in equilibrium. An array is the K of `control.lqr` or `control.dlqr`, applied as
        ``u = -K x`` at the period of a discrete plant, or else at the spacing of ``timepts``.
    timepts : float or array_like
        A final time, or uniform times in steps of dt, a multiple or an integer fraction of it.
    initial_state : array_like, optional
        The plant's state; by default its operating point.
    disturbance, noise, reference : optional
        Each a constant vector, an array of shape ``(channels, len(timepts))`` held over each step, or a
        function of t. A disturbance function is integrated between samples, in one call if it accepts arrays.
        A pulse must last a tenth of a step to be detected for certain; finer ``timepts`` detect shorter ones.
        The disturbance adds to u, or to the other inputs of a `Plant` that has some. References are absolute.
        For a controller with a ``reference_order``, r may have a first axis for itself and its derivatives.
        Pass r at t even with ``preview``: the simulation advances it, and extrapolates it at the end.
        If r alone is passed, as an array, a function or a spline, it is differentiated wherever it is smooth.
        A dict or a pandas table specifies channels by the plant's labels, as it can ``initial_state`` and
        ``lost``. An omitted disturbance or noise is zero, and an omitted state is at its operating point.
    disturbance_matrix : array_like, optional
        E, for a disturbance that enters as ``x' = Ax + Bu + Ef``.
    schedule : optional
        The signal on which a `scheduled_controller` without ``by`` is scheduled.
    lost : optional
        True at the times whose measurement is missing: one row for all outputs, or a row for each, as for
        a sensor that is slower than the loop.

    Returns
    -------
    SampledResponse

    Raises
    ------
    DesignError
        If the controller does not fit the plant, the times are off the grid, a signal has the wrong shape or
        is not finite, or the traces would not fit in memory.

    Warns
    -----
    DesignWarning
        If the run diverges, the solver fails or an output violates the controller's ``output_limits`` by
        more than 3%, or if plant and controller disagree on the operating point.

    See Also
    --------
    compare, monte_carlo, closed_loop, control.input_output_response

    Examples
    --------
    >>> import control_smc as smc
    >>> plant = smc.examples.aircraft()
    >>> controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant, [-2]), 0.01, beta=3)
    >>> response = smc.sampled_response(plant, controller, 20, disturbance=[2, -0.5])
    >>> response.u[:, -1].round(2)
    array([-2. ,  0.5])
    """
    plant = get_simulation_model(sys)
    wiring = connect_controller(plant, controller, timepts)
    grid = build_grid(plant, [wiring], timepts)
    scenario = parse_scenario(
        plant,
        [wiring],
        grid,
        initial_state,
        disturbance=disturbance,
        noise=noise,
        reference=reference,
        disturbance_matrix=disturbance_matrix,
        schedule=schedule,
        lost=lost,
    )
    check_operating_points(plant, wiring, scenario.initial_state)
    trace = simulate_cases([(wiring, scenario)])[0].trace
    if trace.failure:
        warn(f"the run diverged: {trace.failure}" if trace.diverged else trace.failure)
    elif (
        violation := measure_limit_violation(trace, wiring)
    ) and violation.percent > VIOLATION_WARNING_PERCENT:
        warn(
            f"{violation.describe(plant.output_labels)}; design for the plant and the disturbances "
            "of this run, or tighten output_limits to leave a margin for them"
        )
    return SampledResponse(trace, scenario, wiring, wiring.tracked_indices)
