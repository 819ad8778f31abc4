"""Seeded random sampling of the plant, the initial state and the noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..analysis.instance_scenarios import Study
from ..blocks.wiring import ControllerLike, Wiring
from ..errors import DesignError
from ..plant.description import get_simulation_model
from ..plant.model import LinearModel
from ..plant.uncertainty.instances import PlantSet
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..simulation.scenario import Scenario, parse_scenario
from ..type_aliases import Array
from .metrics import wire_controllers

SCENARIO_KEYS = ("initial_state", "disturbance", "noise", "reference")


class SampledScenario(NamedTuple):
    wirings: Mapping[Any, Wiring]
    scenario: Scenario
    values: Mapping[str, float]  # These are the parameter values of the plant instance.


@dataclass(frozen=True, eq=False)
class ScenarioSampler:
    """Samples the scenario of each run from its own generator, so that no run depends on another."""

    study: Study
    controllers: Mapping[Any, ControllerLike]
    instances: PlantSet | None
    seed: int
    model_error: float
    state_spread: Array  # It has one entry, or one entry per state.
    noise_level: Array
    user_draw: Callable[[np.random.Generator], Mapping[str, Any]] | None

    def __call__(self, run_index: int) -> SampledScenario:
        generator = np.random.default_rng([self.seed, run_index])
        instance = None if self.instances is None else self.instances.draw_instance(generator)
        wirings, scenario = self._apply_user_draw(
            self.study if instance is None else self.study.with_instance(instance), generator
        )
        plant, noise = scenario.plant, scenario.noise
        if self.model_error:
            if not isinstance(plant, LinearModel):
                raise DesignError(
                    f"model_error={self.model_error:g} needs a linear plant; vary a nonlinear one "
                    "through draw"
                )
            plant = _perturb_plant(plant, generator, self.model_error)
        initial_state = scenario.initial_state.copy()
        if len(self.state_spread) not in (1, plant.physical_state_count):
            raise DesignError("the plant instances differ in order, so pass one number for state_spread")
        initial_state[: plant.physical_state_count] += self.state_spread * generator.standard_normal(
            plant.physical_state_count
        )
        if self.noise_level.any():
            sampled_noise = sample_uniform_noise(generator, self.noise_level, len(scenario.grid.time))
            noise = sampled_noise if noise is None else noise + sampled_noise
        scenario = replace(scenario, plant=plant, initial_state=initial_state, noise=noise)
        return SampledScenario(wirings, scenario, {} if instance is None else instance.values)

    def _apply_user_draw(
        self, study: Study, generator: np.random.Generator
    ) -> tuple[Mapping[Any, Wiring], Scenario]:
        """Return the wirings and the scenario of `study`, with the overrides that the user's ``draw``
        returns.
        """
        wirings, scenario = study.wirings, study.scenario
        if self.user_draw is None:
            return wirings, scenario
        overrides = self.user_draw(generator)
        if not isinstance(overrides, Mapping) or not set(overrides) <= {"sys", *SCENARIO_KEYS}:
            raise DesignError(f"draw must return a dict with some of the keys {['sys', *SCENARIO_KEYS]}")
        if "sys" in overrides:
            if self.instances is not None or get_plant_set(overrides["sys"]) is not None:
                raise DesignError(
                    "an UncertainPlant is sampled from its own ranges; pass it as sys, and omit "
                    "'sys' from the dict that draw returns"
                )
            plant = get_simulation_model(overrides["sys"])
            if plant.physical_state_count != scenario.plant.physical_state_count:
                raise DesignError(
                    f"draw returned a plant with {plant.physical_state_count} states, but sys has "
                    f"{scenario.plant.physical_state_count}; both must have the same states"
                )
            wirings = wire_controllers(plant, self.controllers)
            scenario = study.build_scenario(
                plant, wirings, overrides.get("initial_state", study.initial_state)
            )
        arguments = {name: overrides.get(name, getattr(scenario, name)) for name in SCENARIO_KEYS}
        if "reference" not in overrides:
            arguments["reference"] = None
        parsed = parse_scenario(
            scenario.plant,
            list(wirings.values()),
            scenario.grid,
            **arguments,
            disturbance_matrix=scenario.disturbance_matrix,
            schedule=scenario.schedule,
        )
        if "reference" in overrides:
            return wirings, replace(parsed, dropouts=scenario.dropouts)
        # The validated reference is kept, with its derivatives.
        return wirings, replace(
            scenario, initial_state=parsed.initial_state, disturbance=parsed.disturbance, noise=parsed.noise
        )


def sample_uniform_noise(generator: np.random.Generator, level: Array, sample_count: int) -> Array:
    """Return white noise that is uniform within plus and minus `level`, with one row per channel."""
    return level[:, None] * generator.uniform(-1, 1, (len(level), sample_count))


def _perturb_plant(plant: LinearModel, generator: np.random.Generator, relative_error: float) -> LinearModel:
    """Scale each entry of A and B by an independent factor, uniform in ``1 +/- relative_error``."""
    identity_part = np.eye(len(plant.A)) * bool(plant.dt)  # The dynamics of a discrete plant are A - I.
    A, B = (
        M * generator.uniform(1 - relative_error, 1 + relative_error, M.shape)
        for M in (plant.A - identity_part, plant.B)
    )
    A, state_count = A + identity_part, plant.physical_state_count
    # Dead-time states only store inputs, so they are not perturbed.
    A[state_count:] = plant.A[state_count:]
    B[state_count:] = plant.B[state_count:]
    return replace(plant, A=A, B=B)
