"""A validated simulation scenario: the plant, the time grid, the initial state and the exogenous signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..arguments import REQUIRED, is_vector, order_by_label, parse_array, parse_state
from ..blocks.wiring import Wiring
from ..errors import DesignError, warn
from ..numerics.delta_operator import is_same_period
from ..plant.model import AnyModel, LinearModel
from ..plant.tracking.tracked_outputs import make_reference_labels
from ..type_aliases import Array
from .grid import Grid, parse_grid
from .labels import order_channels
from .quadrature import DisturbanceQuadrature
from .signals import TimeFunction, is_function, parse_signal
from .trajectories import advance_trajectory, parse_trajectory


@dataclass(frozen=True, eq=False)
class Scenario:
    """The inputs of one simulation. The initial state and the reference are absolute values."""

    plant: AnyModel
    grid: Grid
    initial_state: Array
    disturbance: Array | DisturbanceQuadrature | None
    disturbance_matrix: Array | None  # This is E of x' = Ax + Bu + Ef, if the user specified it.
    noise: Array | None
    reference: Array | None
    # The reference's derivatives have the shape (order, output, time).
    derivatives: Array | None = None
    schedule: Array | None = None
    # 1 marks a missing measurement. There is one row for all outputs, or one row per output.
    dropouts: Array | None = None

    def get_exogenous_inputs(self, wiring: Wiring) -> dict[int, Array]:
        """Return the controller's inputs that follow y, as blocks of rows keyed by their first row index.

        Rows that no block covers keep their operating-point values.
        """
        blocks, tracked_count = {}, wiring.tracked_count
        if tracked_count and self.reference is not None:
            for order, rows in enumerate(self.get_supplied_reference(wiring)):
                blocks[order * tracked_count] = rows
        f = self.get_input_disturbance() if wiring.feedforward_indices else None
        for row, channel in enumerate(
            wiring.feedforward_indices, (wiring.reference_order + 1) * tracked_count
        ):
            if channel is not None:
                deviation = np.zeros(len(self.grid.time)) if f is None else f[channel]
                blocks[row] = (self.plant.disturbance_point[channel] + deviation)[None]
        if wiring.is_scheduled:
            blocks[wiring.reference_count - 1] = cast(Array, self.schedule)
        return blocks

    def get_supplied_reference(self, wiring: Wiring) -> Sequence[Array]:
        """Return r and the derivatives that the controller takes, advanced by its preview time."""
        assert self.reference is not None
        rows = [self.reference, *(() if self.derivatives is None else self.derivatives)]
        if step_count := self.get_preview_step_count(wiring):
            rows = list(advance_trajectory(np.array(rows), step_count, self.grid.step))
        return rows[: wiring.reference_order + 1]

    def get_preview_step_count(self, wiring: Wiring) -> int:
        """Return the controller's preview time in steps of the grid."""
        return round(wiring.law.constraint_options.preview / self.grid.step) if wiring.law else 0

    def get_dropout_mask(self, wiring: Wiring) -> Array:
        """Return 1 where the controller misses a measurement.

        A state-feedback controller misses a sample only if all outputs are missing.
        """
        assert self.dropouts is not None
        if len(self.dropouts) > 1 and not wiring.reads_state:
            return self.dropouts[wiring.measurement_indices]
        return np.broadcast_to(
            self.dropouts.min(axis=0), (len(wiring.measurement_indices), self.dropouts.shape[1])
        )

    def compute_forcing(self, plant: LinearModel, Gamma: Array) -> tuple[Array, Array]:
        """Return a matrix and a signal whose product is the disturbance's contribution to each next state.

        `Gamma` is the plant's input matrix, discretised over one step of the grid.
        """
        f = self.disturbance
        E = plant.E if self.disturbance_matrix is None else self.disturbance_matrix
        if f is None:
            return E[:, :0], np.zeros((0, len(self.grid.time)))
        if isinstance(f, DisturbanceQuadrature):
            return np.eye(len(E)), f.compute_forcing(plant.A, E)
        return Gamma if E is plant.B else plant.discretise_matrices(self.grid.step, E)[1], f

    def get_input_disturbance(self) -> Array | None:
        """Return the disturbance at the grid times if it enters through the plant's inputs, and otherwise
        None.

        Only such a disturbance can have direct feedthrough to y.
        """
        if self.disturbance_matrix is not None:
            return None
        return (
            self.disturbance.grid_values
            if isinstance(self.disturbance, DisturbanceQuadrature)
            else self.disturbance
        )


def build_grid(plant: AnyModel, wirings: Sequence[Wiring], timepts: object) -> Grid:
    """Return a grid for all controllers, after checking that their responses and working copies fit in
    memory.
    """
    periods = [wiring.dt for wiring in wirings]
    if plant.has_unspecified_period and not all(is_same_period(period, periods[0]) for period in periods):
        raise DesignError(
            "the plant is discrete, so the controllers must share one period, but their dt values are "
            f"{periods}; simulate them separately"
        )
    if plant.dt and not plant.has_unspecified_period and not is_same_period(min(periods), plant.dt):
        # The plant is also updated between the controllers' samples.
        periods.insert(0, plant.dt)
    signal_count = len(plant.state_labels) + len(plant.output_labels) + 3 * len(plant.input_labels) + 1
    return parse_grid(timepts, periods, (len(wirings) + 2) * signal_count, bool(plant.dt))


