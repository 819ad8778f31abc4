"""Sample-by-sample simulation of any plant under any controller.

The plant and the controller each provide a list of operations. These run in the engine, except for callbacks
to user-defined functions.
"""

import numpy as np

from ..blocks.wiring import Wiring
from ..engine.memory_layout import MemoryLayout
from ..engine.program import Operation, OperationList, SignalBindings
from ..law.inversion.law import InvertingLaw
from ..law.loop import compute_spectral_radius
from ..numerics.ode import SolverFailure
from ..plant.model import LinearModel
from ..type_aliases import Array
from .controller_operations import BlockControllerOperations, LawControllerOperations
from .plant_operations import LinearPlantOperations, NonlinearPlantOperations, PlantOperations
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
from .traced import try_trace_plant

# A solver failure counts as a finite escape time if a state grew by this factor within one sample.
ESCAPE_GROWTH_FACTOR = 1e4
# Growth below this fraction of the equilibrium state is round-off.
ROUNDOFF_FRACTION = 1e-7
# A finite-difference step is RELATIVE_PERTURBATION * (abs(state) + PEAK_WEIGHT * peak of that state).
RELATIVE_PERTURBATION = 1e-6
PEAK_WEIGHT = 1e-2
PEAK_INTERVAL_RATIO = 3  # The peak of the state is sampled at powers of this step count.
# A finite-difference Jacobian with a spectral radius above this is unstable.
MIN_JACOBIAN_RADIUS = 1 + 1e-6
STEADY_MOTION_TOLERANCE = 0.1  # The final tracking error, as a fraction of the range of the reference.


def run_stepwise(wiring: Wiring, scenario: Scenario, record_estimates: bool) -> SimulationTrace:
    """Simulate `scenario`, with a traced plant if its trace is valid and otherwise with callbacks."""
    plant = scenario.plant
    if isinstance(plant, LinearModel):
        return StepwiseRun(
            LinearPlantOperations(plant, scenario), wiring, scenario, record_estimates
        ).simulate()
    if (plant_operations := try_trace_plant(plant, scenario)) is not None:
        trace = StepwiseRun(plant_operations, wiring, scenario, record_estimates).simulate()
        if trace.failure is None and plant_operations.matches_model(trace):
            return trace
    return StepwiseRun(
        NonlinearPlantOperations(plant, scenario), wiring, scenario, record_estimates
    ).simulate()


