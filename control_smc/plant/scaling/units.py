"""The conversion between the user's units and the scaled units in which designs are computed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...type_aliases import Array
from ..tracking.internal_model import Tracking


@dataclass(frozen=True, eq=False)
class Units:
    """The size of each scaled unit in the user's units: ``x = states * x_n``, likewise u and y.

    Time is ``t = t_n / rate``. A ``scale_...`` method converts from the user's units, and an ``unscale_...``
    method converts back.
    """

    rate: float
    states: Array
    inputs: Array
    outputs: Array
    dt: float  # The plant's sampling period; 0 in continuous time.

    def scale_time(self, seconds: float) -> float:
        return seconds * self.rate

    def unscale_time(self, time: float) -> float:
        return time / self.rate

    def scale_frequency(self, radians_per_second: float) -> float:
        return radians_per_second / self.rate

    def unscale_frequency(self, frequency: float) -> float:
        return frequency * self.rate

    def scale_poles(self, poles: Array) -> Array:
        """Convert poles in s, or in z for a discrete plant, to poles of the scaled delta form."""
        return ((poles - 1) / self.dt if self.dt else poles) / self.rate

    def unscale_poles(self, poles: Array) -> Array:
        """Convert poles of the scaled delta form to poles in s or z, sorted slowest first."""
        poles = np.asarray(poles, complex) * self.rate
        poles = 1 + self.dt * poles if self.dt else poles
        return poles[np.argsort(-(abs(poles) if self.dt else poles.real), kind="stable")]

    @property
    def derivative_scale(self) -> float:
        """The factor from a scaled derivative to the user's x' or, for a discrete plant, ``x+ - x``."""
        return self.dt * self.rate or self.rate

    def scale_input_rows(self, rows: Array) -> Array:
        """Scale a matrix whose rows are inputs."""
        return rows / self.inputs[:, None]

    def unscale_input_rows(self, rows: Array) -> Array:
        return rows * self.inputs[:, None]

    def scale_output_rows(self, rows: Array, indices: Sequence[int] | None = None) -> Array:
        """Scale a matrix whose rows are the outputs `indices` (default: all), or their references."""
        return rows / (self.outputs if indices is None else self.outputs[list(indices)])[:, None]

    def unscale_output_rows(self, rows: Array) -> Array:
        return rows * self.outputs[:, None]

    def scale_output_columns(self, gain: Array) -> Array:
        """Scale a gain whose columns multiply the outputs."""
        return gain * self.outputs

    def unscale_output_columns(self, gain: Array) -> Array:
        return gain / self.outputs

    def scale_input_columns(self, gain: Array) -> Array:
        return gain * self.inputs

    def unscale_input_columns(self, gain: Array) -> Array:
        return gain / self.inputs

    def unscale_state_columns(self, gain: Array) -> Array:
        return gain / self.states

    def compute_internal_model_scales(self, tracking: Tracking) -> Array:
        """Return the scales of the internal model's states."""
        return np.outer(
            self.rate ** -np.array(tracking.integration_depths, float), self.outputs[list(tracking.outputs)]
        ).ravel()

    def scale_weight(self, Q: Array, tracking: Tracking) -> Array:
        """Scale a quadratic weight on the plant's states followed by the internal model's."""
        scale = np.r_[self.states, self.compute_internal_model_scales(tracking)]
        return Q * np.outer(scale, scale)

    def compute_unit_deviations(self, tracking: Tracking) -> Array:
        """Return the scaled standard deviations of plant and internal model states that are 1 in the user's
        units.
        """
        return 1 / np.r_[self.states, self.compute_internal_model_scales(tracking)]

    def scale_covariance(self, matrix: Array, of: Literal["states", "inputs", "outputs"]) -> Array:
        scale = getattr(self, of)
        return matrix / np.outer(scale, scale)

    def with_state_measurement(self) -> Units:
        """Return the units for a controller that measures x instead of y."""
        return replace(self, outputs=self.states)
