"""The validated arguments of a nonlinear surface. They hold no expressions, so they can be pickled."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arguments import parse_indices, parse_positive_number
from ...errors import DesignError
from ...formatting import format_count
from ...law.inversion.normal_form import NONFINITE_JACOBIAN_MESSAGE
from ...law.inversion.residualisation import residualise_states
from ...plant.description import PlantDescription, System, get_description
from ...plant.traced import TracedPlant, prepare_for_inversion, trace_plant
from ...plant.uncertainty.instances import PlantSet
from ...plant.uncertainty.uncertain_plant import get_plant_set
from .model_reduction import LOOP_BANDWIDTH, list_fast_state_sets, remove_hard_stops
from .structure import StructureOptions

MAX_ESTIMATED_COUNT = 8


@dataclass(frozen=True, eq=False)
class NonlinearRequest:
    description: PlantDescription
    plant_set: PlantSet | None
    track: tuple[int, ...]
    settling_time: float

    @property
    def outputs(self) -> list[str]:
        return list(self.description.source.output_labels)

    @property
    def inputs(self) -> list[str]:
        return [self.description.source.input_labels[index] for index in self.description.actuators]

    @property
    def declared_parameters(self) -> list[str]:
        return [] if self.plant_set is None or self.plant_set.list_length else list(self.plant_set.ranges)

    def trace_model(self, estimate: tuple[str, ...] = ()) -> TracedPlant:
        """Return the controller's full-order model, with the parameters in `estimate` as symbols."""
        plant = prepare_for_inversion(trace_plant(self.description, self.plant_set, estimate))
        if not all(np.isfinite(matrix).all() for matrix in plant.matrices):
            raise DesignError(NONFINITE_JACOBIAN_MESSAGE)
        return remove_hard_stops(plant, self.settling_time)

    def list_structure_options(self, model: TracedPlant) -> list[StructureOptions]:
        """Return the candidate structures. Those that cancel the fewest fast modes come first."""
        candidates = []
        for fast_states in list_fast_state_sets(model, self.track, self.settling_time):
            plant = residualise_states(model, np.isin(range(len(model.x)), fast_states))
            decay_rate = -np.linalg.eigvals(plant.matrices[0]).real.min()
            has_fast_modes = decay_rate * self.settling_time > LOOP_BANDWIDTH
            candidates += [
                StructureOptions(fast_states, retains_dynamics, models_actuators)
                for retains_dynamics in (has_fast_modes, not has_fast_modes)
                for models_actuators in ((True, False) if fast_states else (False,))
            ]
        return candidates

    def validate_estimate(self, estimate: object) -> tuple[str, ...]:
        if estimate is None:
            return ()
        if isinstance(estimate, str):
            estimate = [estimate]
        if not isinstance(estimate, Iterable):
            raise DesignError(f"estimate is {estimate!r:.40}; pass a list of parameter names")
        names = tuple(estimate)
        declared = self.declared_parameters
        for name in names:
            if not isinstance(name, str) or name not in declared:
                raise DesignError(
                    f"estimate contains {name!r:.40}, but the parameters with a range are {declared}; pass "
                    "UncertainPlant(plant, {name: (low, high)}) to output_sliding_surface"
                )
        if len(set(names)) != len(names) or len(names) > MAX_ESTIMATED_COUNT:
            raise DesignError(
                f"estimate is {list(names)}; pass at most {MAX_ESTIMATED_COUNT} names, without duplicates"
            )
        return names


def validate_nonlinear_request(
    sys: System, track: object, settling_time: object, frequencies: object
) -> NonlinearRequest:
    description = get_description(sys)
    if track is None or settling_time is None:
        raise DesignError(
            "kind='nonlinear' turns the tracked outputs into integrator chains, which have no natural time "
            "scale; specify both track=[...] and settling_time"
        )
    if frequencies is not None:
        raise DesignError(
            "kind='nonlinear' tracks a sine or a ramp from its derivatives; omit frequencies, and pass "
            "reference_order to sliding_mode_controller"
        )
    tracked = parse_indices(description.source.output_labels, track, "track", "output")
    if not 0 < len(tracked) <= len(description.actuators):
        raise DesignError(
            f"kind='nonlinear' needs at least one tracked output, and at most one for each input, but track "
            f"has {len(tracked)} for {format_count(len(description.actuators), 'input')}; change track"
        )
    return NonlinearRequest(
        description, get_plant_set(sys), tuple(tracked), parse_positive_number(settling_time, "settling_time")
    )
