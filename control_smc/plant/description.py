"""`Plant`, the plant description that every public function accepts, and its internal record."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
from numpy.typing import ArrayLike
from scipy import signal

from ..errors import DesignError
from ..formatting import format_count, format_numbers, format_single_line
from ..type_aliases import Channels
from .model import AnyModel, LinearModel
from .model_builder import PlantTiming, build_linear_model, build_nonlinear_model, validate_timing
from .validation.operating_point import PointLike
from .validation.validated_system import ValidatedSystem

type SystemLike = ct.InputOutputSystem | signal.lti | signal.dlti


@dataclass(frozen=True, eq=False)
class PlantDescription:
    """The validated contents of a `Plant`. The package reads this record, never the user's object."""

    source: ValidatedSystem
    actuators: list[int]  # Indices into the system's inputs.
    timing: PlantTiming
    options: dict[str, Any]  # The keyword arguments of `Plant`, from which modified copies are built.
    is_uncertain: bool = False  # Whether this is the nominal instance of an uncertain plant.

    @cached_property
    def linear(self) -> LinearModel:
        return build_linear_model(self.source, self.actuators, self.timing)

    @cached_property
    def simulation_model(self) -> AnyModel:
        if self.source.functions is None:
            return replace(self.linear, dependent_states=()) if self.linear.dependent_states else self.linear
        return build_nonlinear_model(self.source, self.source.functions, self.actuators, self.timing)


class Plant:
    """A system together with its operating point, disturbance inputs and dead time.

    It is accepted wherever a plant is, and a bare system means ``Plant(sys)``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, NonlinearIOSystem, or an LTI system of SciPy
        The ``params`` of a nonlinear system are copied, so later changes to them do not affect the plant.
    operating_point : control.OperatingPoint, (x0, u0), (x0, u0, y0) or (None, u0, y0), optional
        A nonlinear ``sys`` is linearised at this point (by default the origin) for design, and simulated
        unchanged. A linear ``sys`` is the model of the deviations, and y0 defaults to ``C x0 + D u0``; for a
        transfer function, which has no state, specify (None, u0, y0). Signals, limits and references are then
        absolute, and simulations start at this point by default. States on which no derivative depends, such
        as a vehicle's position, may drift at a constant rate; such a plant has no linear model.
    inputs : sequence of int or str, optional
        The actuators. The other inputs are held at their operating values, and a simulation's ``disturbance``
        is added to them. They may be discrete-valued, such as a gear number.
    dead_time : float or array_like, optional
        In the plant's unit of time: one number, one for each input of ``sys``, or one for each entry of
        a linear system's transfer matrix. It needs ``dt``. Fractions of a sample are exact.
    dt : float, optional
        Makes the plant a sampled one, whose inputs and disturbances are held over this period. For a
        discrete ``sys`` it may be any whole multiple of its own period.
    time_unit : str, optional
        The name of the model's unit of time, such as "min". It only labels printouts and plots.

    Raises
    ------
    DesignError
        If ``operating_point`` is no equilibrium, an argument is invalid, or the model exceeds 500 states.

    Warns
    -----
    DesignWarning
        If the Jacobian of a nonlinear ``sys`` is inaccurate, because the model is non-smooth or quantised.

    See Also
    --------
    UncertainPlant, check_plant, control.find_operating_point

    Examples
    --------
    >>> import control as ct, control_smc as smc
    >>> tank = ct.nlsys(lambda t, h, q, params: q - 0.5 * h**0.5, None, inputs=1, states=1)
    >>> smc.Plant(tank, operating_point=([4], [1])).to_ss().A.round(4)
    array([[-0.125]])
    """

    def __init__(
        self,
        sys: SystemLike | Plant,
        *,
        operating_point: PointLike | None = None,
        inputs: Channels | None = None,
        dead_time: ArrayLike | None = None,
        dt: float | None = None,
        time_unit: str = "s",
    ) -> None:
        options = {"operating_point": operating_point, "inputs": inputs, "dead_time": dead_time, "dt": dt}
        if not isinstance(time_unit, str) or not time_unit.strip():
            raise DesignError(
                f"time_unit is {time_unit!r:.40}; specify the name of a time unit, such as 'min'"
            )
        if isinstance(sys, Plant):
            inner = get_description(sys)
            if inner.is_uncertain:
                raise DesignError(
                    "sys is an UncertainPlant, and converting it to one Plant would drop its uncertainty; "
                    "apply the options to each instance, as in UncertainPlant(lambda k: Plant(model(k), "
                    "...), ranges), or select one instance with .member()"
                )
            time_unit = inner.timing.time_unit if time_unit == "s" else time_unit
            options = inner.options | {name: value for name, value in options.items() if value is not None}
            sys = inner.source.sys
        self._description = _build_description(sys, options | {"time_unit": format_single_line(time_unit)})

    @property
    def sys(self) -> ct.InputOutputSystem:
        """The user's system."""
        return self._description.source.user_system

    @property
    def operating_point(self) -> ct.OperatingPoint | None:
        """The operating point, with a value for every input of ``sys``."""
        point = self._description.source.point
        return None if point is None else ct.OperatingPoint(*(part.copy() for part in point))

    def to_ss(self) -> ct.StateSpace:
        """Return the linear model of the deviations from the actuators to the outputs, with dead time."""
        return self._description.linear.to_ss()

    def __repr__(self) -> str:
        model, source = self._description.simulation_model, self._description.source
        point = source.point
        kind = "linear" if source.functions is None else "nonlinear"
        timebase = f"dt = {model.dt:g}" if model.dt else "continuous"
        lines = [
            f"{kind} plant {format_single_line(model.name)}: "
            f"{format_count(model.physical_state_count, 'state')}, {timebase}",
            f"{list(model.input_labels)} -> {list(model.output_labels)}",
        ]
        if model.disturbance_labels:
            lines.append(f"disturbances: {list(model.disturbance_labels)}")
        if point is not None:
            lines.append(f"operating point: u = {format_numbers(point.u)}, y = {format_numbers(point.y)}")
        if model.delay_state_count:
            lines.append(f"dead time: {format_count(model.delay_state_count, 'more state')}")
        return "\n  ".join(lines)


type System = Plant | SystemLike


def _build_description(sys: SystemLike, options: dict[str, Any]) -> PlantDescription:
    source = ValidatedSystem(sys, options["operating_point"], options["inputs"])
    actuators = source.actuators
    timing = validate_timing(source, options["dead_time"], options["dt"], options["time_unit"])
    description = PlantDescription(source, actuators, timing, options)
    # Linearise now, so that an invalid description raises here. A drifting plant has no linear model.
    if source.functions is None or (source.point is not None and not source.jacobians_and_drift[1].any()):
        description.linear  # noqa: B018
    return description


def get_description(sys: System) -> PlantDescription:
    """Return the record of a plant, or of the nominal instance of an uncertain plant."""
    return (sys if isinstance(sys, Plant) else Plant(sys))._description


def get_linear_model(sys: System) -> LinearModel:
    """Return the linear model, for design and analysis."""
    return get_description(sys).linear


def get_simulation_model(sys: System) -> AnyModel:
    """Return the model to simulate, which is nonlinear if `sys` is."""
    return get_description(sys).simulation_model
