"""Feedforward of measured disturbances.

The inner law reads only what the feedforward model does not explain::

    demand = inner demand + u,    where the inner law reads
             y - y_feedforward,    command - u,    queue - feedforward_queue

The inner law therefore treats any clipping of u as its own saturation, which prevents windup, and its
integrators remove the effect of sensor and model errors. A governor treats u as an input disturbance, and
y_feedforward as an output bias.
"""

from dataclasses import replace

import numpy as np

from ...plant.scaling.scaled_plant import ScaledPlant
from ...type_aliases import Array
from ..assembly.disturbance_feedforward import DisturbanceFeedforward
from ..augmentation import LawAugmentation
from ..law import Initialization, Law


def with_feedforward(law: Law, feedforward_model: DisturbanceFeedforward, scaled: ScaledPlant) -> Law:
    """Return `law` with disturbance feedforward. The measured disturbances follow the references in r."""
    Phi, Gamma, E, C, D, F, Pi, U, K = feedforward_model
    augmentation = _augment_law(law, feedforward_model)
    x, queue, d = (
        augmentation.new["feedforward_state"],
        augmentation.new["feedforward_queue"],
        augmentation.new["feedforward"],
    )
    inputs = np.split(queue, law.delay) if law.delay else []
    x_after_delay = x
    for queued in inputs:
        x_after_delay = Phi @ x_after_delay + Gamma @ queued + E @ d
    u = U @ d - K @ (x_after_delay - Pi @ d)
    inputs.append(u)

    y = C @ x + D @ inputs[0] + F @ d
    _subtract_feedforward(augmentation, y, u, queue)
    update = {
        "feedforward_state": Phi @ x + Gamma @ inputs[0] + E @ d,
        "feedforward_queue": np.vstack(inputs)[law.input_count :],
    }
    outputs = {
        "predicted_y": augmentation.get_output("predicted_y")
        + C @ update["feedforward_state"]
        + D @ inputs[:2][-1]
        + F @ d
    }
    if "feedback" in law.outputs:
        outputs["feedback"] = augmentation.get_output("feedback") + scaled.units.scale_input_rows(u)
        outputs["model_error"] = augmentation.get_output("model_error") + scaled.units.scale_output_rows(y)
    augmented_law = augmentation.build_law(update=update, demand=augmentation.demand + u, outputs=outputs)

    plant = scaled.plant
    disturbance_origin = np.array(plant.disturbance_point or [0.0] * plant.disturbance_count)[
        list(law.constraint_options.feedforward)
    ]
    starts = _build_initialization(law, feedforward_model, feedthrough=bool(plant.D.any()))
    return replace(
        augmented_law, initialization=starts, origin=np.r_[law.origin, disturbance_origin], core=None
    )


def _augment_law(law: Law, feedforward_model: DisturbanceFeedforward) -> LawAugmentation:
    states = {"feedforward_state": len(feedforward_model.Phi), "feedforward_queue": law.get_size("queue")}
    return LawAugmentation(law, states, external_inputs={"feedforward": feedforward_model.E.shape[1]})


def _subtract_feedforward(augmentation: LawAugmentation, y: Array, u: Array, queue: Array) -> None:
    for name, contribution in (("y", y), ("command", u), ("queue", queue)):
        augmentation.substitute_signal(name, augmentation.get_signal(name) - contribution)


def _build_initialization(
    law: Law, feedforward_model: DisturbanceFeedforward, feedthrough: bool
) -> Initialization:
    """Return the initialisation, with the feedforward model at equilibrium under the first disturbance."""
    augmentation = _augment_law(law, feedforward_model)
    d = augmentation.new["feedforward"]
    x, u = feedforward_model.Pi @ d, feedforward_model.U @ d
    queue = np.tile(u, (law.delay, 1))
    _subtract_feedforward(
        augmentation, feedforward_model.C @ x + feedforward_model.D @ u + feedforward_model.F @ d, u, queue
    )
    equilibrium = {"feedforward_state": x, "feedforward_queue": queue}
    initialized = augmentation.build_law(update=equilibrium, initial=equilibrium)

    from_measurement, from_equilibrium, stages = initialized.initialization
    for rows in (from_measurement, from_equilibrium):
        rows[initialized.layout["queue"]] += queue
    if feedthrough:  # The first inputs are part of the first y, so they cannot depend on it.
        from_measurement[initialized.layout["queue"]] = 0
        from_measurement[initialized.layout["feedforward_queue"]] = 0
    # An initialisation stage that solves for the first command must include the feedforward input.
    start_stages = []
    for stage, signal_slice in stages:
        if signal_slice == initialized.layout["command"]:
            stage = stage.with_rows(stage.rows + np.eye(len(stage.rows), len(u)) @ u)
        start_stages.append((stage, signal_slice))
    return Initialization(from_measurement, from_equilibrium, tuple(start_stages))
