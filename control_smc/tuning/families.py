"""Each controller family as a function of decision variables, for a search on a scenario.

A decision variable is a number near 0 that scales a weight, a rate or a variance logarithmically, about a
centre that is scaled to the plant. All families share the variables of their state weights and filter.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..baselines.lq import BASELINE_KINDS
from ..law.estimators.covariances import compute_input_variances
from ..law.estimators.kalman_filter import KalmanFilter
from ..law.reaching.reaching import Reaching
from ..law.reaching.super_twisting import SuperTwisting
from ..law.reaching.switching import Switching
from ..type_aliases import Array
from .candidates import PRINTED_DIGITS, TuningCandidate, TuningConstraints, round_significant
from .design_models import MODEL_VARIABLE_BOUND, DesignModelMap
from .normalised_weights import NORMALISED_CROSSOVER, NormalisedSignals, get_reference_variable_sizes

REACHING_LAWS = ("switching", "super-twisting")
FAMILIES = ("sliding", *REACHING_LAWS, *BASELINE_KINDS)
MAX_GROUP_SIZE = 8  # A larger group of states or channels shares one decision variable.
VARIABLE_BOUND = 4.0  # Every decision variable lies within plus and minus this bound.
MODEL_GRID_SIZE = 4  # This many design models lie between the middle of a range and each end.
DISABLE_THRESHOLD = -2.5  # Below this value, a variable removes its term from the disturbance model.
# Initial filters. With low process noise, the innovation is attributed to the disturbance. Without a
# disturbance model, the loop keeps the margin that disturbance estimation costs.
LOW_PROCESS_NOISE_START = {"input": -2.0, "process": -2.0, "steps": -1.0, "ramps": 0.0}
NO_DISTURBANCE_MODEL_START = {"steps": -3.25, "ramps": -3.25}
# A classical reaching law has a local minimum at each gain level, so its start points differ mainly in gain.
REACHING_LAW_START = {"gain": 1.0, "shape": -0.7, "input": 0.0, "process": 0.0}


def limit_variable_count(count: int) -> int:
    return count if count <= MAX_GROUP_SIZE else 1


class ControllerFamily(ABC):
    """The interface of a family to the search. ``sizes`` has the variable count of each named group."""

    population_size = 24  # CMA-ES evaluates this many designs per generation.
    std = 1.0  # This is the standard deviation of the first generation.

    def __init__(self, sizes: dict[str, int]) -> None:
        self._sizes: dict[str, int] = {}
        self._slices: dict[str, slice] = {}
        for name, size in sizes.items():
            self._add_group(name, size)

    def _add_group(self, name: str, size: int) -> None:
        if size:
            self._slices[name] = slice(self.variable_count, self.variable_count + size)
            self._sizes[name] = size

    def with_headroom(self, point: Array, factor: float) -> Array:
        """Return ``point`` with large-signal steps slower by ``factor``, adding a headroom variable."""
        if "headroom" not in self._sizes:
            self._add_group("headroom", 1)
        point = np.pad(point, (0, self.variable_count - len(point)))
        point[-1] = min(max(point[-1], 0) + 2 * np.log2(factor), VARIABLE_BOUND)
        return point

    def split_variables(self, point: Array) -> dict[str, Array]:
        return {name: point[variable_slice] for name, variable_slice in self._slices.items()}

    def assign_variables(self, point: Array, variables: dict[str, float]) -> Array:
        for name, part in self.split_variables(point).items():
            part[:] = variables.get(name, part)
        return point

    @property
    def variable_count(self) -> int:
        return sum(self._sizes.values())

    def snap_to_grid(self, point: Array) -> Array:
        """Round the design model variables to a grid, so that each design model is built only once."""
        point = point.copy()
        if "model" in self._sizes:
            variables = self.split_variables(point)["model"]
            variables[:] = (
                np.round(np.clip(variables / MODEL_VARIABLE_BOUND, -1, 1) * MODEL_GRID_SIZE)
                * MODEL_VARIABLE_BOUND
                / MODEL_GRID_SIZE
            )
        return point

    @abstractmethod
    def build_start_points(self, generator: np.random.Generator) -> list[Array]:
        """Return the start points of the search."""

    @abstractmethod
    def build_candidate(self, point: Array, digits: int = PRINTED_DIGITS) -> TuningCandidate:
        """Build the design at ``point``; an unusable design model raises DesignError or LinAlgError."""


class ScenarioFamily(ControllerFamily):
    def __init__(
        self,
        name: str,
        models: DesignModelMap,
        constraints: TuningConstraints,
        *,
        noise_level: Array,
        band: bool,
        effort: Array,
        has_disturbance: bool,
        is_uncertain: bool,
    ) -> None:
        request, dt = models.nominal.request, models.nominal.dt
        self.name, self.request, self.dt, self._constraints, self.band = name, request, dt, constraints, band
        self._models, self._has_disturbance, self._is_uncertain = models, has_disturbance, is_uncertain
        self.is_sliding = name not in BASELINE_KINDS
        scaled, units = request.scaled, request.scaled.units
        (n, m), p, channels = scaled.system.B.shape, len(noise_level), scaled.directions.shape[1]
        self._effort = effort if channels == m else np.full(channels, effort.mean())
        has_noise = bool(noise_level.any())
        noise_std = units.scale_output_rows(noise_level[:, None])[:, 0] / 3**0.5 if has_noise else np.ones(p)
        self._noise_std = np.maximum(noise_std, 1e-3 * noise_std.max())
        # The filter bandwidth is centred between the plant's bandwidth and the sampling limit.
        self._period = units.scale_time(dt)
        self._bandwidth = min(max(0.3 / self._period, 1) ** 0.5, 0.3 / self._period)
        self._variances = compute_input_variances(scaled, self._noise_std, self._bandwidth)

        sizes = {
            "states": limit_variable_count(n),
            "outputs": limit_variable_count(p) if n > MAX_GROUP_SIZE else 0,
            "integrators": limit_variable_count(request.tracking.state_count),
        }
        if name != "super-twisting":
            sizes["effort"] = limit_variable_count(channels if self.is_sliding else m)
        if name in REACHING_LAWS:
            sizes |= {"gain": limit_variable_count(channels), "shape": 1}
        if name != "lqr":
            unmatched = not has_noise or scaled.plant.disturbance_matrices is not None
            sizes |= {
                "input": 1,
                "process": limit_variable_count(n) if unmatched else 1,
                "sensors": 0 if has_noise or p == 1 else limit_variable_count(p),
            }
        if name in ("sliding", "lqg-dob"):
            sizes |= {"steps": 1, "ramps": 1, "channels": limit_variable_count(m) if m > 1 else 0}
        if band:
            sizes |= {"width": 1, "fast": 3}
        if constraints.constraint_options.output_limits or constraints.constraint_options.reference_order:
            sizes |= {
                "reference bandwidth": 1,
                **get_reference_variable_sizes(limit_variable_count(request.tracking.state_count)),
            }
        super().__init__(sizes | {"model": models.variable_count})

    def build_start_points(self, generator: np.random.Generator) -> list[Array]:
        """Return the centre and two random points, with the presets that suit the scenario."""
        points = [np.zeros(self.variable_count), *generator.uniform(-1.5, 1.5, (2, self.variable_count))]
        if self.name in REACHING_LAWS:
            presets = [
                REACHING_LAW_START | {"gain": -0.7, "input": 2.0},
                REACHING_LAW_START | {"gain": -3.0},
                REACHING_LAW_START,
            ]
        elif "steps" not in self._sizes:
            return points
        elif not self._has_disturbance:
            presets = [NO_DISTURBANCE_MODEL_START, {}, NO_DISTURBANCE_MODEL_START]
        elif self._is_uncertain:
            presets = [LOW_PROCESS_NOISE_START, {}, NO_DISTURBANCE_MODEL_START]
        else:
            presets = [LOW_PROCESS_NOISE_START, LOW_PROCESS_NOISE_START | {"width": 2.0}, {}]
        return [
            self.assign_variables(point, variables) for point, variables in zip(points, presets, strict=True)
        ]

    def build_candidate(self, point: Array, digits: int = PRINTED_DIGITS) -> TuningCandidate:
        """Build the design at ``point``. A scenario needs no gradients, so parameters are always rounded."""
        variables = self.split_variables(point)
        model = self._models.get_model(variables.get("model", np.zeros(0)), PRINTED_DIGITS)
        if len(model.request.scaled.units.states) != len(self.request.scaled.units.states):
            model = self._models.nominal  # The variables refer to the nominal model's states.
        scaled, units, tracking = self.request.scaled, self.request.scaled.units, self.request.tracking
        weights = 10 ** (1.5 * variables["states"]) * np.ones(len(units.states))
        if "outputs" in variables:
            weights = (
                1e-2 * weights
                + (10 ** (1.5 * variables["outputs"]) * np.ones(len(scaled.D))) @ scaled.system.C**2
            )
        integrators = 10 ** (1.5 * variables.get("integrators", 0)) * np.ones(tracking.state_count)
        Q = np.r_[weights, integrators] * units.compute_unit_deviations(tracking) ** 2

        options: dict[str, Any] = {}
        if not self.is_sliding:
            options["R"] = round_significant(
                units.unscale_input_columns(units.unscale_input_columns(10 ** (-1.5 * variables["effort"])))
            )
        elif "effort" in variables:
            options["beta"] = round_significant(self._compute_beta(variables["effort"]))
        if self.name in REACHING_LAWS:
            options["reaching"] = self._build_reaching_law(variables)
        if self.name != "lqr":
            options["estimator"] = self._build_filter(variables)
        if "reference bandwidth" in variables:
            bandwidth = min(
                units.unscale_frequency(self._bandwidth)
                * 10 ** (0.5 * variables["reference bandwidth"][0] - 0.5),
                1 / self.dt,
            )
            options["reference_model"] = NormalisedSignals(model, bandwidth).build_reference_model(
                variables, NORMALISED_CROSSOVER / bandwidth
            )
        return TuningCandidate(
            self.name, model, np.atleast_1d(round_significant(Q)), options, self._constraints
        )

    def _compute_beta(self, variable: Array) -> Array:
        """Return beta. Far below the plant's bandwidth s drifts, which is a poor local minimum."""
        # This is the ratio of the centre to the minimum beta.
        max_bandwidth_ratio = max(16, self._bandwidth / 0.3) if self.name == "sliding" else 250
        factor = np.where(
            variable > 0, 10 ** (0.6 * variable), max_bandwidth_ratio ** (variable / VARIABLE_BOUND)
        )
        return np.minimum(
            self.request.scaled.units.unscale_frequency(self._bandwidth) * factor, 1.5 / self.dt
        )

    def _build_reaching_law(self, variables: dict[str, Array]) -> Reaching:
        """Build the reaching law. H C B = I, so s' has the units of u and the gains scale with the effort."""
        bandwidth = self.request.scaled.units.unscale_frequency(self._bandwidth)
        if self.name == "switching":
            gain = self._effort * 10 ** (0.4 * variables["gain"] - 0.3)
            layer = gain * (self.dt + 10 ** (0.7 * variables["shape"]) / bandwidth)
            return Switching(round_significant(gain), round_significant(layer))
        # k2 sets the width of the deadbeat zone, which passes noise, so it reaches far lower than k1.
        k1 = (self._effort * bandwidth) ** 0.5 * 10 ** (0.4 * variables["gain"])
        k2 = self._effort * bandwidth / 3 * 10 ** (variables["shape"] - 2)
        return SuperTwisting(round_significant(k1), round_significant(k2))

    def _build_filter(self, variables: dict[str, Array]) -> KalmanFilter:
        units, crossover_angle = self.request.scaled.units, self._bandwidth * self._period
        inputs = self._variances * units.inputs**2 * 10 ** (0.5 * variables.get("channels", 0))
        sensors = round_significant(
            (self._noise_std * units.outputs * 10 ** variables.get("sensors", 0)) ** 2
        )
        process = (
            self._noise_std.min() ** 2
            * crossover_angle**2
            * units.states**2
            * 10 ** (2 * variables["process"] - 2)
        )
        noises = {"input_noise": inputs * 10 ** (2 * variables["input"] - 1)}
        if "steps" in variables:
            if (
                variables["steps"] > DISABLE_THRESHOLD
                or variables["ramps"] > DISABLE_THRESHOLD
                or self.name == "lqg-dob"
            ):
                noises["step_noise"] = inputs * crossover_angle**2 * 10 ** (2 * variables["steps"] - 2)
            if variables["ramps"] > DISABLE_THRESHOLD:
                noises["ramp_noise"] = inputs * crossover_angle**4 * 10 ** (2 * variables["ramps"])
        inner_noises = {name: round_significant(value) for name, value in noises.items()}
        if not self.band:
            return KalmanFilter(sensors, process_noise=round_significant(process), **inner_noises)
        # An innovation outside the band is usually a step, so the outer filter is centred on a large step
        # noise.
        input_variable, step_variable, ramp_variable = variables["fast"]
        extra_noises = {
            "input_noise": inputs * 10 ** (1.5 * input_variable - 1),
            "step_noise": inputs * crossover_angle**2 * 10 ** (1.2 * step_variable + 2.5),
            "ramp_noise": noises.get("ramp_noise", 0) * 10 ** (1.5 * ramp_variable - 1),
        }
        outer_noises = {name: round_significant(value + extra_noises[name]) for name, value in noises.items()}
        width = round_significant(
            3**0.5 * self._noise_std * units.outputs * 2.2 * 10 ** (0.1 * variables["width"])
        )
        outside = KalmanFilter(sensors, process_noise=round_significant(process), **outer_noises)
        return KalmanFilter(
            sensors, process_noise=round_significant(process), **inner_noises, band=width, outside=outside
        )
