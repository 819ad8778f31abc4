"""Weights that are independent of a plant's units and coordinates, as the centre of the search."""

from typing import Any

import numpy as np

from ..numerics.block_matrices import build_block_diagonal
from ..surface.user_reference_model import ReferenceModel
from ..type_aliases import Array
from .candidates import PRINTED_DIGITS, round_significant
from .design_models import DesignModel

NORMALISED_CROSSOVER = 4.0  # This is the crossover frequency times the settling time.


class NormalisedSignals:
    """A design model's signals in the user's units, each divided by its magnitude at one frequency."""

    def __init__(self, model: DesignModel, bandwidth: float) -> None:
        request, self._bandwidth, self._track = model.request, bandwidth, list(model.track)
        scaled, units = request.scaled, request.scaled.units
        (A, B, C, dt), frequency = scaled.system, units.scale_frequency(bandwidth)
        # The point is off the imaginary axis, so that no resonance sets a magnitude.
        point = frequency * np.exp(1.1j)
        states = np.linalg.solve((np.expm1(point * dt) / dt if dt else point) * np.eye(len(A)) - A, B)
        response = C @ states + scaled.D
        inputs = 1 / _compute_row_norms(response.T / _compute_row_norms(response))
        outputs = _compute_row_norms(response * inputs)
        self.inputs, self.outputs = inputs * units.inputs, outputs * units.outputs
        self.states = np.linalg.norm(states * inputs, axis=1) * units.states

        scaled_response = response * inputs / outputs[:, None]
        squares, self._directions = np.linalg.eigh((scaled_response.conj().T @ scaled_response).real)
        # Null-space directions have zero gain, and are assigned the minimum gain of the other directions.
        self._gains = np.sqrt(
            np.maximum(squares, max(squares[-min(scaled_response.shape)], 1e-8 * squares[-1]))
        )

        # The rows act on the states and then the integrators. The time unit is 1 / bandwidth.
        (n, _), track = scaled.minimal.B.shape, list(model.track)
        A, B, *_ = request.append_internal_model(scaled.minimal, scaled.minimal.C, scaled.D)
        minimal = build_block_diagonal(
            scaled.decomposition.left, np.eye(len(track))
        ) * units.compute_unit_deviations(request.tracking)
        y = np.pad(scaled.minimal.C, ((0, 0), (0, len(track)))) / outputs[:, None]
        z = frequency * np.eye(len(track), len(A), k=n) / outputs[track, None]
        integral = np.linalg.pinv(np.hstack([A, B * inputs]) / frequency)[len(A) :]
        self.y, self.rate_of_y, self.integral_of_y, self.integral_of_u = (
            _remove_roundoff(rows) @ minimal for rows in (y, y @ A / frequency, z, integral)
        )

    def compute_input_shaping(self, variable: Array | None = None) -> Array:
        """Return the square root of an input weight that gives all input directions the same bandwidth.

        ``variable`` raises the bandwidth of the high-gain directions, which an ill-conditioned plant
        needs.
        """
        fraction = 0 if variable is None else 1 + 0.25 * variable
        return (
            self._directions * self._gains * (self._gains[0] / self._gains) ** fraction @ self._directions.T
        )

    def build_reference_model(
        self, variables: dict[str, Array], settling_time: float, digits: int = PRINTED_DIGITS
    ) -> ReferenceModel:
        """Build the reference model from the variables of `get_reference_variable_sizes`."""
        return ReferenceModel(
            round_significant(self.outputs[self._track] ** -2.0, digits),
            build_weight_matrix(
                self.compute_input_shaping() / self.inputs / 10 ** (variables["reference effort"] + 1.5),
                digits,
            ),
            derivative=round_significant(
                10 ** (0.25 * variables["reference damping"] - 0.3) / self._bandwidth, digits
            ),
            lag=round_significant(0.1 * settling_time * 10 ** (0.2 * variables["lag"]), digits),
            headroom=round_significant(1 - 1 / compute_slowdown(variables.get("headroom", 0.0)), digits),
        )


def compute_slowdown(variable: Array | float) -> Array:
    """Return the factor by which the headroom ``variable`` lengthens a large-signal step."""
    return np.exp2(np.maximum(variable, 0) / 2)


def get_reference_variable_sizes(lag_count: int) -> dict[str, int]:
    return {"reference effort": 1, "reference damping": 1, "lag": lag_count}


def build_weight_matrix(factor: Array, digits: int) -> Any:
    """Return ``factor.T @ factor``, rounded; a full matrix's small eigenvalues need twice the digits."""
    product = factor.T @ factor
    return round_significant((product + product.T) / 2, digits if len(factor) == 1 else 2 * digits)


def _compute_row_norms(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1)
    return np.maximum(norms, 1e-9 * norms.max())


def _remove_roundoff(rows: Array) -> Array:
    return np.where(abs(rows) > 1e-12 * abs(rows).max(axis=1, keepdims=True), rows, 0)
