"""`matched_baseline`: an LQ baseline with the same peak effort as another controller."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ..arguments import order_weight_by_label, parse_indices, parse_weight_matrix
from ..baselines.lq import lqr_baseline
from ..blocks.scheduled import ScheduledController
from ..blocks.wiring import ControllerLike, Wiring, connect_controller
from ..design.controller import SlidingModeController
from ..errors import DesignError, DesignWarning
from ..law.box_saturation import create_unbounded_box
from ..plant.description import Plant, System, get_linear_model, get_simulation_model
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.tracking.tracked_outputs import validate_tracking
from ..simulation.run import simulate_cases
from ..simulation.scenario import build_grid, parse_scenario
from ..surface.request import build_state_weight
from ..type_aliases import Signal
from ..warning_filters import suppress_warnings
from .metrics import compute_input_deviation

MAX_DECADES = 14  # R is scaled by at most this many decades in either direction.
DECADE_TOLERANCE = 1e-6
# The peak has converged once it changes by less than this fraction of its error per decade.
PLATEAU_TOLERANCE = 1e-3


def matched_baseline(
    sys: System,
    controller: ControllerLike,
    timepts: ArrayLike,
    initial_state: ArrayLike | None = None,
    *,
    kind: str = "lqg-dob",
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    disturbance: Signal | None = None,
    reference: Signal | None = None,
    disturbance_matrix: ArrayLike | None = None,
    **baseline_options: Any,
) -> ct.NonlinearIOSystem:
    """Return an `lqr_baseline` with R scaled until its peak ``|u|`` equals the controller's without noise.

    The baseline takes the controller's period, limits on u, delay, wrapped angles, tracked outputs,
    ``feedforward``, ``reference_order``, ``preview`` and a regulator's governor, unless ``baseline_options``
    overrides them. Peaks are matched with the limits removed, since all saturated peaks are equal.

    Where R alone cannot reach the peak and Q was omitted, the integrators' weight is scaled too.

    Parameters
    ----------
    sys, controller, timepts, initial_state, disturbance, reference, disturbance_matrix
        As in `sampled_response`.
    kind, Q, R, **baseline_options
        As in `lqr_baseline`.

    Raises
    ------
    DesignError
        If the controller diverges or is idle, or no multiple of R gives its peak.

    See Also
    --------
    lqr_baseline, compare

    Examples
    --------
    >>> import control_smc as smc
    >>> plant, x0 = smc.examples.aircraft(), [-1, 2, 1, -2]
    >>> ours = smc.sliding_mode_controller(smc.output_sliding_surface(plant, [-2]), 0.01, beta=3)
    >>> lqr = smc.matched_baseline(plant, ours, 5, x0)
    >>> [round(row.peak_effort, 2) for row in smc.compare(plant, {1: ours, 2: lqr}, 5, x0).metrics.values()]
    [2.83, 2.83]
    """
    sys = sys if isinstance(sys, Plant) else Plant(sys)
    plant = get_simulation_model(sys)
    target_wiring = connect_controller(plant, controller, timepts)
    if isinstance(controller, ScheduledController):
        raise DesignError(
            "a ScheduledController has no single peak to match; match each of its local "
            "controllers, and schedule the results"
        )
    grid = build_grid(plant, [target_wiring], timepts)
    scenario = parse_scenario(
        plant,
        [target_wiring],
        grid,
        initial_state,
        disturbance=disturbance,
        reference=reference,
        disturbance_matrix=disturbance_matrix,
    )
    R = order_weight_by_label(R, plant.input_labels, "R")
    input_weight = parse_weight_matrix(1 if R is None else R, len(plant.input_labels), "R", definite=True)
    options: dict[str, Any] = {"track": target_wiring.tracked_indices or None}
    if target_wiring.law:
        constraints = target_wiring.law.constraint_options
        options |= {"limits": target_wiring.limits, "delay": target_wiring.law.delay or None}
        options |= {"reference_order": constraints.reference_order, "preview": bool(constraints.preview)}
        # A regulator has a reference model only for its governor.
        options["governor"] = not target_wiring.law.track and target_wiring.law.get_size("x_model") > 0
        if not target_wiring.reads_state and kind != "lqr":
            options["wrap"] = {
                target_wiring.measurement_indices[index]: period for index, period in constraints.wrap.items()
            }
        if measured_disturbances := [
            index for index in target_wiring.feedforward_indices if index is not None
        ]:
            options["feedforward"] = measured_disturbances
        if constraints.rate_limit is not None:
            options["rate_limit"] = np.array(constraints.rate_limit)[
                np.argsort(target_wiring.actuator_indices)
            ]
    if (
        isinstance(controller, SlidingModeController)
        and target_wiring.tracked_indices
        and "track" not in baseline_options
    ):
        options["frequencies"] = controller.surface.frequencies
    options |= baseline_options
    tracked = parse_indices(plant.output_labels, options["track"], "track", "output")
    if reference is not None and len(tracked) != target_wiring.tracked_count:
        raise DesignError(
            f"it is unclear which outputs the reference is for: track={options['track']!r}, but the "
            f"controller tracks {target_wiring.tracked_count}; specify them with track=[...]"
        )

    def design_baseline(
        decades: float, scale_integrators: bool = False, **overrides: Any
    ) -> ct.NonlinearIOSystem:
        """Design with R times ``10**decades``, and optionally the integrators' weight divided by it."""
        state_weights = Q
        if scale_integrators:
            scaled = scale_plant(get_linear_model(sys).with_period(target_wiring.dt))
            state_weights = build_state_weight(
                scaled, 1, validate_tracking(scaled, tracked, options.get("frequencies"))
            )
            state_weights[len(scaled.system.A) :] /= 10**decades
        return lqr_baseline(
            sys, target_wiring.dt, state_weights, 10**decades * input_weight, kind=kind, **options | overrides
        )

    def measure_peak(wiring: Wiring) -> float:
        if wiring.law:
            wiring = replace(
                wiring, law=wiring.law.unconstrained.with_limit(create_unbounded_box(wiring.law.input_count))
            )
        trace = simulate_cases([(wiring, scenario)])[0].trace
        return np.inf if trace.failure else float(abs(compute_input_deviation(trace, scenario)).max())

    target_peak = measure_peak(target_wiring)
    if not 0 < target_peak < np.inf:
        raise DesignError(
            "the controller diverges or its output is zero, so it has no peak to match; pass a "
            "stable controller and a nonzero initial_state, disturbance or reference"
        )
    with suppress_warnings(DesignWarning):
        # This call raises for an invalid option; failures at extreme weights are ignored below.
        design_baseline(0, governor=False)

    @cache
    def compute_peak_error(decades: float, *, scale_integrators: bool) -> float:
        try:
            with suppress_warnings(DesignWarning):
                # The governor is slow to design, and does not affect the unconstrained peak.
                baseline = design_baseline(decades, scale_integrators, governor=False)
                return measure_peak(connect_controller(plant, baseline)) / target_peak - 1
        except DesignError:
            return np.nan

    search_direction = 1 if compute_peak_error(0, scale_integrators=False) > 0 else -1
    # With a fixed integrator weight, the response to a reference has a bounded speed however small R is.
    for scale_integrators in (False, True) if Q is None and tracked else (False,):
        compute_error = partial(compute_peak_error, scale_integrators=scale_integrators)
        for direction in (search_direction, -search_direction):
            if bracket := _find_sign_change(compute_error, direction):
                decades = optimize.brentq(compute_error, *bracket, xtol=DECADE_TOLERANCE)
                return design_baseline(decades, scale_integrators)
    errors = [
        compute_peak_error(decades, scale_integrators=False)
        for decades in range(-MAX_DECADES, MAX_DECADES + 1)
    ]
    peaks = target_peak * (1 + np.array(errors))
    raise DesignError(
        f"no multiple of R gives the peak {target_peak:.4g}: this baseline reaches {np.nanmin(peaks):.4g} to "
        f"{np.nanmax(peaks):.4g}. Change Q or the covariances, or match on the initial state alone"
    )


def _find_sign_change(compute_error: Callable[[float], float], direction: int) -> tuple[int, int] | None:
    """Return the first decade in `direction` over which the error changes sign, or None if it converges."""
    previous_change = 0.0
    for step in range(MAX_DECADES):
        inner, outer = direction * step, direction * (step + 1)
        if compute_error(inner) * compute_error(outer) <= 0:
            return inner, outer
        change = abs(compute_error(outer) - compute_error(inner))
        # A small change that grows marks the end of a plateau, so the search continues there.
        if change < min(previous_change / 2, PLATEAU_TOLERANCE * abs(compute_error(outer))):
            return None
        previous_change = change
    return None
