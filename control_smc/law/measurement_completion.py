"""Replace missing measurements by their conditional mean, given the valid ones of the same sample.

With S for the covariance of the prediction error, and the subscripts m for missing and v for valid::

    y_m = predicted_m + S_mv inv(S_vv) (y_v - predicted_v)

The completed y is consistent across the sensors, whereas a bare prediction disagrees with the valid sensors
by the effect of the last sample's model error. It also gives a steady-state Kalman filter the same estimate
as an update with the valid sensors alone.
"""

from dataclasses import dataclass

import numpy as np

from ..type_aliases import Array
from .element import Element, Region


@dataclass(frozen=True, eq=False)
class MeasurementCompletion(Element):
    """Map ``[missing; predicted y; y]`` to y with its missing entries estimated."""

    # S with each column divided by its diagonal entry, since squared units could overflow a float.
    regression: Array
    period: Array  # The period of each wrapped angle, and 0 for any other output.
    output_count: int

    C_FUNCTION = "apply_measurement_completion"

    @property
    def max_valid_count(self) -> int:
        """The most valid entries of an incomplete y, which bounds the cost of the C function."""
        return self.output_count - 1

    def apply(self, argument: Array, out: Array) -> None:
        flags, predicted, y = argument.reshape(3, self.output_count)
        is_missing = flags > 0.5
        innovation, period = (y - predicted)[~is_missing], self.period[~is_missing]
        innovation -= period * np.floor(innovation / np.where(period > 0, period, 1) + 0.5)
        completed = y.copy()
        completed[is_missing] = predicted[is_missing] + self.compute_gain(is_missing) @ innovation
        out[:] = completed

    def compute_gain(self, is_missing: Array) -> Array:
        """Return ``S_mv inv(S_vv)``."""
        columns = self.regression[:, ~is_missing]
        return np.linalg.solve(columns[~is_missing].T, columns[is_missing].T).T

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0
