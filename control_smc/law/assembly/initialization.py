"""Bumpless initialisation of a law's state.

After a long time with constant y, r equal to y and constant u, a law is in an equilibrium of its own
equations. Solving for that equilibrium initialises every estimator, dead time and baseline in the same way.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...numerics.balance import balance_matrix
from ...numerics.delta_operator import DeltaSystem
from ...plant.scaling.units import Units
from ...type_aliases import Array
from ..element import Element, Region, Stage
from ..law import Initialization, Law
from ..loop import PortGains, SampledPlant, close_loop
from ..recursion import Recursion

PROJECTION_ITERATIONS = 40
# A relative residual up to this value is accepted as an equilibrium; twice this is rejected.
EQUILIBRIUM_TOLERANCE = 0.2


class PlantEquilibria(NamedTuple):
    """A plant's undisturbed equilibria in the user's units.

    They satisfy ``y = dc_gain u + integrator_projection (y - dc_gain u)``.
    """

    dc_gain: Array
    integrator_projection: Array  # Selects the part of y that the plant's integrators hold without input.
    input_gain: Array  # The gain from y to the input of the nearest equilibrium.
    effective_projection: Array  # Selects the part of an input change that affects the tracked outputs.
    output_scales: Array  # The scales in which a residual is measured.


@dataclass(frozen=True, eq=False)
class EquilibriumGate(Element):
    """Map ``[u; holding_input; residual; y]`` to u, removing `holding_input` if y is no equilibrium.

    An equilibrium is implausible if the other sensors disagree, or if its input is far outside the limits.
    The remainder of u compensates the measured disturbances.
    """

    lower: Array
    upper: Array
    input_count: int

    C_FUNCTION = "apply_equilibrium_gate"
    # The C function takes these constants as parameters.
    tolerance = EQUILIBRIUM_TOLERANCE

    def apply(self, argument: Array, out: Array) -> None:
        u, holding_input, evidence = np.split(argument, [self.input_count, 2 * self.input_count])
        residual, magnitude = abs(evidence).reshape(2, -1).max(axis=1)
        violation = abs(u - np.clip(u, self.lower, self.upper)) / (self.upper - self.lower)
        mismatch = max(residual / magnitude if magnitude else 0, violation.max())
        out[:] = u - np.clip(mismatch / EQUILIBRIUM_TOLERANCE - 1, 0, 1) * holding_input

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.eye(self.input_count, size)


def compute_loop_equilibria(
    system: DeltaSystem, D: Array, units: Units, plant: SampledPlant, law: Law
) -> PlantEquilibria:
    """Return the plant's equilibria. Each y maps to the one at which the loop holds its tracked outputs."""
    A, B, C, _ = system
    basis = linalg.null_space(np.hstack([A, B]), rcond=1e-13)
    y, identity, rows = np.hstack([C, D]) @ basis, np.eye(len(C)), list(law.track)
    by_input, null_space = _compute_pinv_and_null_space(basis[len(A) :])
    drift = np.zeros(identity.shape)
    for selector in (identity[rows], identity):  # The tracked outputs have priority.
        inverse, remaining = _compute_pinv_and_null_space(selector @ y @ null_space)
        drift = drift + y @ null_space @ inverse @ selector @ (identity - drift)
        null_space = null_space @ remaining

    # These input directions change the equilibrium but not the tracked outputs.
    redundant_directions = linalg.orth(basis[len(A) :] @ _compute_pinv_and_null_space(y[rows])[1], rcond=1e-9)

    loop = close_loop(
        plant, law, setpoint=PortGains(to_r=np.eye(law.reference_count, len(rows)) @ identity[rows])
    )
    closed_loop, entry, on_state, on_r = loop.to_state_space(loop.u, law.regions[0])
    holding = on_state @ solve_fixed_point(closed_loop, entry) + on_r
    return PlantEquilibria(
        units.unscale_input_columns(units.unscale_output_rows(y @ by_input)),
        units.unscale_output_columns(units.unscale_output_rows(drift)),
        holding,
        units.unscale_input_columns(
            units.unscale_input_rows(np.eye(len(by_input.T)) - redundant_directions @ redundant_directions.T)
        ),
        units.outputs,
    )


