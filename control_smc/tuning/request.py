"""The validated request of `tune`, and the construction of its searches."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..errors import DesignError
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.uncertainty.instances import PlantSet
from ..simulation.scenario import Scenario
from ..type_aliases import Array
from .active_instances import ActiveInstances, get_max_active_count
from .batched_loops import build_angle_grid
from .candidates import TuningConstraints
from .design_models import DesignModel, DesignModelMap
from .evaluation import UNBATCHED_METRICS, Evaluator
from .families import ControllerFamily, ScenarioFamily
from .metrics import UNIT_STEP_METRICS, Metric
from .normalised_weights import NORMALISED_CROSSOVER
from .search import TuningSearch
from .step_family import StepFamily
from .symmetry import SymmetryGroups, find_symmetry_groups
from .unit_steps import count_samples

SCENARIO_BUDGET_MICROSECONDS, SETTLING_BUDGET_MICROSECONDS = (
    4.5e7,
    1.8e7,
)  # These estimated run times determine the default budgets.
SQP_BUDGET_FACTOR = 1.4  # A finite difference reuses two of the three parts of a design, so it is cheaper.
DESIGNS_PER_VARIABLE = 70  # Each SQP iteration evaluates one design per decision variable.


@dataclass(frozen=True, eq=False, kw_only=True)
class TuningRequest:
    family: str
    nominal: DesignModel
    instances: PlantSet | None
    constraints: TuningConstraints
    evaluator: Evaluator
    minimize: Metric
    bounds: dict[Metric, float]  # The settling time is not among these bounds.
    settling_time: float | None
    band: bool
    seed: int

    @property
    def is_smooth(self) -> bool:
        """Whether all metrics are smooth metrics of the linear loop, as SQP requires."""
        return self.evaluator.scenario is None and self.minimize not in UNIT_STEP_METRICS

    @property
    def duration(self) -> float:
        """The duration of the scenario."""
        time = cast(Scenario, self.evaluator.scenario).grid.time
        return float(time[-1] - time[0])

    def build_search(self, settling_time: float | None) -> TuningSearch:
        """Build the search that a call of `tune` with this ``settling_time`` would run."""
        dt, scenario = self.nominal.dt, self.evaluator.scenario
        evaluator = replace(
            self.evaluator, angles=build_angle_grid(count_samples(settling_time or self.duration, dt))
        )
        has_feedforward = bool(self.constraints.constraint_options.feedforward)
        family: ControllerFamily
        if settling_time is not None:
            models = DesignModelMap(
                self.nominal, self.instances, NORMALISED_CROSSOVER / settling_time, has_feedforward
            )
            family = StepFamily(
                self.family,
                models,
                self.constraints,
                settling_time,
                self._find_symmetry_groups(NORMALISED_CROSSOVER / settling_time),
                self.minimize == "settling_time",
            )
        else:
            assert scenario is not None
            scaled = self.nominal.request.scaled
            family = ScenarioFamily(
                self.family,
                DesignModelMap(self.nominal, self.instances, scaled.units.rate, has_feedforward),
                self.constraints,
                noise_level=evaluator.noise_level,
                band=self.band,
                effort=_estimate_required_effort(scenario, scaled, self.nominal.track, evaluator.noise_level),
                has_disturbance=scenario.get_input_disturbance() is not None,
                is_uncertain=bool(evaluator.extra_plants or self.instances),
            )
        cases = ActiveInstances(evaluator, self.nominal.plant, self.instances)
        return TuningSearch(
            family, evaluator, cases, self.minimize, self.bounds, self.seed, settling_time is not None
        )

    def _find_symmetry_groups(self, frequency: float) -> SymmetryGroups:
        models = [self.nominal.request.scaled.user_plant]
        if self.instances is not None:
            models = [instance.linear for instance in self.instances.build_initial_instances()]
        tracked = np.isin(np.arange(len(self.evaluator.noise_level)), self.nominal.track)
        return find_symmetry_groups(
            models, self.nominal.dt, frequency, np.c_[tracked, self.evaluator.noise_level]
        )

    def compute_default_budget(self, variable_count: int) -> int:
        """Return the default design count. Unlike a timeout, it gives reproducible results."""
        evaluator, scaled, (actuator_options, constraint_options) = (
            self.evaluator,
            self.nominal.request.scaled,
            self.constraints,
        )
        (n, m), instance_count, total_time = scaled.system.B.shape, 1, SCENARIO_BUDGET_MICROSECONDS
        if self.instances is not None:
            instance_count = min(
                len(self.instances.list_initial_coordinates()) + 2, get_max_active_count(evaluator)
            )
        design_time = (4000 + 15 * n**2) * (1 + (len(evaluator.extra_plants) + instance_count - 1) / 10)
        if len(scaled.decomposition.hidden):
            design_time += 2e4  # The surface is then computed by L-BFGS.
        if evaluator.scenario is not None:
            has_reference_model = (
                self.settling_time or constraint_options.output_limits or constraint_options.reference_order
            )
            has_governor = has_reference_model and (
                actuator_options.limits or constraint_options.rate_limit or constraint_options.output_limits
            )
            design_time += (
                instance_count * len(evaluator.scenario.grid.time) * (60 if has_governor else 1 + n / 8)
            )
            if evaluator.noise_level.any():
                design_time *= 1.4  # This accounts for a second filter and more noise draws.
        if set(UNBATCHED_METRICS) & set(evaluator.metrics):
            design_time += instance_count * (1 + self.band) * (6000 * m + 15 * n**2)
        if self.settling_time is None:
            return int(np.clip(total_time / design_time, 500, 6000))
        if evaluator.scenario is None:
            total_time = SETTLING_BUDGET_MICROSECONDS - (
                0 if self.instances is None else 3e5 * self.instances.dimension
            )
        design_count = total_time / (design_time + 2500 * m)
        if self.is_smooth:
            return int(
                SQP_BUDGET_FACTOR * np.clip(design_count, 500, DESIGNS_PER_VARIABLE * (variable_count + 2))
            )
        return int(np.clip(design_count, 500, 2000))


def _estimate_required_effort(
    scenario: Scenario, scaled: ScaledPlant, tracked: tuple[int, ...], noise_level: Array
) -> Array:
    """Estimate the magnitude of each input that the scenario requires."""
    units, origin, f = scaled.units, scaled.plant.origin, scenario.get_input_disturbance()
    start = scaled.system.C @ units.unscale_state_columns(scenario.initial_state - origin.x)
    magnitudes = [
        abs(start).max(),
        1e-3 * abs(units.unscale_state_columns(scenario.initial_state - origin.x)).max(),
        units.scale_output_rows(noise_level[:, None]).max(),
    ]
    if scenario.reference is not None:
        magnitudes.append(
            abs(units.scale_output_rows(scenario.reference - origin.y[list(tracked), None], tracked)).max()
        )
    if f is not None:
        magnitudes.append(
            abs(units.scale_input_rows(f)).max()
            if scaled.plant.disturbance_matrices is None
            else abs(f).max()
        )
    if not max(magnitudes):
        raise DesignError(
            "the scenario has no excitation; specify a nonzero initial_state, disturbance or reference"
        )
    return units.unscale_input_rows(np.full((len(units.inputs), 1), max(magnitudes)))[:, 0]
