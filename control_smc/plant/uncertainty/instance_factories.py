"""Factories that build an instance of an uncertain plant from its parameter values."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from numbers import Real

import control as ct
import numpy as np

from ...type_aliases import Array
from ..description import Plant, System, get_description
from ..model import build_state_space
from ..validation.operating_point import SystemFunction
from ..validation.pickling import make_picklable
from ..validation.system_functions import SystemFunctions
from .trim import trim_equilibrium


@dataclass(frozen=True, eq=False)
class ListFactory:
    """A factory that selects a plant from a list."""

    plants: Sequence[System]

    def __call__(self, index: int = 0) -> System:
        return self.plants[index]

    def __getstate__(self) -> dict[str, object]:
        return {"plants": [make_picklable(plant) for plant in self.plants]}


@dataclass(frozen=True, eq=False)
class ParamsFactory:
    """A factory that changes a nonlinear plant's ``params``, and trims it to the same equilibrium outputs."""

    plant: Plant

    def __call__(self, /, **values: float) -> Plant:
        description = get_description(self.plant)
        if all(np.array_equal(description.source.sys.params[name], value) for name, value in values.items()):
            return self.plant
        options = dict(description.options)
        if description.source.point is not None:
            options["operating_point"] = trim_equilibrium(
                lambda fraction: SystemFunctions(self._interpolate_system(values, fraction)),
                description.source,
                description.actuators,
            )
        return Plant(self._interpolate_system(values, 1.0), **options)

    def _interpolate_system(self, values: Mapping[str, float], fraction: float) -> ct.NonlinearIOSystem:
        sys = copy(get_description(self.plant).source.sys)
        sys.params = sys.params | {
            name: _interpolate_parameter(sys.params[name], value, fraction) for name, value in values.items()
        }
        return sys


def _interpolate_parameter(initial_value: object, value: float, fraction: float) -> float:
    """Interpolate geometrically if the signs allow it, since a parameter may span decades; otherwise
    linearly.
    """
    if fraction == 1 or not isinstance(initial_value, Real):
        return value
    start = float(initial_value)
    if start * value > 0:
        return start * (value / start) ** fraction
    return start + fraction * (value - start)


@dataclass(frozen=True, eq=False)
class _FunctionWithInputGains:
    """An update or output function with a gain on each input's deviation from its operating value."""

    function: SystemFunction
    gains: Array
    operating_input: Array

    def __call__(self, t: float, x: Array, u: Array, params: object) -> Array:
        return self.function(t, x, self.operating_input + self.gains * (u - self.operating_input))


def with_input_gains(plant: Plant, actuator_gains: Sequence[float]) -> Plant:
    """Return `plant` with `actuator_gains` on the input deviations, which preserves the equilibrium."""
    description = get_description(plant)
    source, options = description.source, dict(description.options)
    gains = np.ones(len(source.input_labels))
    gains[description.actuators] = actuator_gains
    names = {
        "inputs": list(source.input_labels),
        "outputs": list(source.output_labels),
        "states": list(source.state_labels),
        "name": source.sys.name,
    }
    options["operating_point"] = source.point
    if source.functions is None:
        A, B, C, D = source.matrices
        return Plant(build_state_space(A, B * gains, C, D * gains, source.sys.dt, **names), **options)
    update = _FunctionWithInputGains(source.functions.update, gains, source.origin.u)
    output = _FunctionWithInputGains(source.functions.output, gains, source.origin.u)
    return Plant(ct.nlsys(update, output, dt=source.sys.dt, **names), **options)


def with_labels_of(plant: Plant, template_plant: Plant) -> Plant:
    """Return `plant` with the input and output labels of `template_plant`."""
    description, template = get_description(plant), get_description(template_plant).source
    inputs, outputs = template.input_labels, template.output_labels
    if (description.source.input_labels, description.source.output_labels) == (inputs, outputs):
        return plant
    sys = copy(description.source.sys)
    sys.update_names(inputs=list(inputs), outputs=list(outputs))
    options = dict(description.options)
    options["inputs"] = description.actuators
    return Plant(sys, **options)
