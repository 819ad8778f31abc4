"""Simulation of a linear plant under a time-invariant law, as one closed loop in the engine."""

from copy import copy

import numpy as np

from ..blocks.wiring import Wiring
from ..engine.time_invariant_loop import LoopSimulation, simulate_loop
from ..law.box_saturation import Box
from ..law.element import Region
from ..law.inversion.law import InvertingLaw
from ..law.law import Law
from ..law.loop import PortGains, close_loop, compute_spectral_radius
from ..plant.model import LinearModel
from ..type_aliases import Array
from .quadrature import accumulate_forcing
from .scenario import Scenario
from .simulation_record import (
    UNBOUNDED_GROWTH_MESSAGE,
    SimulationTrace,
    assemble_trace,
    is_diverging,
    mask_after_overflow,
    select_reported_outputs,
    split_reported_outputs,
)

# A spectral radius above this is unstable beyond doubt: round-off moves a double pole at 1 by about 1e-7.
MIN_UNSTABLE_RADIUS = 1 + 1e-7
# A command within this relative distance of a limit counts as saturated.
SATURATION_TOLERANCE = 1e-9
# This replaces an infinite input limit, so that its product with a zero gain is zero.
MAX_INPUT_MAGNITUDE = 1e100


class LinearRun:
    """Builds the engine's job for a scenario, and converts the engine's record to a trace.

    The loop is simulated in deviations from the plant's operating point.
    """

    def __init__(
        self, plant: LinearModel, law: Law, wiring: Wiring, scenario: Scenario, record_estimates: bool
    ) -> None:
        self.plant = plant
        self.law = law
        self.wiring = wiring
        self.scenario = scenario
        self.origin = plant.origin
        self.substep_count = scenario.grid.count_substeps(law.dt)
        self.sample_count = (len(scenario.grid.time) - 1) // self.substep_count + 1
        self.sampled_plant = wiring.sample_plant(plant)
        self.substep_matrices = (
            plant.discretise_matrices(scenario.grid.step) if self.substep_count > 1 else None
        )
        # The disturbance is needed at the grid times only if it has direct feedthrough to y.
        self.direct_disturbance = scenario.get_input_disturbance() if plant.F.any() else None
        Gamma = (
            self.substep_matrices[1]
            if self.substep_matrices
            else self.sampled_plant.Gamma[:, np.argsort(wiring.actuator_indices)]
        )
        self.forcing_matrix, self.forcing = scenario.compute_forcing(plant, Gamma)
        if self.substep_count > 1:
            padding = self.sample_count * self.substep_count - self.forcing.shape[1]
            self.forcing_matrix, self.forcing = (
                np.eye(len(plant.A)),
                np.pad(self.forcing_matrix @ self.forcing, ((0, 0), (0, padding))),
            )
        self.reported_outputs = select_reported_outputs(law, record_estimates)
        self.job = self._build_job()

    def without_noise(self) -> LinearRun:
        """Return a copy whose noise signal is zero.

        The noise input is kept, because the engine can only batch loops of identical dimensions.
        """
        noise_free_run, signals = copy(self), list(self.job.signals)
        signals[1] = np.broadcast_to(0.0, signals[1].shape)
        state = self._compute_initial_state(signals)
        noise_free_run.job = self.job._replace(
            signals=signals, state=state, startup_command=self._get_startup_command(state)
        )
        return noise_free_run

    def _build_job(self) -> LoopSimulation:
        """Close the loop around the scenario's exogenous signals, and return it as a job for the engine."""
        law = self.law
        scenario = self.scenario
        wiring = self.wiring
        plant = self.sampled_plant
        n = len(plant.Phi)
        p = law.measurement_count
        substep_count = self.substep_count
        ports = np.eye(p + law.reference_count)
        x0, u0, y0 = self.origin
        # Each source is a signal, its gain to the next state, and its gain to the law's inputs [y; r].
        forcing = (
            self.forcing
            if self.substep_matrices is None
            else accumulate_forcing(self.substep_matrices[0], self.forcing, substep_count)
        )
        sources: list[tuple[Array, Array | None, Array | None]] = [(forcing, self.forcing_matrix, None)]
        if scenario.noise is not None and not wiring.reads_state:
            sources.append(
                (
                    scenario.noise[:, ::substep_count],
                    None,
                    ports[:, :p] @ np.eye(len(y0))[wiring.measurement_indices],
                )
            )
        noisy_row_count = sum(len(signal) for signal, _, _ in sources)
        if self.direct_disturbance is not None and not wiring.reads_state:
            sources.append(
                (
                    self.direct_disturbance[:, ::substep_count],
                    None,
                    ports[:, :p] @ self.plant.F[wiring.measurement_indices],
                )
            )
        offset = np.zeros(len(ports))
        input_offset = law.equilibrium_input - u0[wiring.actuator_indices]
        offset[:p] = wiring.select_measurements(y0, x0) - law.origin[:p] + plant.D @ input_offset
        for first_row, block in scenario.get_exogenous_inputs(wiring).items():
            rows = slice(p + first_row, p + first_row + len(block))
            sources.append((block[:, ::substep_count], None, ports[:, rows]))
            offset[rows] = -law.origin[rows]
        if offset.any() or input_offset.any():
            sources.append(
                (
                    np.broadcast_to(1.0, (1, self.sample_count)),
                    (plant.Gamma @ input_offset)[:, None],
                    offset[:, None],
                )
            )
        signals = [signal for signal, _, _ in sources]
        signal_to_state = np.hstack(
            [np.zeros((n, len(signal))) if gain is None else gain for signal, gain, _ in sources]
        )
        self._signal_to_law = np.hstack(
            [np.zeros((len(ports), len(signal))) if gain is None else gain for signal, _, gain in sources]
        )

        self.loop = loop = close_loop(
            plant, law, signals=PortGains(signal_to_state, self._signal_to_law[:p], self._signal_to_law[p:])
        )
        recorded_rows = [
            np.eye(n, loop.u.shape[1]),
            *map(loop.convert_law_rows, self.reported_outputs.values()),
        ]
        if law.sliding is not None:
            # The reported s is computed from the noise-free y.
            recorded_rows[1][:, loop.stage_slices[-1].stop :][:, :noisy_row_count] = 0
        self._spectral_radii: dict[Region, float] = {}
        state = self._compute_initial_state(signals)
        return LoopSimulation(
            loop,
            state,
            law.startup_samples,
            signals,
            self.sample_count,
            np.vstack(recorded_rows),
            self._get_startup_command(state),
        )

    def _compute_initial_state(self, signals: list[Array]) -> Array:
        """Return the initial state of the closed loop: the plant's, followed by the law's."""
        law, x = self.law, self.scenario.initial_state - self.origin.x
        e = self._signal_to_law @ np.concatenate([signal[:, 0] for signal in signals])
        e[: law.measurement_count] += self.sampled_plant.C @ x
        return np.concatenate([x, law.compute_initial_signals(law.origin + e)[: law.order]])

    def _get_startup_command(self, state: Array) -> Array:
        """Return the command that the law holds during its start-up samples."""
        return self.law.get_startup_command(state[len(self.plant.A) :])

    def build_trace(self, record: Array, final_state: Array) -> SimulationTrace:
        """Convert the engine's `record` and `final_state` to absolute signals at every time of the grid."""
        law, plant, drives = self.law, self.plant, self.wiring.actuator_indices
        n, m = len(plant.A), law.input_count
        x = record[:n]
        u = record[-m:]
        outputs = split_reported_outputs(law, self.reported_outputs, record[n:-m], drives)
        failure = self._detect_divergence(x, u, final_state)

        if law.delay:
            queued_commands = self.job.state[n:][law.layout["queue"]].reshape(law.delay, m)
            u = np.hstack([queued_commands.T, u])[:, : self.sample_count]
        if law.equilibrium_input.any():
            u = u + law.equilibrium_input[:, None]
        if drives != list(range(m)):
            u = u[np.argsort(drives)]
        x0, u0, y0 = (part[:, None] for part in self.origin)
        if self.substep_matrices is not None:
            x = self._compute_intersample_states(x, u - u0, *self.substep_matrices)
            u = self._hold_samples(u)
            outputs = {name: self._hold_samples(samples) for name, samples in outputs.items()}
        y = plant.C @ x
        if plant.D.any():
            y += plant.D @ (u - u0)
        if self.direct_disturbance is not None:
            y += plant.F @ self.direct_disturbance
        if self.substep_matrices is not None and law.sliding is not None:
            measured = self.wiring.select_measurements(y, x)
            intersample_change = measured - self._hold_samples(measured[:, :: self.substep_count])
            outputs["sliding"] += law.sliding[:, law.layout["y"]] @ intersample_change
        if plant.point is not None:
            x, y = x + x0, y + y0
        return mask_after_overflow(assemble_trace(x, y, u, outputs, failure), self.scenario.grid.time)

    def _hold_samples(self, samples: Array) -> Array:
        """Apply a zero-order hold to `samples`, to obtain one column per time of the grid."""
        return np.repeat(samples, self.substep_count, axis=1)[:, : len(self.scenario.grid.time)]

    def _compute_intersample_states(self, x: Array, u: Array, Phi: Array, Gamma: Array) -> Array:
        """Return the plant's state at every time of the grid, from `x` and `u` at the sampling instants."""
        substep_count = self.substep_count
        states = np.repeat(x, substep_count, axis=1)
        input_response = Gamma @ u
        for step in range(1, substep_count):
            previous = slice(step - 1, None, substep_count)
            states[:, step::substep_count] = (
                Phi @ states[:, previous] + input_response + self.forcing[:, previous]
            )
        return states[:, : len(self.scenario.grid.time)]

    def _compute_spectral_radius(self, region: Region) -> float:
        if region not in self._spectral_radii:
            # The stages of an inverting law have no constant linearised gain.
            is_inverting = isinstance(self.law, InvertingLaw)
            loop = close_loop(self.sampled_plant, self.law.unconstrained) if is_inverting else self.loop
            self._spectral_radii[region] = compute_spectral_radius(loop.compute_state_matrix(region))
        return self._spectral_radii[region]

    def _detect_divergence(self, x: Array, commands: Array, final_state: Array) -> str | None:
        """Return the reason why the run diverged, or None if it did not."""
        law = self.law
        if (
            all(self._compute_spectral_radius(region) > MIN_UNSTABLE_RADIUS for region in law.regions)
            and "near" in law.regions
        ):
            return (
                f"the sampled loop is unstable (spectral radius {self._compute_spectral_radius('near'):.6g})"
            )
        recent_commands = commands[:, self.sample_count // 2 :]
        saturated = law.is_limited and _is_saturated(law, recent_commands)
        rate_limited = _is_rate_limited(law, recent_commands)
        if law.is_linear and not saturated and not rate_limited:
            return None
        plant_radius = compute_spectral_radius(self.sampled_plant.Phi)
        if saturated and plant_radius < 2 - MIN_UNSTABLE_RADIUS:
            return None  # Bounded inputs cannot make a stable plant diverge.
        if saturated and plant_radius > MIN_UNSTABLE_RADIUS and self._is_unrecoverable(x[:, -1]):
            return "an unstable mode has grown beyond what the limited inputs can stabilise"
        if not saturated and not rate_limited and self._compute_spectral_radius("far") <= MIN_UNSTABLE_RADIUS:
            return None
        frozen_signals = [np.broadcast_to(signal[:, -2:][:, :1], signal.shape) for signal in self.job.signals]

        def extend_run() -> Array:
            nonlocal final_state, recent_commands
            record, final_state = simulate_loop(
                self.job._replace(state=final_state, startup_samples=0, signals=frozen_signals)
            )
            recent_commands = record[-law.input_count :]
            return record[: len(x)]

        def is_locally_unstable() -> bool:
            if _is_rate_limited(law, recent_commands[:, -2:]) or _is_saturated(law, recent_commands[:, -1:]):
                return plant_radius > MIN_UNSTABLE_RADIUS
            return self._compute_spectral_radius("far") > MIN_UNSTABLE_RADIUS

        return (
            UNBOUNDED_GROWTH_MESSAGE
            if np.isfinite(final_state).all() and is_diverging(x, extend_run, is_locally_unstable)
            else None
        )

    def _is_unrecoverable(self, x: Array) -> bool:
        """Return whether an unstable mode of `x` grows by more per sample than any admissible input can
        cancel.
        """
        poles, vectors = np.linalg.eig(self.sampled_plant.Phi.T)
        is_unstable = abs(poles) > MIN_UNSTABLE_RADIUS
        modes, law = vectors.T[is_unstable], self.law
        max_input = np.minimum(
            np.abs(law.limit_element.get_output_bounds()).max(axis=0), MAX_INPUT_MAGNITUDE
        ) + abs(law.equilibrium_input - self.origin.u[self.wiring.actuator_indices])
        max_modal_input = abs(modes @ self.sampled_plant.Gamma) @ max_input
        max_modal_input += (
            self.substep_count * abs(modes @ self.forcing_matrix) @ abs(self.forcing).max(axis=1)
        )
        return bool((abs(modes @ x) * (abs(poles[is_unstable]) - 1) > max_modal_input).any())


def _is_saturated(law: Law, commands: Array) -> bool:
    """Return whether any column of `commands` is on the input limits; only the extreme columns are tested."""
    if isinstance(law.limit_element, Box):
        lower, upper = law.limit_element.get_output_bounds()
        min_command = commands.min(axis=1) * (1 + SATURATION_TOLERANCE)
        max_command = commands.max(axis=1) * (1 + SATURATION_TOLERANCE)
        return bool((min_command < lower).any() or (max_command > upper).any())
    max_norm_index = np.linalg.norm(commands + law.equilibrium_input[:, None], axis=0).argmax()
    limited = np.empty(law.input_count)
    for sample in {*commands.argmin(axis=1), *commands.argmax(axis=1), max_norm_index}:
        perturbed_command = commands[:, sample] * (1 + SATURATION_TOLERANCE)
        law.limit_element.apply(perturbed_command, limited)
        if (abs(limited - perturbed_command) > 0).any():
            return True
    return False


def _is_rate_limited(law: Law, commands: Array) -> bool:
    """Return whether any change between consecutive `commands` reaches ``rate_limit``."""
    rate_limit = law.constraint_options.rate_limit
    return rate_limit is not None and bool(
        ((1 - SATURATION_TOLERANCE) * law.dt * np.array(rate_limit) < abs(np.diff(commands)).T).any()
    )
