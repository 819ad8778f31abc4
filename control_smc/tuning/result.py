"""The result of `tune`: the controller that the public calls build, evaluated on new noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import control as ct
import numpy as np

from ..analysis.loop_analysis import build_analysis_loop
from ..blocks.wiring import connect_controller
from ..design.large_signal_checks import (
    OUTPUT_LIMITS_SUGGESTION,
    UNCHECKED_LIMITS_MESSAGE,
    describe_violation,
    needs_large_signal_check,
)
from ..design.operating_points import describe_equilibrium_mismatch, describe_infeasible_instance
from ..formatting import round_up
from ..law.law import Law
from ..numerics.step_response import compute_free_response
from .candidates import TuningCandidate, TuningTrial
from .evaluation import FINE_POINT_COUNT, GROWTH_RATE, EvaluationCase, Evaluator, MetricValues
from .metrics import (
    ERROR_AFTER_DEADLINE,
    EXTRA_PLANTS_MARGIN,
    Metric,
    compute_violation,
    get_metric_name,
    get_objective_sign,
    is_margin,
)
from .output_limits import find_worst_large_step
from .request import TuningRequest
from .search import NOISE_DRAW_COUNT, TuningSearch
from .unit_steps import HORIZON_SETTLING_TIMES


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `tune`. It prints its metrics as comments, then the calls that rebuild the controller.

    Attributes
    ----------
    controller : SlidingModeController or a baseline
    met : bool
        Whether every bound and every limit holds, on new noise and on every evaluated plant instance.
    figures : dict
        The objective and each bounded metric: its mean over new noise, on its worst plant instance.
    code : str
        Source code that rebuilds the controller from the names ``smc`` and ``plant``.

    See Also
    --------
    tune
    """

    controller: ct.NonlinearIOSystem
    met: bool
    figures: dict[Metric, float]
    code: str
    _comments: list[str]

    def __repr__(self) -> str:
        return "\n".join([*(f"# {line}" for line in self._comments), self.code])


class ViolationMessages(NamedTuple):
    """The descriptions of the bounds and limits that a result violates."""

    bound_messages: list[str]
    limit_messages: list[str]  # Each message includes its own suggestion.


def build_result(
    request: TuningRequest, search: TuningSearch, candidate: TuningCandidate, settling_time: float | None
) -> tuple[Tuning, ViolationMessages]:
    """Return the result and its violations. ``candidate`` was optimised for ``settling_time``."""
    controller, code, cases, bounds = (
        candidate.build_controller(),
        candidate.format_code(),
        search.cases.critical,
        request.bounds,
    )
    if settling_time is not None and request.settling_time is not None:
        if request.nominal.track:
            controller.specification = {"settling_time": settling_time, "overshoot": bounds["overshoot"]}
            code += f"\ncontroller.specification = {controller.specification}"
        settling_time = min(settling_time, request.settling_time)
        times = (
            ["settling_time", "first_step"] if request.evaluator.steps.has_first_step else ["settling_time"]
        )
        bounds = dict.fromkeys(times, settling_time) | bounds
    law = cast(Law, connect_controller(search.cases.nominal.linear, controller).law)
    trial = TuningTrial(law.unconstrained, settling_time, lambda: law)
    validation_seeds = [(request.seed, 3, draw) for draw in range(NOISE_DRAW_COUNT)]
    (values,) = search.evaluator.evaluate([trial], cases, validation_seeds, exact=True)

    if "recovery" in values:
        values["recovery"] = np.minimum(values["recovery"], 1)  # Report a fraction of the overall peak.
    limit_messages = []
    if request.instances is not None and (
        input_message := describe_infeasible_instance(request.instances, law.limits)
    ):
        limit_messages.append(input_message)
    violation_bound = bounds.get("limit_excess")
    if search.evaluator.scenario is None:
        bounds = {metric: bound for metric, bound in bounds.items() if metric != "limit_excess"}
    metrics, lines, bound_messages = _summarise_metrics(request.minimize, bounds, values, cases, law)
    if values[GROWTH_RATE].any():
        lines = bound_messages = [
            f"the loop is unstable{_describe_instance(cases[values[GROWTH_RATE].argmax()])}"
        ]
    elif not np.isfinite(error := values.get("error", np.zeros(1))).all():
        bound_messages = [f"the simulation diverges{_describe_instance(cases[error.argmax()])}"]
    else:
        if violation_bound is not None:
            percent, line, violation = _check_large_steps(search, trial, violation_bound)
            metrics["limit_excess"] = max(percent, metrics.get("limit_excess", 0))
            lines += line
            limit_messages += violation
        elif request.instances is not None and needs_large_signal_check(
            law, (case.linear for case in search.cases.known)
        ):
            limit_messages += _check_large_steps(search, trial, 0)[2]
        if trial.law.is_linear:
            lines += _describe_unbounded_metrics(request, search, trial)

    violations = ViolationMessages(bound_messages, limit_messages)
    met = not any(violations)
    comments = ["every bound is met" if met else "NOT MET", *violations.limit_messages, *lines]
    if not search.cases.is_complete:
        comments.append(
            f"worst case of {search.cases.evaluated_count} plant instances; other instances are not verified"
        )
    return Tuning(controller, met, metrics, code, comments), violations


