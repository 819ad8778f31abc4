"""Tune a controller for a user's plant and specification."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import parse_integer
from ..blas_threads import limit_blas_threads
from ..errors import DesignError, warn
from ..formatting import round_up
from ..law.constraint_options import OutputLimits, Wrap
from ..law.limits import LimitsLike
from ..plant.description import System
from ..progress import Progress
from ..type_aliases import Channels, Signal
from .cma_search import CmaSearch
from .evaluation import GROWTH_RATE
from .metrics import Metric
from .output_limits import enforce_output_limits
from .request import TuningRequest
from .result import Tuning, build_result
from .search import SearchEntry, TuningSearch
from .sqp_search import SqpSearch
from .validation import ScenarioArguments, validate_tuning_request

MAX_RELAXATION_COUNT = 5  # This many longer settling times are tried if settling_time is infeasible.
RELAXATION_BUDGET_FRACTION = 0.4  # Each longer settling time gets this fraction of the budget.
LARGE_STEP_BUDGET_FRACTION = 0.15  # Each search resumed with large-signal steps gets this fraction.


@limit_blas_threads()
def tune(
    sys: System,
    dt: float | None,
    timepts: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    *,
    require: Mapping[Any, float] | None = None,
    minimize: Metric | None = None,
    family: str = "sliding",
    plants: Iterable[System] = (),
    track: Channels | None = None,
    limits: LimitsLike | None = None,
    delay: int = 0,
    disturbance: Signal | None = None,
    noise_level: ArrayLike = 0,
    reference: Signal | None = None,
    window: ArrayLike | None = None,
    seed: int = 0,
    progress: bool = True,
    band: bool | None = None,
    budget: int | None = None,
    settling_time: float | None = None,
    rate_limit: ArrayLike | None = None,
    output_limits: OutputLimits | None = None,
    wrap: Wrap | None = None,
    reference_order: int = 0,
    feedforward: Channels | None = None,
    preview: bool | float = False,
) -> Tuning:
    """Minimise one metric over a controller family, subject to bounds on every plant instance.

    Pass ``settling_time``, a scenario, or both. With a settling time, a unit step on each reference must
    settle to 2% within it, these bounds hold unless ``require`` overrides them, and the gain from noise to u
    is minimised:

    - "overshoot", at most 5 percent.
    - "coupling", at most 0.4: the peak of any other tracked output in that step, with each output
      divided by its scale.
    - "recovery", at most 0.2: the fraction of the peak error after an input step that remains after three
      settling times.
    - "disk_margin", at least 0.3.
    - "first_step", at most the settling time, if the instances' operating points differ: the settling
      time of a step at the first sample, before the instance's equilibrium input has been estimated.

    Those are metrics of the linear loop, so they hold for steps that stay within the limits. With
    ``output_limits``, "limit_excess" must be at most 3 percent on every instance, in large-signal steps and
    in any scenario. Every instance's equilibrium input must lie within ``limits``.

    A scenario is simulated with the limits. Without a settling time the result is verified for that scenario
    only, so include every expected disturbance. A nonlinear plant is searched on its linearisation, and the
    finalists are simulated on the nonlinear model.

    Parameters
    ----------
    sys : UncertainPlant, Plant or system
        With at most 60 states. Every bound must hold on the worst plant instance that a search finds.
    dt : float
        The sampling period; None takes a discrete plant's own.
    timepts, initial_state, disturbance, reference, window : optional
        The scenario, as in `compare`, with at most a million times.
    settling_time : float, optional
        Without ``track``, the outputs must fall to 2% of their peak from a start in any one state.
        It may span at most 100 million samples.
    require : dict, optional
        Maps a metric to its bound. A metric is one of those above, one of `compare`, a margin of `analyze`
        (bounded from below) or one of its gains, or a function of the `SampledResponse`.
    minimize : str or callable, optional
        A metric; a margin is maximised. By default it is a scenario's "error". With a settling time it is
        "noise_gain", or "jitter" if there is a ``noise_level``; "settling_time" then seeks a shorter one.
    family : {"sliding", "switching", "super-twisting", "lqr", "lqg", "lqi", "lqg-dob"}
        All search the same weights, Kalman filter and reference model. "sliding" and "lqg-dob" estimate the
        disturbance. The two classical laws and "lqr" take no settling time.
    plants : sequence of Plant or system
        Further plants, each of which need only be stable with a disk margin of 0.05.
    track, limits, delay, rate_limit, output_limits, wrap, reference_order, feedforward, preview
        As in `lqr_baseline`. A plant with D != 0 gets a delay of at least one sample.
    noise_level : float or array_like
        The noise on each output is uniform within plus and minus this level.
    seed : int
        Seeds the noise and the search of a scenario, or of ``minimize="settling_time"``. The search for a
        settling time alone is deterministic.
    progress : bool
        Show progress on standard error once the search has run for two seconds.
    band : bool, optional
        Whether the filter has a noise band. By default only "sliding" has one, if there is noise and no
        settling time.
    budget : int, optional
        About how many designs to try. The default falls as each design takes more work. A larger budget
        tries more start points. A search exceeds it if its result fails verification.

    Returns
    -------
    Tuning

    Raises
    ------
    DesignError
        If an argument is invalid, the scenario has no excitation, or no stable design is found.

    Warns
    -----
    DesignWarning
        If a bound or a limit is violated, with the amount and the plant instance; and as the rebuilt
        controller does.
        If a longer settling time can be met, the warning gives it, and the controller is one that meets it.

    See Also
    --------
    UncertainPlant, sliding_mode_controller, monte_carlo

    Examples
    --------
    >>> import control as ct, control_smc as smc
    >>> motor = smc.UncertainPlant(lambda gain: ct.tf(gain, [1, 1]), {"gain": (1, 2)})
    >>> smc.tune(motor, 0.05, track=[0], settling_time=2, budget=100, progress=False).met
    True
    """
    request = validate_tuning_request(
        sys,
        dt,
        ScenarioArguments(timepts, initial_state, disturbance, reference, window),
        require=require,
        minimize=minimize,
        family=family,
        plants=plants,
        track=track,
        limits=limits,
        delay=delay,
        noise_level=noise_level,
        band=band,
        seed=seed,
        settling_time=settling_time,
        rate_limit=rate_limit,
        output_limits=output_limits,
        wrap=wrap,
        reference_order=reference_order,
        feedforward=feedforward,
        preview=preview,
    )
    search = request.build_search(request.settling_time)
    if budget is None:
        budget = request.compute_default_budget(search.family.variable_count)
    design_count = parse_integer(budget, "budget", 1, 10**6)
    with Progress("tuning", progress) as display:
        best = _create_strategy(request, search, design_count, display).run()

    range_suggestion = "" if request.instances is None else " narrow the parameter ranges,"
    suggestion = f"Relax require,{range_suggestion} decrease dt, or increase budget"
    if request.settling_time is not None and search.find_violations(best, search.require):
        relaxed, max_infeasible_time = _relax_settling_time(request, best, design_count, progress)
        search, best = relaxed or (search, best)
        suggestion = f"They are also violated with settling_time={max_infeasible_time:g}. {suggestion}"
    if (
        best.candidate is None
        or best.trial is None
        or (best.values[GROWTH_RATE] > 0 and request.instances is None)
    ):
        raise DesignError(
            f"no controller of family={family!r} was found that stabilises sys and all of plants; decrease "
            "dt, remove entries of plants, or increase budget"
        )

    if "limit_excess" in request.bounds and not search.find_violations(best, search.require):
        with Progress("enforcing output_limits", progress) as display:
            best = enforce_output_limits(
                search,
                best,
                request.bounds["limit_excess"],
                lambda point: _create_strategy(
                    request, search, int(LARGE_STEP_BUDGET_FRACTION * design_count), display
                ).resume(point),
            )
    assert best.candidate is not None and best.trial is not None

    time = best.trial.settling_time
    if time not in (None, request.settling_time) and not search.find_violations(best, search.require):
        suggestion = f"settling_time={time:g} can be met, and the controller returned meets it"
    tuning, violations = build_result(request, search, best.candidate, time)
    if violations.bound_messages:
        warn(f"tune did not meet the bounds: {'; '.join(violations.bound_messages)}. {suggestion}")
    for message in violations.limit_messages:
        warn(f"tune did not meet the limits: {message}")
    return tuning


def _create_strategy(
    request: TuningRequest,
    search: TuningSearch,
    design_count: int,
    display: Progress,
    feasibility_fraction: float = 0,
) -> SqpSearch | CmaSearch:
    """Create the search strategy. Only CMA-ES is slow enough to need ``feasibility_fraction``."""
    if request.is_smooth:
        return SqpSearch(search, design_count, display.update)
    return CmaSearch(search, design_count, display.update, feasibility_fraction)


def _relax_settling_time(
    request: TuningRequest, nearest: SearchEntry, design_count: int, progress: bool
) -> tuple[tuple[TuningSearch, SearchEntry] | None, float]:
    """Try longer settling times; return the fastest feasible design and the longest infeasible time.

    Each search is a prefix of the one that `tune` runs for that time, so a call with that time is feasible
    too.
    """
    infeasible_time, feasible_time, result = cast(float, request.settling_time), np.inf, None
    achieved_time = nearest.values.get("settling_time", np.inf)
    if request.evaluator.steps.first_step is None:
        achieved_time = max(achieved_time, nearest.values.get("first_step", 0))
    time = round_up(
        max(min(achieved_time, 4 * infeasible_time), 1.5 * infeasible_time, 10 * request.nominal.dt)
    )
    for _ in range(MAX_RELAXATION_COUNT):
        search = request.build_search(time)
        with Progress(f"trying settling_time={time:g}", progress) as display:
            entry = _create_strategy(request, search, design_count, display, RELAXATION_BUDGET_FRACTION).run()
        if search.find_violations(entry, search.require):
            infeasible_time = time
        else:
            feasible_time, result = time, (search, entry)
        if feasible_time <= 1.5 * infeasible_time:
            break
        time = round_up(3 * infeasible_time if result is None else (infeasible_time * feasible_time) ** 0.5)
    return result, infeasible_time