def solve_fixed_point(A: Array, B: Array) -> Array:
    """Return the x that solves ``x = A x + B``."""
    difference, scale = balance_matrix(np.eye(len(A)) - A)
    row_scale = np.maximum(abs(difference).max(axis=1, keepdims=True, initial=0), 1e-300)
    difference, B = difference / row_scale, B / scale[:, None] / row_scale
    try:
        return np.linalg.solve(difference, B) * scale[:, None]
    except linalg.LinAlgError:  # An unreachable integrator has no unique equilibrium.
        return np.linalg.lstsq(difference, B)[0] * scale[:, None]


def _compute_pinv_and_null_space(matrix: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverse and the null space of a matrix of scaled signals."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > 1e-9).sum())
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T


def with_initialization(
    law: Law, equilibria: PlantEquilibria | None, feedthrough: bool, reallocates_inputs: bool = False
) -> Law:
    """Return `law` with its initialisation, which defaults to the nearest of `equilibria` if specified.

    `reallocates_inputs` is true if redundant inputs compensate for each other's saturation.
    """
    on_y, on_u = _solve_law_equilibrium(law)
    y, command = law.get_signal("y"), law.get_signal("command")
    at_equilibrium = on_y @ y + on_u @ command
    if equilibria is None:
        return replace(
            law, initialization=Initialization(law.initialization.from_measurement, at_equilibrium)
        )

    def compute_equilibrium_output(u: Array) -> Array:
        return equilibria.dc_gain @ u + equilibria.integrator_projection @ (y - equilibria.dc_gain @ u)

    from_measurement = (
        on_y @ compute_equilibrium_output(command)
        + on_u @ command
        + law.initial_state_gain @ (y - compute_equilibrium_output(command))
    )
    if feedthrough:  # With feedthrough, the first inputs affect the first y, so they cannot depend on it.
        from_measurement[law.layout["queue"]] = 0
    holding_input = equilibria.input_gain @ y
    evidence = [
        rows / equilibria.output_scales[:, None]
        for rows in (y - compute_equilibrium_output(holding_input), y - equilibria.integrator_projection @ y)
    ]
    limit = law.stages[-1]
    gate = EquilibriumGate(*law.limit_element.get_output_bounds(), law.input_count)
    if not reallocates_inputs:
        stages = [Stage(np.vstack([holding_input, holding_input, *evidence]), gate), limit.with_rows(command)]
    else:
        # Alternating projections find an input within the limits that holds y.
        stages = [
            limit.with_rows(command + equilibria.effective_projection @ (holding_input - command))
        ] * PROJECTION_ITERATIONS
        stages.append(Stage(np.vstack([command, command, *evidence]), gate))
    return replace(
        law,
        initialization=Initialization(
            from_measurement, at_equilibrium, tuple((stage, law.layout["command"]) for stage in stages)
        ),
    )


def _solve_law_equilibrium(law: Law) -> tuple[Array, Array]:
    """Return the gains from y and u to the law's equilibrium state, with u substituted for the command."""
    recursion, p = law.to_recursion(), law.measurement_count

    def append_input_columns(rows: Array) -> Array:
        return np.hstack([rows, rows[:, law.layout["command"]]])

    forced = Recursion(
        append_input_columns(recursion.transition),
        tuple(stage.with_rows(append_input_columns(stage.rows)) for stage in recursion.stages),
    )

    def compute_equilibrium_gains(rows: Array) -> tuple[Array, Array]:
        on_state, on_inputs = forced.linearize(rows, law.regions[0], command=0.0)
        on_inputs[:, list(law.track)] += on_inputs[:, p : p + len(law.track)]
        return on_state, np.hstack([on_inputs[:, :p], on_inputs[:, -law.input_count :]])

    state = solve_fixed_point(*compute_equilibrium_gains(forced.transition))
    u = np.eye(law.input_count, p + law.input_count, k=p)
    state[law.layout["queue"]] = np.tile(u, (law.delay, 1))
    if (
        "transfer_offset" in law.layout
    ):  # The initial allocation of redundant inputs may differ from the law's.
        on_state, on_inputs = compute_equilibrium_gains(forced.stages[-1].rows)
        state[law.layout["transfer_offset"]] = u - on_state @ state - on_inputs
    return state[:, :p], state[:, p:]
