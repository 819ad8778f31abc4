"""Linearise a feedback-linearising law at an equilibrium, with its state and parameter estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...tracing.program_jacobian import compute_program_jacobian
from ...type_aliases import Array
from ..law import Initialization, Law
from ..signals import create_named_signals
from .program_element import ProgramElement
from .steady_gains import ObserverModel

# The states of the linearised law, besides the parameter estimates. The others serve only the governor, or
# determine the estimators' gains, which multiply a zero innovation.
LINEARISED_STATES = (
    "linear",
    "estimate",
    "sensor_bias",
    "output_offset",
    "extension",
    "inverse_solution",
    "transient",
    "governed_reference",
    "delayed_trajectory",
)


class ParameterRange(NamedTuple):
    low: float
    nominal: float
    high: float


@dataclass(frozen=True, eq=False)
class Lineariser:
    law: Law  # The law without constraints. Its estimators read their gains from constant states.
    parameters: Mapping[str, ParameterRange]
    observer_model: ObserverModel | None  # This is None if no gain depends on the operating point.
    cruise_rates: Array  # The tracked outputs' rates at the operating point.

    def linearise_at(self, y: Array, u: Array, parameter_values: Mapping[str, float]) -> Law:
        """Return the linearisation at the equilibrium (y, u), with the estimates at `parameter_values`."""
        law = self.law
        e = np.r_[y, y[list(law.track)], law.origin[len(y) + len(law.track) :]]
        if self.cruise_rates.any():
            e[len(y) + len(law.track) :][: len(law.track)] = self.cruise_rates
        state = np.append(law.compute_initial_signals(e, u)[: law.order], 1)

        def get_slice(name: str) -> slice:
            return law.layout.get(name, slice(0))

        state[get_slice("parameters")] = [
            (np.clip(parameter_values.get(name, nominal), low, high) - nominal) / (high - low)
            for name, (low, nominal, high) in self.parameters.items()
        ]
        state = law.compute_next_state(state, law.compute_signals(state, e))
        parameter_basis = np.zeros((0, 0))
        if self.observer_model is not None:
            estimates = [state[get_slice(name)] for name in ("estimate", "sensor_bias", "parameters")]
            gains = self.observer_model.compute_gains(np.concatenate(estimates), u)
            for name, gain in gains._asdict().items():
                state[get_slice(name)] = gain.ravel()
            if gains.parameter_gain.any():
                parameter_basis = linalg.orth(gains.parameter_gain)
        linearised = _linearise_law(law, law.compute_signals(state, e), parameter_basis)
        return replace(linearised, origin=e, equilibrium_input=u)


def _linearise_law(law: Law, signals: Array, parameter_basis: Array) -> Law:
    """Replace each program stage by its Jacobian at `signals`, and keep the linear law's stages.

    The parameter estimates vary only along the orthonormal columns of `parameter_basis`.
    """
    state_indices = np.concatenate(
        [np.arange(law.order)[law.layout[name]] for name in LINEARISED_STATES if name in law.layout]
    )
    state_basis = np.eye(len(signals))[:, state_indices]
    if parameter_basis.size:
        state_basis = np.hstack([state_basis, law.get_signal("parameters").T @ parameter_basis])
    stage_sizes = {
        f"stage {index}": stage.size
        for index, stage in enumerate(law.stages[:-1])
        if not isinstance(stage.element, ProgramElement)
    }
    port_sizes = {name: law.get_size(name) for name in ("command", "y", "r", "actuator_error")}
    z, slices = create_named_signals(
        {"w": state_basis.shape[1], "queue": law.get_size("queue")} | stage_sizes | port_sizes
    )
    # This matrix maps the linearised law's signals to the deviations of the full law's signals.
    to_full = state_basis @ z["w"]
    for name in ("queue", *port_sizes):
        to_full[law.layout[name]] = z[name]
    stages = []
    for index, (stage, output_slice) in enumerate(zip(law.stages[:-1], law.stage_slices, strict=False)):
        if isinstance(stage.element, ProgramElement):
            stage_jacobian = compute_program_jacobian(stage.element.program, stage.rows @ signals)
            to_full[output_slice] = stage_jacobian @ (stage.rows @ to_full)
        else:
            stages.append(stage.with_rows(stage.rows @ to_full))
            to_full[output_slice] = z[f"stage {index}"]
    stages.append(law.stages[-1].with_rows(law.stages[-1].rows @ to_full))
    initial_state = np.zeros((slices["queue"].stop, to_full.shape[1]))
    return Law(
        slices,
        tuple(stages),
        state_basis[: len(law.update)].T @ law.update @ to_full,
        Initialization(initial_state, initial_state),
        law.dt,
        law.origin,
        law.equilibrium_input,
        {name: law.outputs[name] @ to_full for name in ("sliding", "predicted_y") if name in law.outputs},
        constraint_options=law.constraint_options,
        track=law.track,
    )