def _describe_instance(case: EvaluationCase) -> str:
    return "" if case.instance is None else f" for the plant instance with {case.instance.description}"


def _summarise_metrics(
    minimize: Metric,
    bounds: dict[Metric, float],
    values: MetricValues,
    cases: Sequence[EvaluationCase],
    law: Law,
) -> tuple[dict[Metric, float], list[str], list[str]]:
    """Return the worst value of each metric, its report line, and a message for each violation."""
    metrics, lines, violations = {}, [], []
    for metric in dict.fromkeys([minimize, *bounds]):
        # The default is the value for an unstable loop.
        array = values.get(metric, np.array([0.0 if is_margin(metric) else np.inf]))
        worst = int((get_objective_sign(metric) * array).argmax())
        value, name = float(array[worst]), get_metric_name(metric)
        instance_text = "" if metric == EXTRA_PLANTS_MARGIN else _describe_instance(cases[worst])
        metrics[metric] = value
        if metric not in bounds:
            lines.append(f"{name} {value:.4g}{instance_text}")
            continue
        lines.append(
            f"{name} {value:.4g} (at {'least' if is_margin(metric) else 'most'} {bounds[metric]:g}"
            f"){instance_text}"
        )
        # A settling time is a whole number of samples, up to round-off.
        tolerance = 1e-9 if metric in ERROR_AFTER_DEADLINE else 0
        if (violation := compute_violation(metric, value, bounds[metric])) > tolerance:
            fraction = f" by {violation:.1%}" if violation < 1 else ""
            violations.append(
                f"{name} is {value:.4g}{instance_text}, which violates its bound of "
                f"{bounds[metric]:g}{fraction}"
            )
            if metric == "first_step":
                violations[-1] += f" ({describe_equilibrium_mismatch(cases[worst].linear.origin, law)})"
    metrics.pop(EXTRA_PLANTS_MARGIN, None)
    return metrics, lines, violations


def _check_large_steps(
    search: TuningSearch, trial: TuningTrial, bound: float
) -> tuple[float, list[str], list[str]]:
    """Return the limit violation in percent, its report line, and a message if above ``bound``."""
    worst = find_worst_large_step(search, trial)
    if worst is None:
        return np.inf, [], [UNCHECKED_LIMITS_MESSAGE]
    percent, instance_text = float(worst.violation.percent), _describe_instance(worst.case)
    line = f"limit_excess {percent:.3g} (at most {bound:g}) in large-signal steps{instance_text}"
    if percent <= bound:
        return percent, [line], []
    suggestion = (
        "Narrow the parameter ranges, or increase settling_time"
        if trial.law.constraint_options.output_limits
        else OUTPUT_LIMITS_SUGGESTION
    )
    if 0 < percent < np.inf:
        allowed = {"limit_excess": round_up(percent)}
        suggestion += f". Or allow for it: specify tighter output_limits, with require={allowed}"
    return (
        percent,
        [line],
        [
            f"in a large-signal step{instance_text}, {describe_violation(worst.violation, worst.case.linear)}"
            f". {suggestion}"
        ],
    )


def _compute_feedforward_error(evaluator: Evaluator, case: EvaluationCase, trial: TuningTrial) -> float:
    law, wiring = trial.law, evaluator.build_wiring(trial.law)
    loop = build_analysis_loop(case.linear, wiring, law)
    A, B, C, D = loop.to_state_space(loop.y[list(law.track) or slice(None)])
    feedforward_columns = [
        loop.ports["disturbance"].start + index for index in law.constraint_options.feedforward
    ]
    steady_state = np.linalg.solve(np.eye(len(A)) - A, B[:, feedforward_columns])
    stride = math.ceil(HORIZON_SETTLING_TIMES * cast(float, trial.settling_time) / law.dt / FINE_POINT_COUNT)
    return float(
        abs(
            (C @ steady_state + D[:, feedforward_columns])[..., None]
            - compute_free_response(A, C, steady_state, FINE_POINT_COUNT, stride)
        ).max()
    )


def _describe_unbounded_metrics(
    request: TuningRequest, search: TuningSearch, trial: TuningTrial
) -> list[str]:
    """Describe the responses of the linear loop that no bound covers."""
    cases, trial = search.cases.known, trial._replace(settling_time=trial.settling_time or request.duration)
    (values,) = replace(search.evaluator, metrics=()).evaluate_components([trial], cases)
    descriptions = {
        "step_effort": "peak input in a unit reference step:",
        "disturbance_error": "peak error after a unit input disturbance:",
        "startup_error": "peak start-up error, before the equilibrium input is estimated:",
    }
    peaks = {metric: values[metric].max(axis=1) for metric in descriptions if metric in values}
    if trial.law.get_size("feedforward"):
        descriptions["feedforward_error"] = "peak error after a unit measured disturbance, with feedforward:"
        peaks["feedforward_error"] = np.array(
            [_compute_feedforward_error(search.evaluator, case, trial) for case in cases]
        )
    return [
        f"{descriptions[name]} {array.max():.3g}{_describe_instance(cases[array.argmax()])}"
        for name, array in peaks.items()
    ]