class StepwiseRun:
    """One simulation in which the plant's and the controller's operations alternate on a shared memory."""

    def __init__(
        self, plant_operations: PlantOperations, wiring: Wiring, scenario: Scenario, record_estimates: bool
    ) -> None:
        plant, law = scenario.plant, wiring.law
        self.wiring, self.scenario = wiring, scenario
        self.substep_count = scenario.grid.count_substeps(wiring.dt)
        self.step_count = len(scenario.grid.time)
        self.plant_operations = plant_operations
        self.control: LawControllerOperations | BlockControllerOperations
        if law is None:
            self.control = BlockControllerOperations(wiring, scenario, self.plant_operations.x_origin)
        else:
            self.control = LawControllerOperations(law, wiring, scenario, self.plant_operations.x_origin)
        self.inputs = self.plant_operations.inputs | self.control.inputs
        self.reported_outputs = select_reported_outputs(law, record_estimates)

        n, m, p = map(len, plant.origin)
        sizes = self.control.sizes | {
            "x": n,
            "u": m,
            "u - u0": m,
            "y": p,
            "next x": n,
            **plant_operations.sizes,
        }
        sizes["reported"] = sum(map(len, self.reported_outputs.values()))
        self.layout = layout = MemoryLayout(
            sizes | {name: len(signal) for name, signal in self.inputs.items()}
        )
        self.memory = layout.allocate_memory()
        self.memory[layout.slices["next x"]] = scenario.initial_state - self.plant_operations.x_origin
        self.memory[layout.slices["u"]] = plant.origin.u
        # These are the memory indices of the closed loop's state.
        self.state_indices = np.r_[layout.slices["next x"], self.control.get_state_indices(layout)]
        self.state_peaks = np.zeros(len(self.state_indices))

        self._programs: dict[tuple[int, str], OperationList] = {}
        self._load_state = [Operation(layout.select_signal("next x"), layout.get_offset("x"))]
        self._plant_output = plant_operations.build_output(layout)
        self._plant_updates = {"smooth": plant_operations.build_update(layout), "last": []}
        if plant_operations.nonsmooth_steps:
            self._plant_updates["nonsmooth"] = plant_operations.build_nonsmooth_update(layout)
        self._controller_update = self.control.build_update_operations(layout)
        if self.reported_outputs:
            self._controller_update.insert(
                0, Operation(np.vstack(list(self.reported_outputs.values())), layout.get_offset("reported"))
            )

    def _get_program(self, step: int, step_kind: str) -> OperationList:
        """Return the program that applies from `step` on. Only the start-up samples have programs of their
        own.
        """
        sample = min(step // self.substep_count, self.control.startup_samples)
        if (sample, step_kind) not in self._programs:
            at_sample = self.control.build_output_operations(self.layout, sample)
            # With direct feedthrough, y depends on this sample's u.
            if self.scenario.plant.feedthrough.any():
                at_sample = (
                    at_sample
                    + self._plant_output
                    + self.control.build_feedthrough_operations(self.layout, sample)
                )
            before_sample = self._load_state + self._plant_output
            at_sample = at_sample + self._controller_update
            after_sample = self._plant_updates[step_kind]
            periods = (
                [1] * len(before_sample) + [self.substep_count] * len(at_sample) + [1] * len(after_sample)
            )
            self._programs[sample, step_kind] = OperationList(
                before_sample + at_sample + after_sample, periods
            )
        return self._programs[sample, step_kind]

    def _attach_offsets(self, signals: dict[str, Array]) -> SignalBindings:
        """Pair each signal with its offset in the memory."""
        return [(self.layout.get_offset(name), signal) for name, signal in signals.items()]

    def _run_steps(self, records: dict[str, Array]) -> int:
        """Fill `records` and return the number of steps completed.

        ``self.memory`` is left as it was before the last sample.
        """
        last_sample = (self.step_count - 1) // self.substep_count * self.substep_count
        # The run is interrupted wherever its program changes, and at exponentially spaced steps to record the
        # state's peak magnitude.
        breakpoints = {self.substep_count * sample for sample in range(1, self.control.startup_samples + 1)}
        nonsmooth_steps = self.plant_operations.nonsmooth_steps
        breakpoints |= {*nonsmooth_steps, *(step + 1 for step in nonsmooth_steps)}
        breakpoints |= {PEAK_INTERVAL_RATIO**power for power in range(1, 40)} | {
            last_sample,
            self.step_count - 1,
            self.step_count,
        }
        inputs = self._attach_offsets(self.inputs)
        outputs = self._attach_offsets(records)
        step = 0
        memory = self.memory.copy()
        for stop_step in sorted(index for index in breakpoints if 0 < index <= self.step_count):
            step_kind = (
                "last"
                if stop_step == self.step_count
                else "nonsmooth"
                if step in nonsmooth_steps
                else "smooth"
            )
            step = self._get_program(step, step_kind).run(memory, inputs, outputs, step, stop_step)
            if not np.isfinite(memory).all():
                break
            np.maximum(self.state_peaks, abs(memory[self.state_indices]), out=self.state_peaks)
            if step == last_sample:
                self.memory = memory.copy()
        return step

    def simulate(self) -> SimulationTrace:
        time, slices = self.scenario.grid.time, self.layout.slices
        records = {
            name: np.empty((slices[name].stop - slices[name].start, self.step_count))
            for name in ("x", "y", "u", "reported")
        }
        completed_steps = self._run_steps(records)
        for record in records.values():
            record[:, completed_steps:] = np.nan
        x, y, u, law_record = records.values()
        x += self.plant_operations.x_origin[:, None]
        failure = None
        if self.plant_operations.failure is not None:
            failure = _describe_solver_failure(
                self.plant_operations.failure, x[:, :completed_steps].T, time[completed_steps - 1]
            )
        trace = assemble_trace(x, y, u, self._compute_law_outputs(law_record, x, y), failure)
        trace = mask_after_overflow(trace._replace(solver_failed=failure is not None), time)
        equilibrium_state = self.scenario.plant.origin.x
        if (
            trace.failure is None
            and self.step_count > self.substep_count
            and not self._is_steady_motion(trace)
            and is_diverging(
                trace.x - equilibrium_state[:, None],
                self._extend_run,
                self._is_locally_unstable,
                ROUNDOFF_FRACTION * abs(equilibrium_state),
            )
        ):
            return trace._replace(failure=UNBOUNDED_GROWTH_MESSAGE)
        return trace

    def _is_steady_motion(self, trace: SimulationTrace) -> bool:
        """Return whether the run ends on its reference, under a law for a plant without an equilibrium.

        The state then grows by design, and an extended run could leave the model's domain.
        """
        law, reference = self.wiring.law, self.scenario.reference
        if not (isinstance(law, InvertingLaw) and law.has_drift) or reference is None:
            return False
        y = self.wiring.select_measurements(trace.y, trace.x)[list(law.track)]
        span = np.ptp(np.hstack([y[:, :1], reference]), axis=1)
        return bool(
            np.linalg.norm(y[:, -1] - reference[:, -1]) <= STEADY_MOTION_TOLERANCE * np.linalg.norm(span)
        )

    def _compute_law_outputs(self, law_record: Array, x: Array, y: Array) -> dict[str, Array]:
        """Return the law's outputs, with s recomputed from the noise-free y at every time."""
        law = self.wiring.law
        if law is None:
            return {}
        outputs = split_reported_outputs(law, self.reported_outputs, law_record, self.wiring.actuator_indices)
        if law.sliding is not None:
            noise_free = self.wiring.select_measurements(y, x)
            measured = noise_free + self.inputs["noise"] if "noise" in self.inputs else noise_free
            if "lost" in self.inputs:  # The law's prediction replaces a missing measurement.
                measured = np.where(self.inputs["lost"], noise_free, measured)
            held = np.repeat(measured[:, :: self.substep_count], self.substep_count, axis=1)[
                :, : noise_free.shape[1]
            ]
            outputs["sliding"] = outputs["sliding"] + law.sliding[:, law.layout["y"]] @ (noise_free - held)
        return outputs

    def _continue_from(self, memory: Array, sample_count: int) -> Array:
        """Return x over `sample_count` further samples, with the signals of the last complete sample
        repeated.

        The dropout pattern restarts from the beginning, because stability depends on the whole pattern.
        """
        end = (self.step_count - 1) // self.substep_count * self.substep_count
        step_count = sample_count * self.substep_count
        inputs = {
            name: _tile_columns(signal[:, end - self.substep_count : end], sample_count)
            for name, signal in self.inputs.items()
        }
        if "lost" in inputs:
            inputs["lost"] = self.inputs["lost"]
        x = np.full((len(self.plant_operations.x_origin), step_count), np.inf)
        self.plant_operations.failure = None
        program = self._get_program(self.control.startup_samples * self.substep_count, "smooth")
        program.run(memory, self._attach_offsets(inputs), self._attach_offsets({"next x": x}), 0, step_count)
        return x[:, self.substep_count - 1 :: self.substep_count] + self.plant_operations.x_origin[:, None]

    def _extend_run(self) -> Array:
        """Extend the run by its own length, and return the deviations of x from the operating point."""
        x = self._continue_from(self.memory, self.step_count // self.substep_count)
        if self.plant_operations.failure is not None:
            escaped = (
                _describe_solver_failure(
                    self.plant_operations.failure, self.memory[self.layout.slices["x"]], 0
                )
                is None
            )
            return np.full(x.shape, np.inf if escaped else 0)
        return x - self.scenario.plant.origin.x[:, None]

    def _is_locally_unstable(self) -> bool:
        """Return whether the closed loop's finite-difference Jacobian at the final state is unstable."""
        sample_count = (
            _find_longest_dropout(self.inputs["lost"][:, :: self.substep_count])
            if "lost" in self.inputs
            else 1
        )

        def propagate_state(perturbation: Array) -> Array:
            memory = self.memory.copy()
            memory[self.state_indices] += perturbation
            self._continue_from(memory, min(sample_count, self.step_count // self.substep_count))
            return memory[self.state_indices]

        def compute_differences(step_sizes: Array) -> Array:
            return np.array(
                [propagate_state(perturbation) for perturbation in np.diag(step_sizes)[step_sizes > 0]]
            ) - propagate_state(0 * step_sizes)

        # Each state is perturbed by a fraction of its magnitude, or by as much as the other perturbations
        # change it if that is more. For a state near zero, round-off would dominate the former.
        step_sizes = RELATIVE_PERTURBATION * (
            abs(self.memory[self.state_indices]) + PEAK_WEIGHT * self.state_peaks
        )
        for _ in range(2):
            if not np.isfinite(differences := compute_differences(step_sizes)).all():
                return False
            step_sizes = np.maximum(step_sizes, abs(differences).max(axis=0))
        return bool(
            MIN_JACOBIAN_RADIUS
            < compute_spectral_radius(
                compute_differences(step_sizes)[:, step_sizes > 0] / step_sizes[step_sizes > 0]
            )
            < np.inf
        )


def _tile_columns(columns: Array, repeat_count: int) -> Array:
    if columns.shape[1] == 1:
        return np.broadcast_to(columns, (len(columns), repeat_count))
    return np.tile(columns, repeat_count)


def _find_longest_dropout(lost: Array) -> int:
    """Return the largest number of samples between two consecutive measurements of any sensor."""
    return max(int(np.diff(np.flatnonzero(row == 0)).max(initial=1)) for row in lost)


def _describe_solver_failure(error: SolverFailure, state_history: Array, time: float) -> str | None:
    """Return the solver's failure message, or None if the state diverged to infinity."""
    state_peaks = abs(np.atleast_2d(state_history)).max(axis=0)
    if (abs(error.state) > ESCAPE_GROWTH_FACTOR * state_peaks)[state_peaks > 0].any():
        return None
    cause = (
        "no step size met the error tolerance, which suggests a discontinuity such as dry friction; "
        "smooth it, for instance with tanh(v / v0)"
    )
    if error.undefined:
        cause = (
            "the plant's update function returned NaN; keep it defined for every state that the run reaches"
        )
    return f"the solver failed at t = {time:g}: {cause}"
