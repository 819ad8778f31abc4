"""`SlidingSurface`, the public wrapper of a verified surface."""

from dataclasses import dataclass, replace
from itertools import compress

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import copy_read_only
from ..errors import DesignError
from ..formatting import format_count, format_numbers, format_roots, format_single_line, round_up
from ..law.assembly.sliding import DEFAULT_BETA_RATIO
from ..numerics.delta_operator import compute_slowest_decay_rate
from ..plant.description import System, get_linear_model
from ..plant.model import build_state_space
from ..plant.scaling.negligible_channels import warn_of_negligible_channels
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.structure.zeros import compute_scaled_zeros
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..surface.design_data import OutputSurfaceForm, Surface
from ..surface.fixed_allocation import FixedAllocationPlant
from ..surface.reference_model import PREFERRED_STEP_TARGET
from ..surface.user_surface import build_user_surface
from ..type_aliases import Array
from .assessment import assess_design
from .settings import parse_settings
from .surface_selection import SETTLING_TIME_CONSTANTS
from .thresholds import SIGNIFICANT_BANDWIDTH_RATIO

SETTLING_HORIZON_FACTOR = (
    5  # A step is simulated for this multiple of the settling time that the poles predict.
)
_SURFACE_ARGUMENTS = {"static": "y", "compensator": "y; compensator state", "observer": "estimated state"}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SlidingSurface:
    """A verified surface ``s = 0``. Call it with your own H, or get one from `output_sliding_surface`.

    Parameters
    ----------
    sys : Plant or system
    H : array_like, shape (inputs, outputs)
        The surface ``s = H y``; it is kept as given. With redundant inputs it has one row for each
        independent one.

    Attributes
    ----------
    kind : {"static", "compensator", "observer"}
    H : ndarray
        Its columns act on y (static), on y and the compensator's state (compensator) or on the estimate of
        the plant's state (observer), and then on the integrals, or other internal model, of ``y - r`` for
        tracked outputs. It has a row for each independent input; nearly collinear actuators may share one.
    poles : complex ndarray
        All poles of the sliding motion, slowest first, fixed ones and a compensator's included.
    zeros : complex ndarray
        The plant's invariant zeros.
    observer_poles : complex ndarray
        Poles of the compensator or of the observer's state error; empty for a static surface.
    track : tuple of int
        The outputs that follow references.
    frequencies : tuple of float
    settling_time : float
        The specified one, or else an estimate: for a step, or for the slowest mode of a regulator.
    cost, cost_bound : float or None
        With ``Q``: the achieved cost, and the minimum over all full-state feedbacks.
    compensator : StateSpace or None
        From y to the compensator's state.
    plant : StateSpace
        The linear model of the deviations, from the actuators.

    Raises
    ------
    DesignError
        If H is misshapen, ``H C B`` is singular, or the motion on ``H y = 0`` is not stable.

    See Also
    --------
    output_sliding_surface, sliding_mode_controller

    Examples
    --------
    >>> import control_smc as smc
    >>> H = [[0.035306, 0.082634, 0.076550], [0.011937, -0.210157, 0.008324]]
    >>> smc.SlidingSurface(smc.examples.aircraft(), H).poles.real.round(3)
    array([-0.18, -2.  ])
    """

    kind: str
    H: Array
    poles: Array
    zeros: Array
    observer_poles: Array
    track: tuple[int, ...]
    frequencies: tuple[float, ...]
    cost: float | None
    cost_bound: float | None
    _record: Surface

    def __init__(self, sys: System, H: ArrayLike) -> None:
        scaled = scale_plant(get_linear_model(sys))
        warn_of_negligible_channels(scaled.user_plant)
        self._set_attributes(
            replace(build_user_surface(scaled, H), instances=get_plant_set(sys), is_explicit=True)
        )

    def _set_attributes(self, record: Surface) -> None:
        scaled, design = record.scaled, record.design
        zeros = scaled.remove_conserved_modes(compute_scaled_zeros(scaled)[0])
        vars(self).update(
            kind=design.kind,
            H=copy_read_only(record.H),
            poles=copy_read_only(scaled.units.unscale_poles(scaled.remove_conserved_modes(record.modes))),
            zeros=copy_read_only(scaled.units.unscale_poles(zeros)),
            observer_poles=copy_read_only(scaled.units.unscale_poles(design.observer_poles)),
            track=record.tracking.outputs,
            frequencies=record.tracking.frequencies,
            cost=design.cost,
            cost_bound=design.cost_bound,
            _record=record,
        )

    @property
    def settling_time(self) -> float:
        record = self._record
        units, design = record.scaled.units, record.design
        if record.specification is not None:
            return record.specification.settling_time
        if record.reference is not None:
            return units.unscale_time(PREFERRED_STEP_TARGET.time_fraction * record.reference.time)
        rate = compute_slowest_decay_rate(
            np.r_[design.movable_poles, design.observer_poles], record.scaled.system.dt
        )
        time = SETTLING_TIME_CONSTANTS / min(
            units.unscale_frequency(rate), DEFAULT_BETA_RATIO * record.factors.reaching * record.bandwidth
        )
        if record.tracking.outputs and record.tracking.is_integrator_only and record.period is not None:
            step = assess_design(parse_settings(record), record.period).compute_response_metrics(
                SETTLING_HORIZON_FACTOR * time
            )
            return min(step.settling_time, SETTLING_HORIZON_FACTOR * time)
        return max(time, self._compute_slowest_mode_time())

    def _compute_slowest_mode_time(self) -> float:
        """Return the time in which the loop's slowest mode decays to 2%, however weakly it is observed."""
        record = self._record
        scaled = record.scaled
        rate = compute_slowest_decay_rate(scaled.remove_conserved_modes(record.modes), scaled.system.dt)
        rate = scaled.units.unscale_frequency(rate)
        if record.period is not None:
            loop_rate = assess_design(parse_settings(record), record.period).decay_rate
            rate = min(rate, loop_rate) if loop_rate > 0 else rate
        return SETTLING_TIME_CONSTANTS / rate

    @property
    def plant(self) -> ct.StateSpace:
        return self._record.scaled.plant.to_ss()

    @property
    def compensator(self) -> ct.StateSpace | None:
        scaled, form = self._record.scaled, self._record.design.form
        if not isinstance(form, OutputSurfaceForm) or not len(form.Ac):
            return None
        units, identity, plant = scaled.units, np.eye(len(form.Ac)), scaled.plant
        A, B = (
            units.derivative_scale * form.Ac,
            units.derivative_scale * units.unscale_output_columns(form.Bc),
        )
        if plant.dt:
            A = A + identity
        return build_state_space(
            A, B, identity, 0 * B, plant.dt, inputs=list(plant.output_labels), output_prefix="xc"
        )

    def __repr__(self) -> str:
        scaled, plant = self._record.scaled, self._record.scaled.plant
        labels, unit = plant.output_labels, plant.time_unit

        def format_poles(roots: Array) -> str:
            """Format ``roots``, without the round-off scatter of dead time's repeated roots at z = 0."""
            return format_roots(np.where(abs(roots) < 1e-6, 0, roots) if plant.dt else roots)

        arguments = _SURFACE_ARGUMENTS[self.kind]
        if self.track:
            arguments += "; integral of y - r" if self.frequencies == (0,) else "; internal model of y - r"
        lines = [
            f"{self.kind} sliding surface: s = H {arguments if arguments == 'y' else f'[{arguments}]'}",
            f"sliding poles: {format_poles(self.poles)}",
            f"invariant zeros: {format_poles(self.zeros)}",
        ]
        if len(self.observer_poles):
            states = format_count(len(self.observer_poles), "state")
            lines.append(f"{self.kind} of {states}: {format_poles(self.observer_poles)}")
        if self.track:
            lines.append(f"tracks: {', '.join(format_single_line(labels[index]) for index in self.track)}")
        if self.frequencies != (0,):
            lines[-1] += f" at {format_numbers(self.frequencies)} rad/{unit}"
        if plant.dependent_states:
            lines.append(
                f"conserved quantities determine: {format_single_line(', '.join(plant.dependent_labels))}"
            )
        if isinstance(scaled, FixedAllocationPlant):
            input_groups = (
                " with ".join(compress(plant.input_labels, column)) for column in scaled.allocation.T
            )
            lines.append(f"inputs, one for each row of H: {format_single_line('; '.join(input_groups))}")
        if self._record.specification is None:
            lines.append(
                f"settles in about {float(f'{self.settling_time:.2g}'):g} {unit}; settling_time=... "
                "asks for another speed"
            )
        else:
            lines.append(f"settles within the settling_time of {self.settling_time:g} {unit}")
            uncontrollable_poles = scaled.remove_conserved_modes(scaled.decomposition.uncontrollable)
            if not self.track and len(uncontrollable_poles):
                lines[-1] += (
                    ", but for the modes at "
                    f"{format_poles(scaled.units.unscale_poles(uncontrollable_poles))}, "
                    "which are uncontrollable"
                )
        if self._record.instances is not None:
            lines[-1] = f"the nominal plant {lines[-1]}"
        if (
            slowest_time := self._compute_slowest_mode_time()
        ) > SIGNIFICANT_BANDWIDTH_RATIO * self.settling_time:
            lines.append(f"the slowest mode of the states takes about {round_up(slowest_time):g} {unit}")
        if self.cost is not None:
            lines.append(f"cost: {self.cost:.5g} (full-state optimum {self.cost_bound:.5g})")
        H = np.where(abs(self.H) < 1e-14 * abs(self.H).max(axis=1, keepdims=True), 0.0, self.H)
        lines.append("H = " + np.array2string(H, precision=5, threshold=40, edgeitems=2, prefix="  H = "))
        return "\n  ".join(lines)


def wrap_surface(record: Surface) -> SlidingSurface:
    surface = SlidingSurface.__new__(SlidingSurface)
    surface._set_attributes(record)
    return surface


def unwrap_surface(surface: object) -> Surface:
    if not isinstance(surface, SlidingSurface):
        raise DesignError(
            f"surface must be a SlidingSurface, not {type(surface).__name__}; get one from "
            "output_sliding_surface(plant) or SlidingSurface(plant, H)"
        )
    return surface._record
