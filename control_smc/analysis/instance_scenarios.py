"""The controllers and the scenario of a study, applied to another plant instance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..blocks.wiring import Wiring, connect_controller
from ..plant.description import get_simulation_model
from ..plant.model import AnyModel
from ..plant.uncertainty.instances import PlantInstance, annotate_instance_errors
from ..simulation.scenario import Scenario, build_grid, parse_scenario


def rewire_controller(plant: AnyModel, wiring: Wiring) -> Wiring:
    """Connect the controller of `wiring` to `plant`. It keeps its nominal operating point, as on hardware."""
    return replace(connect_controller(plant, wiring.block), law=wiring.law)


@dataclass(frozen=True, eq=False)
class Study:
    """Controllers and their scenario on the nominal plant.

    `initial_state` and `disturbance` are the user's unparsed arguments, because each plant parses them
    itself.
    """

    wirings: Mapping[Any, Wiring]
    scenario: Scenario
    initial_state: object
    disturbance: object

    def build_scenario(
        self, plant: AnyModel, wirings: Mapping[Any, Wiring], initial_state: object
    ) -> Scenario:
        """Return the study's scenario for `plant`, starting from `initial_state`."""
        nominal, wiring_list = self.scenario, list(wirings.values())
        build_grid(plant, wiring_list, nominal.grid.time[:2])
        # A disturbance function acts between the samples of a continuous plant, so the samples taken for a
        # discrete plant cannot be reused.
        disturbance = self.disturbance if nominal.plant.dt and not plant.dt else nominal.disturbance
        schedule = nominal.schedule if any(wiring.is_scheduled for wiring in wiring_list) else None
        parsed = parse_scenario(
            plant,
            wiring_list,
            nominal.grid,
            initial_state,
            disturbance=disturbance,
            disturbance_matrix=nominal.disturbance_matrix,
            schedule=schedule,
        )
        return replace(
            nominal, plant=plant, initial_state=parsed.initial_state, disturbance=parsed.disturbance
        )

    def with_instance(self, instance: PlantInstance) -> Study:
        """Return the same study on the plant `instance`."""
        with annotate_instance_errors(instance.values):
            plant = get_simulation_model(instance.plant)
            wirings = {name: rewire_controller(plant, wiring) for name, wiring in self.wirings.items()}
            return replace(
                self, wirings=wirings, scenario=self.build_scenario(plant, wirings, self.initial_state)
            )
