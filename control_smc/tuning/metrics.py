"""The metrics that `tune` bounds and minimises."""

from collections.abc import Callable, Mapping

import numpy as np

from ..arguments import parse_number
from ..design.thresholds import DEFAULT_DISK_MARGIN, MAX_OVERSHOOT
from ..errors import DesignError
from ..formatting import format_single_line
from ..simulation.response import SampledResponse
from ..studies.metrics import Metrics

type Metric = str | Callable[[SampledResponse], float]

MARGIN_METRICS = ("disk_margin", "gain_margin", "phase_margin", "delay_margin")
GAIN_METRICS = ("noise_gain", "peak_noise_gain", "disturbance_gain")
SCENARIO_STEP_METRICS = ("rise_time", "overshoot")  # These are measured on the reference step of a scenario.
# These are measured on unit steps when settling_time is specified.
UNIT_STEP_METRICS = (
    "settling_time",
    "overshoot",
    "coupling",
    "recovery",
    "first_step",
)
# A settling time is discontinuous in the design, so the search bounds the maximum error after it.
ERROR_AFTER_DEADLINE = {"settling_time": "settling_error", "first_step": "first_step_error"}
METRIC_NAMES = (
    *Metrics._fields,
    "chatter",
    "limit_excess",
    *SCENARIO_STEP_METRICS,
    "coupling",
    "recovery",
    "first_step",
    *MARGIN_METRICS,
    *GAIN_METRICS,
)
EXTRA_PLANTS_MARGIN = "the minimum disk margin over plants"
# The search drives coupling up to its bound. This one keeps the unscaled peak below half of the step for
# outputs in the same units whose scales differ by up to 25%.
DEFAULT_COUPLING_BOUND = 0.4
DEFAULT_BOUNDS = {
    "overshoot": 100 * MAX_OVERSHOOT,
    "coupling": DEFAULT_COUPLING_BOUND,
    "recovery": 0.2,
    "disk_margin": DEFAULT_DISK_MARGIN,
}


def get_metric_name(metric: Metric) -> str:
    return metric if isinstance(metric, str) else format_single_line(getattr(metric, "__name__", "function"))


def validate_metric(metric: object, argument_name: str) -> Metric:
    if callable(metric) or (isinstance(metric, str) and metric in METRIC_NAMES):
        return metric
    raise DesignError(
        f"{argument_name} contains the unknown metric {metric!r}; specify a function of the "
        "response, or one of "
        f"{', '.join(METRIC_NAMES)}"
    )


def validate_bounds(require: object) -> dict[Metric, float]:
    if require is not None and not isinstance(require, Mapping):
        raise DesignError(
            f"require must map each metric to its bound, such as {{'peak_effort': 2}}, not {require!r:.40}"
        )
    return {
        validate_metric(metric, "require"): parse_number(bound, f"the bound on {get_metric_name(metric)}")
        for metric, bound in (require or {}).items()
    }


def is_margin(metric: Metric) -> bool:
    """Return whether larger values of ``metric`` are better."""
    return metric in (*MARGIN_METRICS, EXTRA_PLANTS_MARGIN)


def get_objective_sign(metric: Metric) -> int:
    """Return the sign that makes a worse value of ``metric`` larger."""
    return -1 if is_margin(metric) else 1


def compute_violation(metric: Metric, value: float, bound: float) -> float:
    """Return the violation as a fraction of ``bound``; it is negative if the bound holds."""
    violation = get_objective_sign(metric) * (value - bound) / (abs(bound) or 1)
    return np.inf if np.isnan(violation) else violation
