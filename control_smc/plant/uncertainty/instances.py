"""The instances of an uncertain plant, for design, tuning and analysis.

The *coordinates* of an instance are a point of the unit cube, with one entry per parameter: 0 at the lower
bound of its range and 1 at the upper bound. A list's index divides its axis into equal intervals.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ...errors import DesignError
from ...formatting import format_count, format_single_line
from ...numerics.delta_operator import is_same_period
from ...type_aliases import Array
from ..description import Plant, PlantDescription, System, get_description, get_linear_model
from ..model import LinearModel
from .instance_factories import with_input_gains, with_labels_of

# With more parameters than this, the initial instances include only a subset of the corners.
MAX_FULL_FACTORIAL_SIZE = 3
MAX_CACHED_COUNT = 80  # The first instances to be built are kept, which covers the corners of 30 parameters.


class PlantInstance(NamedTuple):
    """One plant of an uncertain set, with its parameter values and their coordinates in the unit cube."""

    values: dict[str, float]
    coordinates: Array
    plant: Plant

    @property
    def description(self) -> str:
        return format_parameter_values(self.values)

    @property
    def linear(self) -> LinearModel:
        with annotate_instance_errors(self.values):
            return get_linear_model(self.plant)


def format_parameter_values(values: Mapping[str, float]) -> str:
    """Format parameter values, as in "mass = 9, damping = 0.2"."""
    return ", ".join(f"{format_single_line(name)} = {value:.4g}" for name, value in values.items())


@dataclass(eq=False)
class PlantSet:
    """A factory of validated plant instances.

    `ranges` ends with the actuator gains, named by `gain_names`.
    """

    factory: Callable[..., System]
    ranges: dict[str, tuple[float, float]]
    nominal_values: dict[str, float]
    gain_names: tuple[str, ...]
    # The length of the list of plants, whose "index" is then the first parameter; 0 without a list.
    list_length: int

    def __post_init__(self) -> None:
        # A nonlinear instance is expensive to trim and linearise, and every design revisits the corners.
        self._cached_instances: dict[tuple[float, ...], PlantInstance] = {}
        self._cached_models: dict[tuple[float, ...], Plant] = {}
        values = self.nominal_values
        self.nominal = PlantInstance(
            dict(values), self.compute_coordinates(values), self._build_plant(values)
        )
        self._period = get_description(self.nominal.plant).timing.dt

    @property
    def dimension(self) -> int:
        return len(self.ranges)

    @property
    def is_finite(self) -> bool:
        """Whether the set is only a list, so that `list_initial_coordinates` enumerates it."""
        return bool(self.list_length) and not self.gain_names

    def compute_values(self, coordinates: Array) -> dict[str, float]:
        values: dict[str, float] = {}
        for (name, (low, high)), fraction in zip(
            self.ranges.items(), np.clip(coordinates, 0, 1).tolist(), strict=True
        ):
            values[name] = min(max(low * (1 - fraction) + high * fraction, low), high)
        if self.list_length:
            values["index"] = int(np.clip(coordinates[0] * self.list_length, 0, self.list_length - 1))
        return values

    def compute_coordinates(self, values: Mapping[str, float]) -> Array:
        coordinates = np.array(
            [(values[name] - low) / (high - low or 1) for name, (low, high) in self.ranges.items()]
        )
        if self.list_length:
            coordinates[0] = (values["index"] + 0.5) / self.list_length
        return coordinates

    def build_instance_at(self, coordinates: Array) -> PlantInstance:
        if np.array_equal(coordinates, self.nominal.coordinates):
            return self.nominal
        return self.build_instance(self.compute_values(coordinates))

    def build_instance(self, values: Mapping[str, float]) -> PlantInstance:
        """Return the instance for `values`, which must specify every parameter."""
        if values == self.nominal_values:
            return self.nominal
        key = tuple(values[name] for name in self.ranges)
        if key in self._cached_instances:
            return self._cached_instances[key]
        instance = PlantInstance(dict(values), self.compute_coordinates(values), self._build_plant(values))
        self._check_compatibility(instance)
        instance = instance._replace(plant=with_labels_of(instance.plant, self.nominal.plant))
        if len(self._cached_instances) < MAX_CACHED_COUNT:
            self._cached_instances[key] = instance
        return instance

    def build_model(self, values: Mapping[str, float]) -> Plant:
        """Return the plant for `values`, without the actuator gains."""
        model_values = {name: values[name] for name in self.ranges if name not in self.gain_names}
        key = tuple(model_values.values())
        if key in self._cached_models:
            return self._cached_models[key]
        plant = build_instance_plant(self.factory, model_values)
        if len(self._cached_models) < MAX_CACHED_COUNT:
            self._cached_models[key] = plant
        return plant

    def draw_instance(self, generator: np.random.Generator) -> PlantInstance:
        """Draw an instance whose parameters are independent and uniform over their ranges."""
        return self.build_instance_at(generator.random(self.dimension))

    def list_initial_coordinates(self) -> Array:
        """Return rows for the nominal instance, each list entry, and at most 4k corners for k parameters."""
        first_continuous_axis = int(bool(self.list_length))
        coordinates = [self.nominal.coordinates]
        for index in range(self.list_length):
            coordinates.append(np.r_[(index + 0.5) / self.list_length, self.nominal.coordinates[1:]])
        if not self.is_finite:
            coordinates += [
                np.r_[self.nominal.coordinates[:first_continuous_axis], corner]
                for corner in _generate_corners(self.dimension - first_continuous_axis)
            ]
        return np.array(list(dict.fromkeys(map(tuple, coordinates))))

    def build_initial_instances(self) -> list[PlantInstance]:
        return [self.build_instance_at(coordinates) for coordinates in self.list_initial_coordinates()]

    def _build_plant(self, values: Mapping[str, float]) -> Plant:
        plant = self.build_model(values)
        # `_check_compatibility` rejects an instance with a different actuator count.
        if self.gain_names and len(self.gain_names) == len(get_description(plant).actuators):
            return with_input_gains(plant, [values[name] for name in self.gain_names])
        return plant

    def _check_compatibility(self, instance: PlantInstance) -> None:
        description, nominal_description = (
            get_description(instance.plant),
            get_description(self.nominal.plant),
        )
        labels, nominal_labels = _group_signal_labels(description), _group_signal_labels(nominal_description)
        for kind in labels:
            if len(labels[kind]) != len(nominal_labels[kind]):
                raise DesignError(
                    f"the plant instance with {instance.description} has "
                    f"{format_count(len(labels[kind]), kind)}, but the nominal instance has "
                    f"{len(nominal_labels[kind])}; all instances must have the same inputs and outputs"
                )
            if (
                labels[kind] != nominal_labels[kind]
                and _has_custom_labels(labels[kind])
                and _has_custom_labels(nominal_labels[kind])
            ):
                raise DesignError(
                    f"the plant instance with {instance.description} has the {kind} labels {labels[kind]}, "
                    f"but the nominal instance has {nominal_labels[kind]}; all instances must have the same "
                    "labels, in the same order"
                )
        if description.actuators != nominal_description.actuators:
            raise DesignError(
                f"the plant instance with {instance.description} has the actuator indices "
                f"{description.actuators}, but the nominal instance has {nominal_description.actuators}; "
                "all instances must have their inputs in the same order"
            )
        if description.timing.time_unit != nominal_description.timing.time_unit:
            raise DesignError(
                f"the plant instance with {instance.description} has "
                f"time_unit={description.timing.time_unit!r}, but the nominal instance has "
                f"{nominal_description.timing.time_unit!r}; express all instances in one time unit, and "
                "specify it in each Plant (the default is 's')"
            )
        period = description.timing.dt
        if period and self._period and not is_same_period(period, self._period):
            raise DesignError(
                f"the plant instance with {instance.description} has dt = {period:g}, but another has dt = "
                f"{self._period:g}; all instances must have the same period"
            )
        self._period = self._period or period


def build_instance_plant(factory: Callable[..., System], values: Mapping[str, float]) -> Plant:
    with annotate_instance_errors(values):
        sys = factory(**values)
        return sys if isinstance(sys, Plant) and not get_description(sys).is_uncertain else Plant(sys)


@contextmanager
def annotate_instance_errors(values: Mapping[str, float]) -> Iterator[None]:
    """Prefix the parameter `values` to any error raised by this package or by the user's model."""
    prefix = f"for the plant instance with {format_parameter_values(values)}: " if values else ""
    try:
        yield
    except DesignError as error:
        raise DesignError(f"{prefix}{error}") from error.__cause__
    except Warning, MemoryError:
        raise
    except Exception as error:
        raise DesignError(
            f"{prefix}the model raised {type(error).__name__}: {error}; correct the model, or narrow ranges"
        ) from error


def _group_signal_labels(plant: PlantDescription) -> dict[str, list[str]]:
    inputs = plant.source.input_labels
    return {
        "actuator": [inputs[index] for index in plant.actuators],
        "disturbance input": [label for index, label in enumerate(inputs) if index not in plant.actuators],
        "output": list(plant.source.output_labels),
    }


def _has_custom_labels(labels: list[str]) -> bool:
    """Return whether any label differs from python-control's defaults, which system arithmetic restores."""
    return not all(re.fullmatch(r"[uxy]\[\d+\]", label) for label in labels)


def _generate_corners(parameter_count: int) -> Array:
    """Return all corners of the unit cube, or a fold-over two-level fractional factorial design.

    The fractional design has resolution IV: any three parameters occur in all eight combinations of bounds.
    """
    if parameter_count <= MAX_FULL_FACTORIAL_SIZE:
        return np.array(list(product((0.0, 1.0), repeat=parameter_count)))
    half = (hadamard(2 ** int(np.ceil(np.log2(parameter_count))))[:, :parameter_count] + 1) / 2
    return np.vstack([half, 1 - half])
