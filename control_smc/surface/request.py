"""The validated arguments of a surface design."""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from ..arguments import is_scalar, is_vector, parse_array, parse_positive_number, parse_weight_matrix
from ..errors import DesignError
from ..formatting import format_count, format_roots
from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import DeltaSystem
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.tracking.internal_model import Tracking
from ..plant.tracking.tracked_outputs import validate_tracking
from ..plant.validation.lti_conversion import MAX_SIZE
from ..type_aliases import Array
from .canonical_form import SlidingMotion
from .design_data import RuleFactors


class InfeasibleError(DesignError):
    """This kind of surface cannot meet the request, but another may."""


class NoOutputSurfaceError(InfeasibleError):
    """The plant admits no static or compensator surface for any request."""


@dataclass(frozen=True, eq=False)
class SurfaceRequest:
    """A surface request. Its fields are in the user's units, so it is valid at any scaling of the plant."""

    scaled: ScaledPlant
    tracking: Tracking = field(default_factory=Tracking)
    user_poles: Array | None = None
    user_observer_poles: Array | None = None
    user_Q: Array | None = None
    settling_time: float | None = None
    factors: RuleFactors = field(default_factory=RuleFactors)

    @property
    def poles(self) -> Array | None:
        return None if self.user_poles is None else self.scaled.units.scale_poles(self.user_poles)

    @property
    def observer_poles(self) -> Array | None:
        return (
            None
            if self.user_observer_poles is None
            else self.scaled.units.scale_poles(self.user_observer_poles)
        )

    @property
    def Q(self) -> Array | None:
        units = self.scaled.units
        return (
            None
            if self.user_Q is None
            else units.scale_weight(self.user_Q, self.tracking) / units.derivative_scale
        )

    @property
    def is_explicit(self) -> bool:
        """Whether the user specified the sliding motion, by poles or Q."""
        return self.user_poles is not None or self.user_Q is not None

    def append_internal_model(self, system: DeltaSystem, C: Array, D: Array | None = None) -> DeltaSystem:
        """Return ``system`` with the internal model appended, for the plant outputs ``C x + D u``."""
        return self.tracking.augment_system(system, self.scaled.units.rate, C, D)

    def augment_motion(self, motion: SlidingMotion, outputs: Array | None = None) -> SlidingMotion:
        """Append the internal model to ``motion``; ``outputs`` maps its outputs to the plant's."""
        Az, Bz = self.tracking.build_matrices(self.scaled.units.rate, self.scaled.system.dt)
        outputs = np.eye(motion.U.shape[1]) if outputs is None else outputs
        return motion.with_internal_model(Az, Bz @ outputs[list(self.tracking.outputs)])

    def check_pole_count(self, movable_count: int, fixed: Array) -> None:
        if self.poles is not None and len(self.poles) != movable_count:
            fixed_text = (
                f" (fixed: {format_roots(self.scaled.units.unscale_poles(fixed))})" if len(fixed) else ""
            )
            hint = ""
            if len(self.poles) < movable_count:
                hint = ", or increase tol if rounding or sampling has blurred a zero"
            raise DesignError(
                f"poles has {format_count(len(self.poles), 'value')}, but the sliding motion has "
                f"{format_count(movable_count, 'movable pole')}{fixed_text}; "
                f"specify exactly {movable_count}{hint}"
            )

    def check_observer_count(self, order: int, kind: str) -> None:
        if self.observer_poles is not None and len(self.observer_poles) != order:
            raise DesignError(
                f"observer_poles has {format_count(len(self.observer_poles), 'value')}, but the {kind} has "
                f"{format_count(order, 'state')}; specify exactly {order}"
            )


def parse_surface_request(
    scaled: ScaledPlant,
    poles: object = None,
    Q: object = None,
    observer_poles: object = None,
    track: object = None,
    frequencies: object = None,
    settling_time: object = None,
) -> SurfaceRequest:
    if poles is not None and Q is not None:
        raise DesignError("poles and Q each determine the surface; specify one of them, not both")
    tracking = validate_tracking(scaled, track, frequencies)
    return SurfaceRequest(
        scaled,
        tracking,
        _parse_poles(scaled, poles, "poles"),
        _parse_poles(scaled, observer_poles, "observer_poles"),
        None if Q is None else build_state_weight(scaled, Q, tracking),
        None if settling_time is None else parse_positive_number(settling_time, "settling_time"),
    )


def has_integrator_weights(Q: Array, state_count: int, tracking: Tracking) -> bool:
    """Return whether the shape of ``Q`` also covers the internal model."""
    return not tracking.outputs or not (is_scalar(Q) or state_count in Q.shape)


def build_state_weight(scaled: ScaledPlant, Q: object, tracking: Tracking) -> Array:
    """Return Q on the states and the internal model. An omitted integrator gets its output's weight."""
    n, array = len(scaled.plant.A), parse_array(Q, "Q")
    if has_integrator_weights(array, n, tracking):
        return parse_weight_matrix(array, n + tracking.state_count, "Q")
    weight, rows = parse_weight_matrix(array, n, "Q"), scaled.plant.C[list(tracking.outputs)]
    output_weights = np.diag(rows @ weight @ rows.T) / np.maximum((rows**2).sum(axis=1) ** 2, 1e-300)
    frequency_scales = scaled.units.unscale_frequency(1) ** (2.0 * np.array(tracking.integration_depths))
    return build_block_diagonal(weight, np.diag(np.outer(frequency_scales, output_weights).ravel()))


def _parse_poles(scaled: ScaledPlant, value: object, name: str) -> Array | None:
    if value is None:
        return None
    array = parse_array(value, name, kinds="iufc")
    if not is_vector(array):
        raise DesignError(f"{name} has shape {array.shape}; specify a list of poles")
    array = array.ravel()
    if len(array) > 2 * MAX_SIZE:
        raise DesignError(
            f"{name} has {len(array)} values, more than any plant takes; check_plant counts them"
        )
    unstable = abs(array) >= 1 if scaled.plant.dt else array.real >= 0
    if unstable.any():
        rule = "the plant is discrete, so specify poles in z, inside the unit circle"
        raise DesignError(
            f"{name} holds the unstable pole {array[unstable][0]:.5g}; "
            + (rule if scaled.plant.dt else "specify poles with negative real parts")
        )
    partners = array[optimize.linear_sum_assignment(abs(array[:, None] - array.conj()))[1]].conj()
    unpaired = abs(array - partners) > 1e-8 * abs(array)
    if unpaired.any():
        unpaired_pole = max(array[unpaired], key=lambda pole: abs(pole.imag))
        raise DesignError(
            f"{name} holds {unpaired_pole:.5g} without its conjugate; specify complex poles in pairs"
        )
    real = abs(array.imag) <= 1e-8 * abs(array)
    upper = array[~real & (array.imag > 0)]
    return np.r_[np.sort(array[real].real), np.sort(upper), np.sort(upper).conj()]
