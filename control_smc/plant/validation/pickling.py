"""Pickle python-control's StateSpace and interconnections, which contain local functions, as their data."""

from collections.abc import Callable
from functools import partial

import control as ct

from ...type_aliases import Array
from ..model import build_state_space


class _PickledSystem:
    """An object that unpickles as the system ``factory(*arguments)``."""

    def __init__(self, factory: Callable[..., ct.InputOutputSystem], *arguments: object) -> None:
        self.factory, self.arguments = factory, arguments

    def __reduce__(self) -> tuple[Callable[..., ct.InputOutputSystem], tuple[object, ...]]:
        return self.factory, self.arguments


def make_picklable(sys: object) -> object:
    """Return a picklable object that unpickles as `sys`."""
    if not isinstance(sys, ct.StateSpace | ct.InterconnectedSystem):
        return sys
    names = {
        "inputs": sys.input_labels,
        "outputs": sys.output_labels,
        "states": sys.state_labels,
        "name": sys.name,
    }
    if isinstance(sys, ct.StateSpace):
        return _PickledSystem(partial(build_state_space, **names), sys.A, sys.B, sys.C, sys.D, sys.dt)
    subsystems, maps = (
        [make_picklable(subsystem) for subsystem in sys.syslist],
        (sys.connect_map, sys.input_map, sys.output_map),
    )
    return _PickledSystem(
        partial(_rebuild_interconnection, params=sys.params, dt=sys.dt, **names), subsystems, *maps
    )


def _rebuild_interconnection(
    subsystems: list[ct.InputOutputSystem],
    connect_map: Array,
    input_map: Array,
    output_map: Array,
    **options: object,
) -> ct.InterconnectedSystem:
    sys = ct.InterconnectedSystem(subsystems, warn_duplicate=False, **options)
    sys.set_connect_map(connect_map)
    sys.set_input_map(input_map)
    sys.set_output_map(output_map)
    return sys
