"""Build a sliding mode law at a sampling period, and verify its stability, margin and settling time."""

from typing import NamedTuple

from ..errors import DesignError, warn
from ..law.assembly.sliding import SlidingModeSettings
from ..law.limits import ActuatorOptions
from ..law.loop import GROWTH_TOLERANCE
from ..surface.design_data import ModelWeights, Surface
from .assessment import Assessment, assess_design
from .diagnostics import warn_about_noise_band
from .findings import report_findings
from .margin_verification import GAIN_ERROR_DISK_MARGIN, verify_feedback, verify_margin
from .options import ControllerArguments, ControllerOptions, assess_feedback
from .reference_model import attach_reference_model
from .robustness import (
    describe_unstable_instance,
    warn_about_actuator_errors,
    warn_about_first_steps,
    warn_about_instances,
)
from .sampling import compute_period_upper_bound
from .suggestions import suggest_fixes
from .thresholds import MIN_DISK_MARGIN

DIAGNOSTIC_PERIOD_DIVISOR = (
    1e4  # At the maximum period divided by this value, only the options can cause a failure.
)


class VerifiedDesign(NamedTuple):
    """The data from which the controller is assembled."""

    settings: SlidingModeSettings
    dt: float
    weights: ModelWeights | None  # The weights of the reference model.
    stable: bool  # False only with check=False.


def build_verified_design(
    surface: Surface,
    dt: float | None,
    actuator_options: ActuatorOptions,
    options: ControllerOptions,
    check: bool,
) -> VerifiedDesign:
    arguments = ControllerArguments(surface, dt, actuator_options, options)
    feedback = _require_feedback(arguments)
    settings, dt = feedback.settings, feedback.dt

    def report_failure(message: str) -> None:
        if check:
            raise DesignError(message)
        warn(message)

    if not feedback.margin and feedback.decay_rate <= 0:
        suggestion = suggest_fixes(arguments, settings, dt)
        if check:
            raise DesignError(
                f"the loop is unstable at dt = {dt:g}; {suggestion}. check=False builds it anyway"
            )
        report_findings(verify_margin(0), suggestion, check=False)
        weights = surface.reference if assess_design(settings, dt, surface.reference).law else None
        return VerifiedDesign(settings, dt, weights, False)
    design, error = attach_reference_model(feedback)
    if error is not None:
        report_failure(
            str(error) if surface.tracking.outputs else f"{error}; {suggest_fixes(arguments, settings, dt)}"
        )
    if surface.instances is None:
        warn_about_actuator_errors(design)
    elif (message := describe_unstable_instance(surface.instances, feedback)) is not None:
        report_failure(message)
    elif error is None:
        warn_about_instances(surface.instances, design)
        warn_about_first_steps(surface.instances, design)
    if findings := verify_feedback(feedback):
        required_margin = MIN_DISK_MARGIN if findings[0].is_nominal else GAIN_ERROR_DISK_MARGIN
        suggestion = suggest_fixes(arguments, settings, dt, required_margin)
        report_findings(findings, suggestion, check=False)
    warn_about_nonlinearity(feedback)
    return VerifiedDesign(settings, dt, design.weights, True)


def _require_feedback(arguments: ControllerArguments) -> Assessment:
    """Assess the feedback; raise DesignError if the options yield no law, even with check=False."""
    design = assess_feedback(arguments)
    if design is None:
        settings = arguments.build_settings()
        settings.validate_options(compute_period_upper_bound(settings) / DIAGNOSTIC_PERIOD_DIVISOR)
        raise DesignError(
            f"no sampling period gives a clearly stable loop; {suggest_fixes(arguments, settings, None)}"
        )
    settings, dt = design.settings, design.dt
    if settings.beta is not None and settings.compute_alpha(dt).min() <= -1:
        raise DesignError(
            f"the loop is unstable at dt = {dt:g}: beta = {settings.beta.max():g} gives "
            f"|alpha| = |1 - beta dt| >= 1; {suggest_fixes(arguments, settings, dt)}"
        )
    if design.law is None:
        settings.validate_options(dt)
        if settings.estimator is not None:
            raise DesignError(
                "no stable Kalman filter was found; let its noises excite every undamped mode and the "
                "disturbance"
            )
        raise DesignError(
            f"the inputs cannot steer s at dt = {dt:g}; {suggest_fixes(arguments, settings, dt)}"
        )
    return design


def warn_about_nonlinearity(design: Assessment) -> None:
    settings = design.settings
    if settings.reaching is not None and design.compute_decay_rate("far") * design.dt < -GROWTH_TOLERANCE:
        alternative = "" if settings.reaching.TAKES_BETA else "Switching, with "
        warn(
            "the loop is stable only near s = 0: far from it the reaching term is too weak to stabilise the "
            "plant. Simulate the largest errors that you expect, "
            f"or use {alternative}predictor_order=1 and a beta"
        )
    if settings.noise_level is not None or settings.estimator is not None:
        warn_about_noise_band(settings.build_estimator(design.dt)[0])
