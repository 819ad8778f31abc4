"""Report a nonlinear design's margin and findings, with their causes and the options that can fix them."""

import numpy as np

from ...formatting import format_count, format_single_line
from ...law.inversion.model import InversionDesign
from ...plant.traced import LINEAR_DESIGN_SUGGESTION
from ..findings import get_worst_finding, report_findings
from ..margin_verification import verify_margin
from .request import NonlinearRequest
from .validation import InversionOptions
from .verification import Verification

# A shorter period is suggested if the period and the delay exceed this fraction of the settling time.
MAX_HARMLESS_LATENCY = 0.01
SATURATION_TOLERANCE = 1e-6  # A fraction of the input's range.


def report_margin(design: InversionDesign, margin: float, check: bool) -> None:
    """Warn about a small disk margin. With `check`, raise DesignError if the loop is unstable."""
    suggestions = _suggest_timing(design)
    if design.noise is not None:
        suggestions.append("change the covariances of estimator")
    report_findings(verify_margin(margin), _join_suggestions(suggestions), check)


def report_verification(
    request: NonlinearRequest, design: InversionDesign, verification: Verification, options: InversionOptions
) -> list[str]:
    """Raise or warn about the worst finding, and return the lines of the printout."""
    law, scan, cases, _ = verification
    step_count = sum(len(sequence.steps) for case in cases for sequence in case.sequences)
    summary = (
        f"simulated {format_count(step_count, 'step')} in that range, on {format_count(len(cases), 'plant')}"
    )
    if findings := verification.findings:
        report_findings(findings, _explain_failure(request, design, verification, options), options.check)
        summary = f"{summary}: {get_worst_finding(findings).describe()}"
    scan.warn_of_failures()
    reason = ", since the design fails on that range otherwise" if options.estimate is None else ""
    parameter_lines = [
        f"estimates {format_single_line(name)} from {low:.4g} to {high:.4g}{reason}"
        for name, (low, _, high) in law.parameters.items()
    ]
    return [*parameter_lines, *scan.format_ranges(), summary]


def _explain_failure(
    request: NonlinearRequest, design: InversionDesign, verification: Verification, options: InversionOptions
) -> str:
    """Return the cause of the worst finding, and the options that the user has not specified yet."""
    worst = get_worst_finding(verification.findings)
    case, result = next(
        (case, result)
        for case, result in zip(verification.cases, verification.results, strict=True)
        if case.name == worst.plant_name
    )
    suggestions = []
    if worst.is_nominal:
        cause = "The model is exact in that simulation"
    elif not case.is_declared:
        cause = "The inverse relies on the actuators' gain"
        suggestions.append("declare the gain's range with UncertainPlant(..., input_gain=...)")
    elif unestimated := [name for name in request.declared_parameters if name not in design.model.estimated]:
        cause = f"The inverse uses the nominal values of {unestimated}"
        if options.estimate is not None:
            suggestions.append(f"add {unestimated} to estimate")
        suggestions.append("narrow the parameter ranges")
    else:
        cause = "The inverse starts with the nominal parameter values"
        suggestions.append("narrow the parameter ranges")

    applied = design.model.u0 + (result.inputs.T - design.model.u0) / case.input_gain
    slack = np.minimum(applied - design.lower, design.upper - applied).min(axis=0, initial=np.inf)
    is_saturated = slack < SATURATION_TOLERANCE * (design.upper - design.lower)
    if saturated := [format_single_line(request.inputs[j]) for j in np.flatnonzero(is_saturated)]:
        cause += f", and {', '.join(saturated)} saturates"
    if not design.constraints.output_limits:
        suggestions.append("restrict the range with output_limits")
    return f"{cause}. {_join_suggestions([*suggestions, *_suggest_timing(design)])}"


def _suggest_timing(design: InversionDesign) -> list[str]:
    is_coarse = design.dt * (1 + design.delay) > MAX_HARMLESS_LATENCY * design.settling_time
    return ["change settling_time", *(["decrease dt"] if is_coarse else [])]


def _join_suggestions(suggestions: list[str]) -> str:
    return f"You can {', '.join(suggestions)}, or {LINEAR_DESIGN_SUGGESTION}"
