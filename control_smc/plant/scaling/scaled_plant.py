"""The scaled plant, on which every design is computed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ...arguments import parse_positive_number
from ...blas_threads import limit_blas_threads
from ...errors import DesignError
from ...formatting import format_roots
from ...numerics.balanced_truncation import compute_balanced_truncation
from ...numerics.delta_operator import DeltaSystem, convert_to_delta_form, select_unstable_poles
from ...type_aliases import Array
from ..model import LinearModel
from ..structure.decomposition import KalmanDecomposition, decompose_system, split_range
from .scale_factors import (
    compute_natural_frequency,
    compute_signal_scales,
    compute_state_scales,
    find_nonzero_poles,
    remove_delay_poles,
)
from .units import Units

DEFAULT_TOL = 1e-10
# The decay rate that design assigns to a conserved quantity, in scaled time. It is fast, so that it limits
# nothing.
CONSERVED_MODE_DECAY_RATE = 30.0


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """A plant in units in which its entries are near one, with its Kalman decomposition."""

    plant: LinearModel  # The model without round-off entries.
    system: DeltaSystem
    D: Array
    units: Units
    decomposition: KalmanDecomposition
    # The columns are the independent input directions. This is the identity if no input is redundant.
    directions: Array
    tol: float
    user_plant: LinearModel  # The user's unmodified model, on which designs are verified.

    @cached_property
    def minimal(self) -> DeltaSystem:
        return self.system.project_states(self.decomposition.basis, self.decomposition.left)

    @property
    def by_actuator(self) -> tuple[DeltaSystem, Array]:
        """The minimal system and D with one column per actuator, even under a fixed-ratio allocation."""
        return self.system.project_states(
            self.decomposition.basis, self.decomposition.left
        ), self.units.scale_output_rows(self.units.scale_input_columns(self.plant.D))

    @property
    def independent(self) -> DeltaSystem:
        """The full-order system, driven through its independent input directions."""
        return self.system._replace(B=self.system.B @ self.directions)

    def with_frequency_scale(self, rate: float) -> ScaledPlant:
        """Return the plant scaled to unit gain at `rate` rad/s, the default design bandwidth."""
        plant = self.plant if self.plant is self.user_plant else self.user_plant.remove_roundoff(rate)
        return _scale_at_frequency(self.user_plant, plant, rate, self.tol)

    def with_period(self, dt: float) -> ScaledPlant:
        """Return a plant with ``dt=True`` at the period `dt`. Only the time unit changes."""
        units = replace(self.units, rate=self.units.rate * self.plant.dt / dt, dt=dt)
        return replace(
            self, plant=self.plant.with_period(dt), units=units, user_plant=self.user_plant.with_period(dt)
        )

    def truncate_states(self, tol: float) -> ScaledPlant:
        """Return the plant after balanced truncation of the stable states that add less than `tol` to the
        gain.
        """
        basis, left = compute_balanced_truncation(self.minimal, tol)
        return replace(
            self,
            decomposition=self.decomposition._replace(
                basis=self.decomposition.basis @ basis, left=left @ self.decomposition.left
            ),
        )

    def remove_conserved_modes(self, roots: Array) -> Array:
        """Return the scaled `roots` without the artificial poles of the conserved quantities."""
        distances = abs(roots / _compute_conserved_pole(self.system.dt) - 1)
        nearest = np.argsort(distances)[: len(self.plant.dependent_states)]
        return np.delete(roots, nearest[distances[nearest] < 1e-3])

    def format_unstable_poles(self, poles: Array) -> str:
        """Format the unstable ones among the scaled `poles`, or return an empty string if there are none."""
        unstable = select_unstable_poles(poles, self.system.dt)
        rounded = np.where(abs(unstable.real) < 1e-12, 1j * unstable.imag, unstable)
        return format_roots(self.units.unscale_poles(rounded)) if len(unstable) else ""


@limit_blas_threads()
def scale_plant(user_plant: LinearModel, tol: object = None) -> ScaledPlant:
    """Return `user_plant` scaled at its natural frequency.

    `tol` is the relative tolerance of rank decisions.
    """
    tolerance = DEFAULT_TOL if tol is None else parse_positive_number(tol, "tol")
    if tolerance >= 0.1:
        raise DesignError(
            f"tol is {tolerance:g}; specify the relative accuracy of the plant's data, below 0.1"
        )
    try:
        with np.errstate(over="raise", invalid="raise"):
            plant = user_plant.remove_roundoff()
            system = convert_to_delta_form(plant.A, plant.B, plant.C, plant.dt)
            scaled = _scale_at_frequency(
                user_plant, plant, _compute_plant_frequency(plant, find_nonzero_poles(system.A)), tolerance
            )
            if len(scaled.decomposition.hidden):
                # Hidden modes must not determine the natural frequency.
                poles = find_nonzero_poles(scaled.minimal.A, linalg.norm(scaled.system.A)) * scaled.units.rate
                rate = _compute_plant_frequency(plant, poles)
                if not np.isclose(rate, scaled.units.rate, rtol=1e-9, atol=0):
                    scaled = _scale_at_frequency(user_plant, plant, rate, tolerance)
    except FloatingPointError, ValueError:
        raise DesignError(
            "the entries of the plant's A, B, C and D span too many decades for double precision; rescale "
            "its states, inputs and outputs"
        ) from None
    return scaled


def _compute_conserved_pole(scaled_dt: float) -> float:
    return -min(CONSERVED_MODE_DECAY_RATE, 1 / scaled_dt) if scaled_dt else -CONSERVED_MODE_DECAY_RATE


def _compute_plant_frequency(plant: LinearModel, poles: Array) -> float:
    return compute_natural_frequency(
        remove_delay_poles(poles, plant.dt) if plant.delay_state_count else poles, plant.dt
    )


def _scale_at_frequency(user_plant: LinearModel, plant: LinearModel, rate: float, tol: float) -> ScaledPlant:
    system = convert_to_delta_form(plant.A, plant.B, plant.C, plant.dt)
    A, B, C, dt = system.A / rate, system.B / rate, system.C, system.dt * rate
    if plant.dependent_states:
        projection = plant.level_set_projection
        A, B = projection @ A + _compute_conserved_pole(dt) * (np.eye(len(A)) - projection), projection @ B
    input_scales, output_scales = compute_signal_scales(DeltaSystem(A, B, C, dt), plant.D)
    B, C = B * input_scales, C / output_scales[:, None]
    state_factors = compute_state_scales(A, B, C)
    system = DeltaSystem(
        A / state_factors[:, None] * state_factors, B / state_factors[:, None], C * state_factors, dt
    )
    decomposition = decompose_system(system, tol)
    directions, redundant = split_range(system.B.T @ decomposition.basis, tol * linalg.norm(system.B))
    if not redundant.size:
        directions = np.eye(len(input_scales))
    units = Units(rate, state_factors, input_scales, output_scales, plant.dt)
    return ScaledPlant(
        plant,
        system,
        units.scale_output_rows(units.scale_input_columns(plant.D)),
        units,
        decomposition,
        directions,
        tol,
        user_plant,
    )


def compute_minimal_realisation(
    A: Array, B: Array, C: Array, D: Array, dt: float
) -> tuple[Array, Array, Array]:
    """Return a minimal realisation, which has new state coordinates only if there are hidden modes."""
    if not len(A):
        return A, B, C
    scaled = scale_plant(
        LinearModel(A=A, B=B, C=C, D=D, dt=dt, input_labels=(), output_labels=(), state_labels=(), name="")
    )
    if not len(scaled.decomposition.hidden):
        return A, B, C
    minimal, units = scaled.minimal, scaled.units
    A = units.derivative_scale * minimal.A + np.eye(len(minimal.A)) * bool(dt)
    return (
        A,
        units.derivative_scale * units.unscale_input_columns(minimal.B),
        units.unscale_output_rows(minimal.C),
    )