def parse_scenario(
    plant: AnyModel,
    wirings: Sequence[Wiring],
    grid: Grid,
    initial_state: object,
    *,
    disturbance: object = None,
    noise: object = None,
    reference: object = None,
    disturbance_matrix: object = None,
    schedule: object = None,
    lost: object = None,
) -> Scenario:
    """Validate the arguments of `sampled_response` for all `wirings`, and sample the signals on `grid`."""
    E = None if disturbance_matrix is None else _parse_disturbance_matrix(plant, disturbance_matrix)
    channel_count = plant.disturbance_count if E is None else E.shape[1]
    port_labels = [f"f[{index}]" for index in range(channel_count)]
    labels = (plant.disturbance_labels or plant.input_labels) if E is None else port_labels
    disturbance = order_channels(disturbance, labels, "disturbance", 0.0, port_labels)
    if isinstance(disturbance, DisturbanceQuadrature):
        disturbance = disturbance.grid_values if plant.dt else disturbance
    elif is_function(disturbance) and not plant.dt:
        disturbance = DisturbanceQuadrature(TimeFunction(disturbance, channel_count, "disturbance"), grid)
    else:
        disturbance = parse_signal(disturbance, channel_count, grid, "disturbance")

    is_unmeasured = E is not None or not plant.disturbance_labels
    if disturbance is not None and is_unmeasured and any(wiring.feedforward_indices for wiring in wirings):
        warn(
            "disturbance does not enter through the plant's disturbance inputs, so the controller's "
            "feedforward does not measure it; simulate the Plant(sys, inputs=[...]) of the design, "
            "without disturbance_matrix"
        )

    tracked_counts = {wiring.tracked_count for wiring in wirings} - {0}
    if len(tracked_counts) > 1 or len({wiring.tracked_indices for wiring in wirings} - {()}) > 1:
        raise DesignError(
            "the controllers track different outputs, so one reference cannot apply to all; "
            "simulate them separately"
        )
    if reference is not None and not tracked_counts:
        raise DesignError(
            "reference was passed, but no controller takes one; design with track=[...], or label a "
            "block's last inputs r[0], r[1], ..."
        )
    if (schedule is not None) != any(wiring.is_scheduled for wiring in wirings):
        raise DesignError(
            "a controller is scheduled on an external signal; pass that signal as schedule=..."
            if schedule is None
            else ("schedule was passed, but no controller reads an external scheduling signal; omit schedule")
        )
    order = max(wiring.reference_order for wiring in wirings)
    port_labels = make_reference_labels(max(tracked_counts, default=0))
    tracked = max((wiring.tracked_indices for wiring in wirings if not wiring.reads_state), default=())
    labels = [plant.output_labels[index] for index in tracked] or port_labels
    reference = order_channels(reference, labels, "reference", REQUIRED, port_labels, order + 1)
    noise = order_channels(noise, plant.output_labels, "noise", 0.0)
    trajectory = parse_trajectory(reference, max(tracked_counts, default=0), order, grid)
    return Scenario(
        plant,
        grid,
        _parse_initial_state(plant, initial_state),
        disturbance,
        E,
        parse_signal(noise, len(plant.output_labels), grid, "noise"),
        None if trajectory is None else trajectory[0],
        None if trajectory is None else trajectory[1:],
        parse_signal(schedule, 1, grid, "schedule"),
        _parse_dropouts(lost, plant, wirings, grid),
    )


def _parse_dropouts(value: object, plant: AnyModel, wirings: Sequence[Wiring], grid: Grid) -> Array | None:
    if value is None:
        return None
    value = order_channels(value, plant.output_labels, "lost", False)
    if is_function(value):
        is_single_row = parse_array(value(float(grid.time[0])), "lost(t)").size == 1
    else:
        has_rows = isinstance(value, list | tuple) and any(map(np.iterable, value))
        is_single_row = len(value) == 1 if has_rows else is_vector(parse_array(value, "lost"))
    lost = parse_signal(value, 1 if is_single_row else len(plant.output_labels), grid, "lost")
    if lost is None or not np.isin(lost, (0, 1)).all() or lost[:, 0].any():
        raise DesignError("lost must be true or false at each time, and false at the first")
    if any(wiring.law is None for wiring in wirings):
        raise DesignError("a user-defined nonlinear block cannot predict a missing measurement; omit lost")
    return lost


def _parse_initial_state(plant: AnyModel, value: object) -> Array:
    """Return the full initial state. Omitted dead-time states default to the operating point."""
    equilibrium_state = plant.origin.x
    name = "initial_state (the plant's state)"
    if value is None:
        return equilibrium_state.copy()
    value = order_by_label(value, plant.state_labels, name, equilibrium_state)
    if plant.delay_state_count and parse_array(value, name).size != len(equilibrium_state):
        return np.r_[
            parse_state(value, plant.physical_state_count, name),
            equilibrium_state[plant.physical_state_count :],
        ]
    return parse_state(value, len(equilibrium_state), name)


def _parse_disturbance_matrix(plant: AnyModel, value: object) -> Array:
    if plant.is_discretised:
        raise DesignError(
            "this Plant is sampled, so disturbance_matrix would not act on its continuous model; "
            "make the disturbance an input of that model, and specify the actuators with Plant(..., "
            "inputs=[...])"
        )
    E, n = parse_array(value, "disturbance_matrix"), len(plant.state_labels)
    if is_vector(E) and E.size == n:
        return E.reshape(n, 1)
    if E.ndim not in (1, 2) or len(E) != n or not E.size:
        raise DesignError(
            f"disturbance_matrix has shape {E.shape}; it must have {n} rows, one for each state"
        )
    return E.reshape(n, -1)
