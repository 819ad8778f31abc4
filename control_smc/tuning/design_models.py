"""The plant instances that `tune` may use as the design model. The best is often far from nominal."""

import keyword
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np

from ..law.assembly.reference_model import SampledModel, build_reference_model
from ..law.estimators.estimator import Estimator
from ..law.estimators.kalman_filter import KalmanFilter, build_kalman_estimator
from ..plant.description import Plant, get_linear_model
from ..plant.model import LinearModel, build_state_space
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.uncertainty.instances import PlantSet
from ..surface.design_data import Surface
from ..surface.observer import StateMotion, compute_state_motion, design_without_observer
from ..surface.request import SurfaceRequest, parse_surface_request
from ..surface.user_reference_model import ReferenceModel
from ..surface.verification import verify_surface
from ..type_aliases import Array

MAX_DIRECTION_COUNT = 3  # The design model varies in this many directions, whatever the parameter count.
MODEL_VARIABLE_BOUND = 3.0  # This value of a decision variable maps to the end of a parameter range.
MODEL_CACHE_SIZE = 128
PART_CACHE_SIZE = 6  # Each design model caches this many recently used parts.


@dataclass(frozen=True, eq=False)
class DesignModel:
    """A plant to design for, and the source code that derives it from the user's ``plant``.

    The surface, the filter and the reference model each solve a Riccati equation. One decision variable
    changes only one of them, so they are cached.
    """

    plant: Plant
    dt: float
    track: tuple[int, ...]
    code: str = ""
    _part_cache: dict[bytes, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return "model" if self.code else "plant"

    @cached_property
    def request(self) -> SurfaceRequest:
        scaled = scale_plant(get_linear_model(self.plant))
        return parse_surface_request(scaled, track=list(self.track) or None)

    @cached_property
    def _motion(self) -> StateMotion:
        return compute_state_motion(self.request)

    def get_surface(self, Q: Array) -> Surface:
        def build_part() -> Surface:
            request = replace(self.request, user_Q=Q)
            return verify_surface(request, design_without_observer(request, self._motion))

        return self._get_cached_part(build_part, Q)

    def get_estimator(self, options: KalmanFilter) -> Estimator:
        scaled = self.request.scaled
        return self._get_cached_part(
            lambda: build_kalman_estimator(options, scaled, scaled.units.scale_time(self.dt)), options
        )

    def get_reference_model(self, options: ReferenceModel, delay: int, order: int) -> SampledModel:
        scaled, tracking = self.request.scaled, self.request.tracking
        return self._get_cached_part(
            lambda: build_reference_model(scaled, tracking, options, self.dt, delay, order),
            (options, delay, order),
        )

    def _get_cached_part[Part](self, build_part: Callable[[], Part], arguments: object) -> Part:
        key = pickle.dumps(arguments)
        part: Part = self._part_cache.pop(key) if key in self._part_cache else build_part()
        self._part_cache[key] = part
        if len(self._part_cache) > PART_CACHE_SIZE:
            del self._part_cache[next(iter(self._part_cache))]  # Evict the least recently used part.
        return part


def build_design_model(plant: Plant, dt: float, track: tuple[int, ...], code: str = "") -> DesignModel:
    """Build a design model. A plant with ``dt=True`` is assigned ``dt``, the integrators' time unit."""
    if get_linear_model(plant).has_unspecified_period:
        code = f"{code}\nmodel = smc.Plant({'model' if code else 'plant'}, dt={dt!r})".lstrip()
        plant = Plant(plant, dt=dt)
    return DesignModel(plant, dt, track, code)


class DesignModelMap:
    """A map from decision variables to design models. A plant without uncertainty is its only model."""

    def __init__(
        self, nominal: DesignModel, instances: PlantSet | None, frequency: float, has_disturbances: bool
    ) -> None:
        """``frequency`` is the expected crossover; ``has_disturbances`` keeps the disturbance inputs."""
        self._has_disturbances = has_disturbances
        self.nominal, self._instances = nominal, instances
        self._directions = (
            np.zeros((0, 0)) if instances is None else self._find_dominant_directions(instances, frequency)
        )
        self._get_model = lru_cache(MODEL_CACHE_SIZE)(self._build_model)
        self.variable_count = len(self._directions)

    def _find_dominant_directions(self, instances: PlantSet, frequency: float) -> Array:
        """Return the parameter directions, as rows, that change the frequency response most."""
        axes = np.eye(instances.dimension)
        if instances.dimension <= MAX_DIRECTION_COUNT:
            return axes
        dt, units = self.nominal.dt, self.nominal.request.scaled.units
        frequencies = frequency * np.geomspace(0.3, 10, 6)

        def compute_response(coordinates: Array) -> Array:
            return (
                compute_sampled_response(instances.build_instance_at(coordinates).linear, dt, frequencies)
                * units.inputs
                / units.outputs[:, None]
            )

        norms = np.linalg.norm(compute_response(instances.nominal.coordinates), axis=(1, 2), keepdims=True)
        sensitivities = np.array(
            [
                ((compute_response(0.5 + axis / 2) - compute_response(0.5 - axis / 2)) / norms).ravel()
                for axis in axes
            ]
        )
        directions = np.linalg.svd(np.hstack([sensitivities.real, sensitivities.imag]))[0].T[
            :MAX_DIRECTION_COUNT
        ]
        return directions / directions[range(len(directions)), abs(directions).argmax(axis=1)][:, None]

    @property
    def is_smooth(self) -> bool:
        """Whether the model is continuous in the decision variables, which a list of plants is not."""
        return self._instances is None or not self._instances.list_length

    def get_model(self, variables: Array, digits: int) -> DesignModel:
        if self._instances is None:
            return self.nominal
        fractions = np.clip(
            0.5 + np.clip(variables / MODEL_VARIABLE_BOUND, -1, 1) @ self._directions / 2, 0, 1
        )
        return self._get_model(tuple(_compute_parameter_values(self._instances, fractions, digits).items()))

    def _build_model(self, values: tuple[tuple[str, float], ...]) -> DesignModel:
        instance = cast(PlantSet, self._instances).build_instance(dict(values))
        arguments = f"**{instance.values!r}"
        if all(name.isidentifier() and not keyword.iskeyword(name) for name in instance.values):
            arguments = _format_keywords(instance.values)
        plant, code = instance.plant, f"model = plant.member({arguments})"
        instance_model, nominal = get_linear_model(plant), get_linear_model(self.nominal.plant)
        if not _has_same_equilibrium(instance_model, nominal):
            # Only the instance's dynamics are used, because the loop starts at the nominal operating point.
            plant, line = _shift_operating_point(
                nominal, instance_model, self.nominal.dt, self._has_disturbances
            )
            code += f"\n{line}"
        return build_design_model(plant, self.nominal.dt, self.nominal.track, code)


def compute_sampled_response(model: LinearModel, dt: float, frequencies: Array) -> Array:
    """Return the sampled response near ``frequencies``, off the imaginary axis to avoid resonances."""
    model, points = model.with_period(dt), np.exp(np.minimum(frequencies * dt, 2.5) * np.exp(1.4j))
    Phi, Gamma = model.discretise_matrices(dt)
    return model.C @ np.linalg.solve(points[:, None, None] * np.eye(len(Phi)) - Phi, Gamma[None]) + model.D


def _compute_parameter_values(instances: PlantSet, fractions: Array, digits: int) -> dict[str, float]:
    """Return rounded parameter values. Positive ranges are interpolated geometrically."""
    values = instances.compute_values(fractions)
    for (name, (low, high)), fraction in zip(instances.ranges.items(), fractions.tolist(), strict=True):
        if isinstance(values[name], int) or fraction in (0, 1):
            continue
        value = low * (high / low) ** fraction if low > 0 else values[name]
        resolution = min(high - low, value) if low > 0 else high - low
        values[name] = min(max(round(value, digits - 1 - int(np.floor(np.log10(resolution)))), low), high)
    return values


def _has_same_equilibrium(first: LinearModel, second: LinearModel) -> bool:
    equilibria = [np.r_[model.origin.u, model.origin.y, model.disturbance_point] for model in (first, second)]
    return np.array_equal(equilibria[0], equilibria[1])


def _shift_operating_point(
    nominal: LinearModel, instance_model: LinearModel, dt: float, has_disturbances: bool
) -> tuple[Plant, str]:
    """Return an instance's dynamics about the nominal operating point, and the code that builds them.

    `Plant.to_ss` omits the disturbance inputs, so the code lists the matrices if those inputs are needed.
    """
    u, options = nominal.origin.u.tolist(), dict[str, Any]()
    system, source, imports = instance_model.to_ss(), "model.to_ss()", ""
    if has_disturbances:
        u, options["inputs"] = [*u, *nominal.disturbance_point], list(instance_model.input_labels)
        instance_model = instance_model.with_period(dt)
        A, B, C, D = (
            instance_model.A,
            np.hstack([instance_model.B, instance_model.E]),
            instance_model.C,
            np.hstack([instance_model.D, instance_model.F]),
        )
        labels = {
            "inputs": [*instance_model.input_labels, *instance_model.disturbance_labels],
            "outputs": list(instance_model.output_labels),
        }
        system = build_state_space(A, B, C, D, instance_model.dt, **labels)
        matrices = "".join(f"    {matrix.tolist()},\n" for matrix in (A, B, C, D))
        source = f"ct.ss(\n{matrices}    {instance_model.dt!r}, {_format_keywords(labels)},\n)"
        imports = "import control as ct\n"
    options["operating_point"] = (0, u, nominal.origin.y.tolist())
    if nominal.time_unit != "s":
        options["time_unit"] = nominal.time_unit
    return Plant(system, **options), f"{imports}model = smc.Plant({source}, {_format_keywords(options)})"


def _format_keywords(options: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
