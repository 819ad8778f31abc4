"""Warnings for a plant and a controller whose operating points are inconsistent."""

import numpy as np

from ..blocks.wiring import Wiring
from ..errors import DesignError, warn
from ..law.inversion.law import InvertingLaw
from ..law.law import Law
from ..plant.model import AnyModel, LinearModel, NonlinearModel
from ..plant.scaling.scale_factors import compute_equilibration
from ..plant.validation.operating_point import Linearisation
from ..type_aliases import Array
from ..warning_filters import suppress_warnings

OPERATING_POINT_SUGGESTION = (
    "pass the same Plant(sys, operating_point=...) to the design and to the simulation"
)

# Residuals below these fractions of the terms that produce them count as zero.
CANCELLATION_TOLERANCE = 1e-6
EQUILIBRIUM_TOLERANCE = 1e-3
ROUNDOFF_TOLERANCE = 1e-12


def check_operating_points(plant: AnyModel, wiring: Wiring, initial_state: Array) -> None:
    """Warn if the controller's operating point is missing, or is not an equilibrium of `plant`."""
    law = wiring.law
    if law is None or (isinstance(law, InvertingLaw) and isinstance(plant, NonlinearModel)):
        return  # A nonlinear design is valid at every operating point.
    has_operating_point = law.equilibrium_input.any() or law.origin.any()
    if plant.point is not None:
        if not has_operating_point and (
            plant.point.u.any() or wiring.select_measurements(plant.point.y, plant.point.x).any()
        ):
            warn(
                "the plant has an operating point and the controller has none, so it will regulate "
                f"y to 0; {OPERATING_POINT_SUGGESTION}"
            )
    elif isinstance(plant, NonlinearModel):
        if not has_operating_point and (residual := _describe_origin_residual(plant, initial_state)):
            warn(
                f"the origin is no equilibrium of this plant ({residual}), and the controller has no "
                f"operating point, so it assumes an equilibrium at u = 0 and y = 0; "
                f"{OPERATING_POINT_SUGGESTION}"
            )
    elif has_operating_point and not _is_equilibrium(plant, wiring, law):
        warn(
            "the controller's operating point is not an equilibrium of this linear plant, which has "
            f"no operating_point; if sys models deviations, {OPERATING_POINT_SUGGESTION}"
        )


def _describe_origin_residual(plant: NonlinearModel, initial_state: Array) -> str:
    """Return why the origin is not a linearisable equilibrium of `plant`, or "" if it is one."""
    x = np.zeros(len(plant.state_labels))
    try:
        with np.errstate(all="ignore"), suppress_warnings():
            if plant.update(0.0, x.copy(), plant.operating_input.copy()).any():
                linearisation = Linearisation(plant.update, plant.output, x, plant.operating_input, plant.dt)
                return linearisation.describe_residual(plant.state_labels)
            # The origin can be an equilibrium with an infinite Jacobian, as for an empty tank, where no
            # controller can have been designed. The rates then shrink more slowly than the distance.
            near_rates, nearer_rates = (
                abs(plant.update(0.0, fraction * initial_state, plant.operating_input.copy()))
                for fraction in (1e-6, 1e-10)
            )
            if ((1e-3 * near_rates < nearer_rates) & (nearer_rates < 0.1 * near_rates)).any():
                return "or none that has a linear model"
    except DesignError:
        raise
    except ArithmeticError, ValueError:
        return "the model is undefined there"
    return ""


def _is_equilibrium(plant: LinearModel, wiring: Wiring, law: Law) -> bool:
    """Return whether the operating point of `law` is an equilibrium of `plant`."""
    plant, n = plant.remove_roundoff(), len(plant.A)
    state_matrix = np.vstack(
        [plant.A - np.eye(n) * bool(plant.dt), wiring.select_measurements(plant.C, np.eye(n))]
    )
    input_matrix = np.vstack([plant.B, wiring.select_measurements(plant.D, 0 * plant.B)])[
        :, wiring.actuator_indices
    ]
    target = np.r_[np.zeros(n), law.origin[: law.measurement_count]] - input_matrix @ law.equilibrium_input
    # This removes the round-off of terms that cancel.
    target[abs(target) <= CANCELLATION_TOLERANCE * abs(input_matrix) @ abs(law.equilibrium_input)] = 0
    # Least squares depends on the units of rows and columns, so the matrix is equilibrated first.
    row_scale, column_scale = compute_equilibration(state_matrix)
    state_matrix = state_matrix * column_scale * row_scale[:, None]
    target = target * row_scale
    x = np.linalg.lstsq(state_matrix, target)[0]
    tolerance = (
        EQUILIBRIUM_TOLERANCE * (abs(state_matrix) @ abs(x) + abs(target))
        + ROUNDOFF_TOLERANCE * abs(target).max()
    )
    return bool((abs(state_matrix @ x - target) <= tolerance).all())
