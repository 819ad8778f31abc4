"""`SampledResponse`, the public result of a simulation."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import control as ct
import numpy as np

from ..arguments import parse_positive_number, parse_vector
from ..blocks.wiring import Wiring
from ..errors import DesignError
from ..formatting import format_count, format_single_line
from ..law.constraint_options import ConstraintOptions
from ..law.inversion.law import label_parameter_estimates
from ..law.limit_violation import VIOLATION_WARNING_PERCENT
from ..law.limits import Bounds
from ..law.norm_saturation import NormLimit
from ..plotting.time_responses import (
    ResponseCurves,
    is_line_style,
    plot_time_responses,
    plot_with_python_control,
)
from ..type_aliases import Array
from .limit_violation import measure_limit_violation
from .scenario import Scenario
from .simulation_record import SimulationTrace
from .step_info import compute_step_info, find_step_index

# The governed reference is plotted if it differs from the reference by this fraction of the signal's range.
MIN_VISIBLE_DIFFERENCE = 1e-3


class SampledResponse(ct.TimeResponseData):
    """A ``control.TimeResponseData`` of a sampled loop, returned by `sampled_response`.

    Attributes
    ----------
    time, inputs, outputs, states
        The applied u, the true y and the plant's x, shaped as python-control shapes them.
    sliding : ndarray or None
        s, computed from the noise-free y and from any controller state that the surface includes.
    estimated_disturbance : ndarray or None
        The controller's estimate of the matched disturbance f, which includes model error at the input.
    estimated_parameters : dict
        The history of each parameter named in the controller's ``estimate``.
    governed_reference : ndarray or None
        The output of the reference governor, if the controller has one.
    limit_excess : float or None
        The largest violation of the controller's ``output_limits``, in percent of the distance from the
        operating point to that limit: 0 if all hold, and None if the controller has none.
    diverged : bool
        If True, ``success`` is False and ``message`` holds the cause. A failure of the ODE solver also
        clears ``success``, but is not a divergence.

    See Also
    --------
    sampled_response, control.TimeResponseData
    """

    def __init__(
        self, trace: SimulationTrace, scenario: Scenario, wiring: Wiring, tracked: tuple[int, ...]
    ) -> None:
        plant = scenario.plant
        requested_times = slice(None, None, scenario.grid.stride)
        super().__init__(
            scenario.grid.time[:2],
            trace.y[:, :2],
            trace.x[:, :2],
            trace.u[:, :2],
            output_labels=list(plant.output_labels),
            state_labels=list(plant.state_labels),
            input_labels=list(plant.input_labels),
            sysname=plant.name,
            success=trace.failure is None,
            message=trace.failure,
        )
        # The base class copies its arguments, which would cost a third of a long run's time and memory.
        self.t = scenario.grid.time[requested_times].copy()
        self.y = trace.y[:, requested_times]
        self.x = trace.x[:, requested_times]
        self.u = trace.u[:, requested_times]
        self._sliding, self._disturbance_estimate = (
            None if signal is None else signal[:, requested_times] for signal in (trace.s, trace.f)
        )
        self._diverged = trace.diverged
        self._limits = wiring.limits
        law = wiring.law
        self._references = {}
        if scenario.reference is not None:
            target = scenario.reference if trace.target is None else trace.target
            self._references = dict(zip(tracked, np.array(target[:, requested_times]), strict=False))
        self._governed = None if trace.governed is None else trace.governed[:, requested_times]
        self._parameters = {}
        if law is not None and trace.parameters is not None:
            self._parameters = label_parameter_estimates(law, trace.parameters[:, requested_times])
        self._tracked, self._time_unit = wiring.tracked_indices, plant.time_unit
        constraints = ConstraintOptions() if law is None else law.constraint_options
        self._output_limits = {
            wiring.measurement_indices[index]: bounds for index, bounds in constraints.output_limits.items()
        }
        self._limit_violation = measure_limit_violation(trace, wiring)
        self._s_gains = np.zeros(len(self.y))  # This is the gain from each output to s.
        if law is not None and law.sliding is not None:
            self._s_gains[wiring.measurement_indices] = abs(law.sliding[:, law.layout["y"]]).max(axis=0)

    def _reshape_signal(self, signal: Array | None) -> Array | None:
        """Apply python-control's ``squeeze`` and ``transpose`` conventions to `signal`."""
        if signal is None:
            return None
        squeeze = (
            ct.config.defaults["control.squeeze_time_response"] if self.squeeze is None else self.squeeze
        )
        if squeeze or (squeeze is None and self.issiso):
            signal = signal.squeeze()
        return signal.T if self.transpose else signal

    @property
    def sliding(self) -> Array | None:
        return self._reshape_signal(self._sliding)

    @property
    def estimated_disturbance(self) -> Array | None:
        return self._reshape_signal(self._disturbance_estimate)

    @property
    def estimated_parameters(self) -> dict[str, Array]:
        return dict(self._parameters)

    @property
    def governed_reference(self) -> Array | None:
        return self._reshape_signal(self._governed)

    @property
    def limit_excess(self) -> float | None:
        return None if self._limit_violation is None else self._limit_violation.percent

    @property
    def diverged(self) -> bool:
        return self._diverged

    def step_info(
        self, SettlingTimeThreshold: float = 0.02, RiseTimeLimits: Sequence[float] = (0.1, 0.9)
    ) -> dict[str, float] | list[dict[str, float]]:
        """Return the metrics of ``control.step_info``: a dict, or a list of dicts for several tracked
        outputs.

        The step extends from the output's value when the reference changes to the reference's final value, so
        an output with a steady-state error never settles. Undefined metrics are NaN.
        """
        settling_band = parse_positive_number(SettlingTimeThreshold, "SettlingTimeThreshold")
        rise_limits = parse_vector(RiseTimeLimits, 2, "RiseTimeLimits").tolist()
        if not self._has_step_reference():
            raise DesignError(
                "this run has no step; pass a reference that is constant or changes once, and a "
                "controller designed with track=[...]"
            )
        step_infos = [
            compute_step_info(self.t, self.y[row], reference, settling_band, rise_limits)
            for row, reference in self._references.items()
        ]
        return step_infos[0] if len(step_infos) == 1 else step_infos

    def _has_step_reference(self) -> bool:
        return bool(self._references) and all(
            find_step_index(signal) is not None for signal in self._references.values()
        )

    def _build_curves(self, name: str) -> ResponseCurves:
        """Return the signals and limits to plot, with `name` as their legend entry."""
        if not self.success:
            name += " (diverged)" if self.diverged else " (solver failed)"
        bounds = radius = None
        if isinstance(self._limits, Bounds):
            bounds = np.array([self._limits.lower, self._limits.upper])
        elif isinstance(self._limits, NormLimit):
            radius = self._limits.radius
        scale = float(self._s_gains @ np.nan_to_num(abs(self.y)).max(axis=1))
        governed = {}
        for index, row in enumerate(self._tracked if self._governed is not None else ()):
            governed_reference = cast(Array, self._governed)[index]
            reference = self._references.get(row)
            if reference is not None and abs(
                governed_reference - reference
            ).max() > MIN_VISIBLE_DIFFERENCE * np.ptp(np.r_[reference, self.y[row, 0]]):
                governed[row] = governed_reference
        annotations = (bounds, radius, self._output_limits, governed, self._time_unit)
        return ResponseCurves(name, self.t, self.y, self.u, self._sliding, scale, *annotations)

    def plot(
        self,
        *fmt: str,
        title: str | None = None,
        error: bool = False,
        units: Mapping[str, str] | None = None,
        **style: Any,
    ) -> ct.ControlPlot:
        """Plot y with its references, u with its limits, and s. Other arguments set the line style.

        With ``error``, y - r of each tracked output is plotted too. ``units`` adds a unit to the
        axis of each signal that it names, as in ``{"angle": "rad"}``.
        Any option of ``control.time_response_plot``, such as ``ax``, selects python-control's layout instead.
        """
        if any(name == "label" or not is_line_style(name) for name in style):
            return plot_with_python_control(self, fmt, title, style, units)
        if title is None:
            title = f"Diverged: {self.message}" if self.diverged else self.message or "Sampled response"
        curves = self._build_curves("")._replace(name="")
        return plot_time_responses(
            [curves], self.output_labels, self.input_labels, self._references, title, fmt, style, error, units
        )

    def __repr__(self) -> str:
        summary = (
            f"sampled response over {format_count(len(self.t), 'time')}, from {self.t[0]:g} to {self.t[-1]:g}"
        )
        if not self.success:
            status = "DIVERGED" if self.diverged else "UNFINISHED"
            return f"{summary}\n  {status}: {format_single_line(self.message)}"
        if self._limit_violation and self._limit_violation.percent > VIOLATION_WARNING_PERCENT:
            summary += f"\n  {self._limit_violation.describe(self.output_labels)}"
        return f"{summary}\n  peak |u| {abs(self.u).max():.4g}, final |y| {np.linalg.norm(self.y[:, -1]):.4g}"
