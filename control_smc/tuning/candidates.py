"""One candidate design of `tune`: as a law for the search, a controller, and source code."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..baselines.lq import BASELINE_KINDS, build_lq_components, lqr_baseline
from ..design.controller import sliding_mode_controller
from ..design.settings import parse_settings
from ..design.surface_design import output_sliding_surface
from ..errors import DesignWarning
from ..law.assembly.assembly import assemble_law
from ..law.constraint_options import ConstraintOptions
from ..law.constraints.pipeline import build_complete_law
from ..law.law import Law
from ..law.limits import ActuatorOptions
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .design_models import DesignModel

# Significant digits of a design's parameters, when printed and during finite differencing.
PRINTED_DIGITS, FULL_DIGITS = 4, 16


def round_significant(values: Array | float, digits: int = PRINTED_DIGITS) -> Any:
    """Round to ``digits`` significant digits. Return nested lists, or a float for a single entry."""
    flat = np.ravel(values).tolist()
    if digits < FULL_DIGITS:
        flat = [float(f"{value:.{digits}g}") + 0.0 for value in flat]
    return flat[0] if len(flat) == 1 else np.reshape(flat, np.shape(values)).tolist()


class TuningConstraints(NamedTuple):
    actuator_options: ActuatorOptions
    constraint_options: ConstraintOptions


class TuningTrial(NamedTuple):
    """A design in the form in which it is evaluated."""

    law: Law  # The linear metrics are evaluated on this unconstrained law.
    settling_time: float | None
    # The constrained law is built on demand, because building a governor is slow.
    build_constrained_law: Callable[[], Law]
    headroom: float = 0.0  # This is the headroom of the reference model.


@dataclass(frozen=True, eq=False)
class TuningCandidate:
    """The arguments of the public design calls for one design."""

    family: str
    model: DesignModel
    weights: Array  # This is the diagonal of Q, or a matrix W with Q = W'W.
    options: dict[str, Any]
    constraints: TuningConstraints
    settling_time: float | None = None  # The unit steps are evaluated against this deadline.

    @property
    def _Q(self) -> Array:
        return np.diag(self.weights) if self.weights.ndim == 1 else self.weights.T @ self.weights

    def build_trial(self) -> TuningTrial:
        """Build the law of `build_controller`, without the checks that the search makes itself."""
        model, options = self.model, dict(self.options)
        scaled, tracking, dt = model.request.scaled, model.request.tracking, model.dt
        actuator_options, constraint_options = self.constraints
        reference_options, kalman = options.pop("reference_model", None), options.get("estimator")
        estimator = None if kalman is None else model.get_estimator(kalman)
        if self.family in BASELINE_KINDS:
            kalman = kalman or (0, None, None, None)
            parts = build_lq_components(
                scaled, dt, self.family, self._Q, options["R"], tracking, actuator_options, kalman, estimator
            )
        else:
            settings = parse_settings(model.get_surface(self._Q), hardware=actuator_options, **options)
            parts = settings.build_components(dt, cached_estimator=estimator)
        if reference_options is not None:
            parts = parts._replace(
                model=model.get_reference_model(
                    reference_options, actuator_options.delay, constraint_options.reference_order
                )
            )
        reads_state = self.family == "lqr"
        law = replace(assemble_law(parts), constraint_options=constraint_options, reads_state=reads_state)
        build_constrained_law = partial(
            build_complete_law,
            parts,
            constraint_options,
            scaled,
            tracking,
            reads_state=reads_state,
            check_limits=False,
        )
        return TuningTrial(
            law,
            self.settling_time,
            cache(build_constrained_law),
            0.0 if reference_options is None else reference_options.headroom,
        )

    def _build_arguments(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the keyword arguments of the surface (except Q) and of the controller."""
        surface_options: dict[str, Any] = {
            "kind": self.family if self.family in BASELINE_KINDS else "observer"
        }
        if self.model.track:
            surface_options["track"] = list(self.model.track)
        controller_options = dict(self.options)
        actuator_options, constraint_options = self.constraints
        if actuator_options.limits is not None:
            controller_options["limits"] = actuator_options.limits
        if actuator_options.delay:
            controller_options["delay"] = actuator_options.delay
        controller_options |= constraint_options.to_keywords()
        if constraint_options.feedforward:
            controller_options["feedforward"] = list(constraint_options.feedforward.values())
        return surface_options, controller_options

    def build_controller(self) -> ct.NonlinearIOSystem:
        (surface_options, controller_options), plant, dt = (
            self._build_arguments(),
            self.model.plant,
            self.model.dt,
        )
        if self.family in BASELINE_KINDS:
            return lqr_baseline(plant, dt, Q=self._Q, **surface_options, **controller_options)
        # A surface's warnings apply to its default controller, not to this evaluated one.
        with suppress_warnings(DesignWarning):
            surface = output_sliding_surface(plant, Q=self._Q, **surface_options)
        return sliding_mode_controller(surface, dt, **controller_options)

    def format_code(self) -> str:
        """Return the source code of the calls that `build_controller` makes."""
        (surface_options, controller_options), name, dt = (
            self._build_arguments(),
            self.model.name,
            self.model.dt,
        )
        lines, Q = [self.model.code] if self.model.code else [], f"Q={self.weights.tolist()}"
        if self.weights.ndim == 2:
            rows = "".join(f"    {row},\n" for row in self.weights.tolist())
            lines, Q = ["import numpy as np", *lines, f"W = np.array([\n{rows}])"], "Q=W.T @ W"
        if self.family in BASELINE_KINDS:
            lines.append(
                "controller = "
                + _format_call("lqr_baseline", f"{name}, {dt!r}, {Q}", surface_options | controller_options)
            )
        else:
            lines.append(
                "surface = " + _format_call("output_sliding_surface", f"{name}, {Q}", surface_options)
            )
            lines.append(
                "controller = "
                + _format_call("sliding_mode_controller", f"surface, {dt!r}", controller_options)
            )
        return "\n".join(lines)


def _format_call(function: str, leading_arguments: str, options: dict[str, Any]) -> str:
    lines = [leading_arguments, *(f"{name}={value!r}" for name, value in options.items())]
    text = "".join(f"    {line},\n" for line in lines).replace(", outside=", ",\n        outside=")
    text = re.sub(r"\b(?=[A-Z]\w+\()", "smc.", text)
    return f"smc.{function}(\n" + re.sub(r"\binf\b", "float('inf')", text) + ")"
