"""The last step of every linear design, sliding mode or baseline: add the constraints and verify the law."""

from dataclasses import replace

import numpy as np

from ..errors import DesignWarning
from ..law.assembly.assembly import LawComponents
from ..law.constraint_options import ConstraintOptions
from ..law.constraints.pipeline import build_complete_law
from ..law.constraints.regulation import remove_references, with_regulator_model
from ..law.law import Law
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.structure.decomposition import decompose_system
from ..plant.tracking.internal_model import Tracking
from ..type_aliases import Array
from ..warning_filters import suppress_warnings
from .large_signal_verification import Safeguards, UserPlant, select_safeguards


def build_verified_law(
    parts: LawComponents,
    options: ConstraintOptions,
    plant: UserPlant,
    tracking: Tracking,
    *,
    has_user_model: bool,
    regulator_gain: Array | None = None,
    reads_state: bool = False,
    is_regulator: bool = False,
) -> Law:
    """Return the complete law of a stable loop, with the safeguards that its verification selects.

    A regulator with limits gets a governor if ``regulator_gain`` is its state feedback, from the scaled
    state to the scaled inputs. ``is_regulator`` marks such a law while it still has references.
    """
    if regulator_gain is not None and (parts.actuator.limits is not None or options.rate_limit):
        return _build_governed_regulator(parts, options, plant, regulator_gain, reads_state)

    def build_law(safeguards: Safeguards) -> Law:
        model = parts.model
        if model is not None and safeguards.headroom:
            model = model._replace(headroom=safeguards.headroom)
        return build_complete_law(
            parts._replace(model=model),
            options,
            plant.scaled,
            tracking,
            reads_state=reads_state,
            instances=plant.instances,
            input_fraction=safeguards.input_fraction,
            is_regulator=is_regulator,
        )

    return select_safeguards(build_law, plant, adjusts_headroom=not has_user_model, is_regulator=is_regulator)


def _build_governed_regulator(
    parts: LawComponents, options: ConstraintOptions, plant: UserPlant, K: Array, reads_state: bool
) -> Law:
    scaled = _with_state_outputs(plant.scaled) if reads_state else plant.scaled
    governed = with_regulator_model(parts, scaled, scaled.directions.T @ K @ scaled.decomposition.basis)
    if governed.model is None:
        return build_verified_law(
            parts, options, plant, Tracking(), has_user_model=False, reads_state=reads_state
        )
    law = build_verified_law(
        governed,
        options,
        # The setpoint is the operating point, so there is no range of setpoints to limit.
        plant._replace(scaled=scaled, nonlinear=None),
        Tracking(governed.tracking.outputs),
        has_user_model=False,
        reads_state=reads_state,
        is_regulator=True,
    )
    with suppress_warnings(DesignWarning):
        regulator = build_complete_law(parts, options, plant.scaled, Tracking(), reads_state=reads_state)
    return remove_references(law, regulator)


def _with_state_outputs(scaled: ScaledPlant) -> ScaledPlant:
    """Return the same scaled plant with y = x."""
    plant, identity = scaled.plant, np.eye(len(scaled.system.A))
    system = scaled.system._replace(C=identity)
    measured = replace(
        plant,
        C=identity,
        D=0 * plant.B,
        disturbance_matrices=plant.disturbance_matrices and (plant.E, 0 * plant.E),
        output_labels=plant.state_labels,
        point=plant.point and plant.point._replace(y=plant.point.x),
    )
    return replace(
        scaled,
        plant=measured,
        user_plant=measured,
        system=system,
        D=0 * system.B,
        units=scaled.units.with_state_measurement(),
        decomposition=decompose_system(system, scaled.tol),
    )
