"""`UncertainPlant`: a set of plants, any one of which may be the real one."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from ...arguments import is_labelled, order_by_label, parse_array, parse_integer, parse_number
from ...errors import DesignError
from ...formatting import format_count, format_single_line
from ..description import Plant, System, get_description
from ..validation.snapshot import snapshot_system
from .instance_factories import ListFactory, ParamsFactory
from .instances import PlantSet, build_instance_plant

MAX_PARAMETERS = 30
MAX_LIST_LENGTH = 1000

type Ranges = dict[str, tuple[float, float]]


class UncertainPlant(Plant):
    """A set of plant instances, of which one is the true plant.

    It is accepted wherever a plant is. `tune`, `analyze`, `compare`, `monte_carlo` and the design functions
    evaluate the whole set; a function that needs a single plant uses the nominal instance.

    Parameters
    ----------
    model : callable, NonlinearIOSystem, Plant, list of plants, or one plant
        A function from keyword parameters to a system or a `Plant`; a nonlinear system or `Plant` whose
        ``params`` contain the parameters; a list of at most 1000 plants; or one plant, with ``input_gain``.
        Instances share their inputs and outputs. They may differ in order, dead time and operating point.
        With ``params``, each instance is trimmed to an equilibrium with the outputs of the operating point.
    ranges : dict, optional
        ``{name: (low, high)}``. With the actuator gains there may be at most 30 parameters.
    nominal : dict or int, optional
        Values of some of the parameters, or an index into the list. The default is the midpoint.
    input_gain : (low, high), or one such pair for each actuator, optional
        A factor on each actuator's deviation from its operating value. The factors vary independently, as
        the parameters ``input_gain_0``, ``input_gain_1`` and so on.

    Raises
    ------
    DesignError
        If a range is empty or reversed, a name is unknown, instances differ in their inputs, outputs,
        period or unit of time, or the model fails at some values.

    See Also
    --------
    Plant, tune, analyze, monte_carlo

    Examples
    --------
    >>> import control as ct, control_smc as smc
    >>> cart = smc.UncertainPlant(lambda mass: ct.tf(1, [mass, 2, 0]), {"mass": (1, 9)})
    >>> cart.nominal
    {'mass': 5.0}
    >>> cart.member(mass=8).to_ss().poles().real.min().item()
    -0.25
    """

    def __init__(
        self,
        model: Callable[..., System] | System | Sequence[System],
        ranges: Mapping[str, ArrayLike] | None = None,
        *,
        nominal: Mapping[str, float] | int | None = None,
        input_gain: ArrayLike | None = None,
    ) -> None:
        if is_labelled(nominal):
            nominal = dict(cast(Mapping[str, float], nominal))
        bounds = _validate_ranges(ranges)
        factory, list_length = _validate_model(model, bounds, input_gain is not None)
        if list_length:
            bounds = {"index": (0, list_length - 1)}
            if nominal is not None and not isinstance(nominal, Mapping):
                nominal = {"index": nominal}
        if not isinstance(nominal, Mapping | None):
            raise DesignError(
                f"nominal must be a dict of values for some of {list(bounds) or 'the gains'}, not "
                f"{nominal!r:.40}"
            )
        user_values, gains = nominal or {}, {}
        if input_gain is not None:
            model_values = _validate_values(
                {name: user_values[name] for name in bounds if name in user_values}, bounds, list_length
            )
            description = get_description(
                build_instance_plant(factory, _compute_midpoints(bounds, list_length) | model_values)
            )
            gains = _validate_input_gains(
                input_gain, [description.source.input_labels[index] for index in description.actuators]
            )
            if conflicts := set(gains) & set(bounds):
                raise DesignError(
                    f"the parameter name {min(conflicts)} is reserved for input_gain; rename it in ranges"
                )
            bounds |= gains
            _check_parameter_count(len(bounds))
        values = _compute_midpoints(bounds, list_length) | _validate_values(user_values, bounds, list_length)
        self._instances = PlantSet(factory, bounds, values, tuple(gains), list_length)
        # Build the initial instances now, so that an invalid description raises here.
        self._instances.build_initial_instances()
        self._description = replace(get_description(self._instances.nominal.plant), is_uncertain=True)

    @property
    def ranges(self) -> Ranges:
        """``{name: (low, high)}``, with the actuator gains. A list has the one parameter ``index``."""
        return dict(self._instances.ranges)

    @property
    def nominal(self) -> dict[str, float]:
        """The parameter values of the nominal instance."""
        return dict(self._instances.nominal_values)

    def member(self, /, **values: float) -> Plant:
        """Return the plant instance for `values`, which must be within `ranges`.

        Omitted values are nominal.
        """
        instances = self._instances
        return instances.build_instance(
            self.nominal | _validate_values(values, instances.ranges, instances.list_length)
        ).plant

    def __repr__(self) -> str:
        lines = [f"uncertain {super().__repr__()}"]
        for name, (low, high) in self.ranges.items():
            lines.append(
                f"{format_single_line(name)}: {low:.4g} to {high:.4g}, nominal {self.nominal[name]:.4g}"
            )
        return "\n  ".join(lines)


def get_plant_set(sys: object) -> PlantSet | None:
    """Return the instance set of an uncertain plant, or None for any other plant."""
    return sys._instances if isinstance(sys, UncertainPlant) else None


def _validate_model(model: object, ranges: Ranges, has_gains: bool) -> tuple[Callable[..., System], int]:
    """Return the instance factory, and the length of `model` if it is a list (otherwise 0)."""
    if isinstance(model, list | tuple):
        if ranges:
            raise DesignError(
                f"ranges has {list(ranges)}, but a list of plants has no parameters; omit ranges, or pass a "
                "function as model"
            )
        if not 0 < len(model) <= MAX_LIST_LENGTH:
            raise DesignError(
                f"model is a list of {format_count(len(model), 'plant')}; pass from 1 to {MAX_LIST_LENGTH}"
            )
        return ListFactory(tuple(snapshot_system(plant) for plant in model)), len(model)
    if not ranges and not has_gains:
        raise DesignError(
            "the plant has no uncertain parameter; specify ranges={name: (low, high)}, input_gain or a "
            "list of plants"
        )
    if isinstance(model, Plant | ct.InputOutputSystem | signal.lti | signal.dlti):
        plant = model if type(model) is Plant else Plant(model)
        if not ranges:
            return ListFactory((plant,)), 0
        if get_description(plant).source.functions is None:
            raise DesignError(
                "model is a linear system, which has no parameters; pass a function that builds it from "
                f"{list(ranges)}"
            )
        _check_names(
            ranges, list(get_description(plant).source.sys.params), "ranges", "the system's params contain"
        )
        return ParamsFactory(plant), 0
    if not callable(model):
        raise DesignError(
            f"model must be a function, a plant or a list of plants, not {type(model).__name__}"
        )
    _check_signature(model, ranges)
    return model, 0


def _check_signature(function: Callable[..., object], ranges: Ranges) -> None:
    try:
        parameters = inspect.signature(function).parameters.values()
    except TypeError, ValueError:
        return  # A compiled function has no signature, so its first call reports any mismatch.
    named = [
        parameter
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    ]
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        _check_names(ranges, [parameter.name for parameter in named], "ranges", "the model function takes")
    if missing := [
        parameter.name
        for parameter in named
        if parameter.default is parameter.empty and parameter.name not in ranges
    ]:
        raise DesignError(
            f"the model function requires {missing}; specify a range or a default value for each"
        )


def _check_names(
    user_values: Mapping[str, object], known: list[str], argument: str, source_description: str
) -> None:
    for name in user_values:
        if name not in known:
            raise DesignError(
                f"{argument} names {name!r}, but {source_description} {known}; use one of those names"
            )


def _check_parameter_count(parameter_count: int) -> None:
    if parameter_count > MAX_PARAMETERS:
        raise DesignError(
            f"the plant has {parameter_count} uncertain parameters, but the limit is {MAX_PARAMETERS}; set "
            "the least significant ones to constants"
        )


def _validate_ranges(ranges: object) -> Ranges:
    if ranges is None:
        return {}
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise DesignError("ranges must be a dict from names to (low, high), such as {'mass': (1, 9)}")
    _check_parameter_count(len(ranges))
    return {name: _validate_range(pair, f"the range of {name!r}") for name, pair in ranges.items()}


def _validate_range(pair: object, name: str) -> tuple[float, float]:
    bounds = parse_array(pair, name, kinds="iuf")
    if bounds.shape != (2,):
        raise DesignError(f"{name} has shape {bounds.shape}; specify (low, high)")
    low, high = bounds.tolist()
    if low == high:
        raise DesignError(
            f"{name} is empty, ({low:g}, {high:g}); widen it, or make that parameter a constant"
        )
    if low > high:
        raise DesignError(f"{name} is reversed, ({low:g}, {high:g}); specify (low, high)")
    return low, high


def _validate_input_gains(input_gain: object, labels: list[str]) -> Ranges:
    actuator_count = len(labels)
    pairs = parse_array(order_by_label(input_gain, labels, "input_gain"), "input_gain", kinds="iuf")
    if pairs.shape not in ((2,), (actuator_count, 2)):
        raise DesignError(
            f"input_gain has shape {pairs.shape}; specify (low, high), or one such pair for each actuator"
        )
    return {
        f"input_gain_{index}": _validate_range(pair, "input_gain")
        for index, pair in enumerate(np.broadcast_to(pairs, (actuator_count, 2)))
    }


def _compute_midpoints(ranges: Ranges, list_length: int) -> dict[str, float]:
    values = {name: low / 2 + high / 2 for name, (low, high) in ranges.items()}
    if list_length:
        values["index"] = list_length // 2
    return values


def _validate_values(user_values: Mapping[str, object], ranges: Ranges, list_length: int) -> dict[str, float]:
    _check_names(user_values, list(ranges), "a value", "the parameters are")
    values: dict[str, float] = {}
    for name, value in user_values.items():
        if list_length and name == "index":
            values[name] = parse_integer(value, "the index into the list", 0, list_length - 1)
            continue
        (low, high), values[name] = ranges[name], parse_number(value, name)
        tolerance = 1e-12 * max(abs(low), abs(high))
        if not low - tolerance <= values[name] <= high + tolerance:
            raise DesignError(
                f"{name} is {values[name]:g}; specify a value in its range, {low:g} to {high:g}"
            )
    return values
