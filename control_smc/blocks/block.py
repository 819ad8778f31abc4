"""The python-control block that wraps a law."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import broadcast_to_channels, parse_signal_values, parse_state
from ..engine.law_function import LawFunction
from ..errors import DesignError, warn
from ..formatting import format_count, format_numbers, format_single_line
from ..law.constraints.coupled_limits import CoupledBox
from ..law.constraints.setpoint_limits import describe_setpoint_limits
from ..law.element import Region
from ..law.inversion.law import InvertingLaw
from ..law.law import Law
from ..law.limits import Bounds, Limit
from ..plant.model import AnyModel, LinearModel, build_state_space
from ..plant.scaling.scaled_plant import ScaledPlant
from ..type_aliases import Array
from .labels import build_trajectory_labels
from .stepper import Stepper


class _BlockCallbacks:
    """The block's update and output functions. They are methods, so that the block can be pickled."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def __reduce__(self) -> tuple[object, ...]:
        return _BlockCallbacks, (self._law,)

    @cached_property
    def _function(self) -> LawFunction:
        """It is compiled on first use, because a design builds many blocks that never run."""
        return LawFunction(self._law)

    def compute_next_state(self, t: float, x: Array, u: Array, params: object) -> Array:
        result = self._function.evaluate(x, u)
        if not result.is_finite:
            raise DesignError(
                f"the controller's state is not finite at t = {t:g}, for the inputs {format_numbers(u)}: "
                "the loop has diverged, or left the domain of the model; simulate it with sampled_response, "
                "which returns the response up to that time"
            )
        return result.next_state.copy()

    def compute_output(self, t: float, x: Array, u: Array, params: object) -> Array:
        """Return the law's output, or the equilibrium input where that is not finite.

        An interconnection first evaluates each block with its inputs at 0, where a nonlinear model may be
        undefined. A NaN would spread to every signal, and be reported as an algebraic loop. The update
        function sees only the converged inputs, so it still reports a real failure.
        """
        law = self._law
        if law.delay and x[-1] > 0.5:  # The output is then a state.
            output = x[law.applied_slice] + law.equilibrium_input
        elif (result := self._function.evaluate(x, u)).is_finite:
            return result.u.copy()
        else:
            output = result.u
        return (output if np.isfinite(output).all() else law.equilibrium_input).copy()


class BlockRecord(NamedTuple):
    """The internal data of a block that other subpackages need."""

    law: Law
    scaled_plant: ScaledPlant | None  # The design model, if there is one.
    linear_model: LinearModel | None  # The model in the user's units, or a baseline's sys.
    reads_output_subset: bool


class LawBlock(ct.NonlinearIOSystem):
    """A discrete controller whose all-zero state means "not started"."""

    # The "settling_time" and "overshoot" (percent) of the design, which plots draw as a target.
    specification: dict[str, float] | None = None
    _reads_output_subset = False  # If true, the block may read a subset of the plant's outputs.

    def __init__(
        self,
        law: Law,
        measured: Sequence[str],
        driven: Sequence[str],
        name: str | None,
        scaled: ScaledPlant | None = None,
    ) -> None:
        self._law, self._scaled = law, scaled
        self._linear_model: LinearModel | None = None if scaled is None else scaled.plant
        callbacks = _BlockCallbacks(law)
        super().__init__(
            callbacks.compute_next_state,
            callbacks.compute_output,
            inputs=[*measured, *_get_reference_labels(law)],
            outputs=list(driven),
            states=[*(f"w[{index}]" for index in range(law.order)), "samples"],
            dt=law.dt,
            name=validate_name(name),
        )
        if len(set(self.input_labels)) != len(law.origin):
            raise DesignError(
                f"the labels {_get_reference_labels(law)} are reserved for the controller's inputs; "
                "rename the plant output that uses one of them"
            )

    def __setattr__(self, name: str, value: object) -> None:
        if name == "dt" and "dt" in vars(self) and value != self.dt:
            raise DesignError(
                f"dt cannot be changed to {value!r}: this controller was designed for dt = {self.dt:g}; "
                "design a new controller for the other sampling period"
            )
        super().__setattr__(name, value)

    def _get_record(self) -> BlockRecord:
        return BlockRecord(self._law, self._scaled, self._linear_model, self._reads_output_subset)

    def adapt_to_plant(self, plant: AnyModel) -> LawBlock:
        """Return the block to run on `plant`. A block that was built without a model adapts to the plant."""
        return self

    @property
    def delay(self) -> int:
        return self._law.delay

    @property
    def limits(self) -> tuple[Array, Array] | Limit | None:
        """Box limits as (lower, upper); other limits as they were specified."""
        limits = self._law.limits
        if type(limits) is not Bounds:
            return limits
        return broadcast_to_channels(limits.lower, self.noutputs, "limits"), broadcast_to_channels(
            limits.upper, self.noutputs, "limits"
        )

    @property
    def rate_limit(self) -> Array | None:
        rates = self._law.constraint_options.rate_limit
        return None if rates is None else np.array(rates)

    @property
    def output_limits(self) -> dict[int, tuple[float, float]]:
        return dict(self._law.constraint_options.output_limits)

    @property
    def wrap(self) -> dict[int, float]:
        return dict(self._law.constraint_options.wrap)

    @property
    def reference_order(self) -> int:
        return self._law.constraint_options.reference_order

    @property
    def preview_time(self) -> float:
        """The block takes r and its derivatives at ``t + preview_time``. It is 0 without ``preview``."""
        return float(self._law.constraint_options.preview)

    def to_ss(self, region: Region | None = None) -> ct.StateSpace:
        """Return the LTI block from y (and r) to u, without start-up or limits, for positive feedback.

        Its signals are deviations from the operating point. A nonlinear law is linear only "near" s = 0 and
        within its noise band, or "far" from both; it warns unless ``region`` names one of them.

        Warning: started from a zero state, a sliding mode block treats its first measurement as a step
        and responds with a peak of O(1/dt). Start it from `initial_state` instead.
        """
        law = self._law.without_dropout_observer()
        return build_state_space(
            *law.linearize(resolve_region(law, region, "to_ss")),
            self.dt,
            inputs=self.input_labels,
            outputs=self.output_labels,
            states=self.state_labels[: law.order],
        )

    def linearize(
        self, x0: ArrayLike | ct.OperatingPoint, u0: ArrayLike | None = None, *args: object, **options: object
    ) -> ct.StateSpace:
        """Linearise as python-control does, but after start-up, during which the output is constant."""
        if isinstance(x0, ct.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        state = parse_state(x0, self.nstates, "the controller's state")
        state[-1] = self._law.max_sample_count
        if not self._law.is_linear:
            warn(
                "this law is nonlinear, so its linearisation holds only at (x0, u0); use "
                "to_ss(region=...) for its two linear forms"
            )
        return super().linearize(state, self._law.origin if u0 is None else u0, *args, **options)

    def _describe_settings(self) -> list[str]:
        return ["controller", f"dt = {self.dt:g}"]

    def _describe_design(self) -> list[str]:
        """Return the design data that is too long for the printout."""
        return []

    def _describe(self, include_design: bool = False) -> list[str]:
        """Return the controller's title, followed by one line per setting."""
        law, lines = self._law, self._describe_settings()
        if include_design:
            lines += self._describe_design()
        if isinstance(self.limits, tuple):
            lines.append(f"limits {self.limits[0].tolist()} to {self.limits[1].tolist()}")
        elif self.limits is not None:
            lines.append(f"limits {self.limits}")
        if isinstance(law.limit_element, CoupledBox):
            lines[-1] += ", coupled so that the inputs cannot hold each other on them"
        lines += law.constraint_options.describe_options(self.input_labels)
        lines += describe_setpoint_limits(law, self.input_labels)
        if isinstance(law, InvertingLaw):
            lines += law.report
        if law.delay:
            lines.append(f"delay of {format_count(law.delay, 'sample')}")
        if (law.equilibrium_input.any() or law.origin.any()) and not law.is_scheduled:
            lines.append(
                f"operating point: u = {format_numbers(law.equilibrium_input)}, y = "
                f"{format_numbers(law.origin[: law.measurement_count])}"
            )
        return lines

    def __repr__(self) -> str:
        title, *lines = self._describe()
        return "\n  ".join(
            [
                f"{title}: {format_single_line(self.name)}",
                f"{self.input_labels} -> {self.output_labels}",
                *lines,
            ]
        )

    __str__ = __repr__

    def initial_state(self, y0: ArrayLike) -> Array:
        """Return the state from which `to_ss` starts with O(1) effort, given the first measurement ``y0``."""
        law, e = self._law.without_dropout_observer(), self._law.origin.copy()
        e[: law.measurement_count] = parse_signal_values(y0, self.input_labels[: law.measurement_count], "y0")
        return law.compute_initial_signals(e)[: law.order]

    def stepper(self) -> Stepper:
        """Return a new `Stepper`, which computes the same outputs as this block."""
        return Stepper(self._law, self.input_labels, self.output_labels)


def get_block_record(block: LawBlock) -> BlockRecord:
    return block._get_record()


def _get_reference_labels(law: Law) -> list[str]:
    order = law.constraint_options.reference_order
    other_labels = [*law.constraint_options.feedforward.values(), *["schedule"] * law.get_size("schedule")]
    return (
        build_trajectory_labels((law.reference_count - len(other_labels)) // (order + 1), order)
        + other_labels
    )


REGION_DESCRIPTIONS = {
    "near": "near s = 0 and within any noise band",
    "far": "far from s = 0 and outside any noise band, where a bounded reaching term is negligible",
}


def resolve_region(law: Law, region: object, caller: str) -> Region:
    """Return the region in which to linearise `law`. Warn if it is nonlinear and `region` is None."""
    if region is not None and (not isinstance(region, str) or region not in REGION_DESCRIPTIONS):
        raise DesignError(f"region is {region!r}; pass 'near' or 'far'")
    if region == "far":
        return "far"
    if "near" not in law.regions:
        raise DesignError(
            f"a plain sign is nonlinear, with infinite gain at s = 0, so {caller} has no linear form to "
            "use; simulate it, specify a layer for the reaching law, or pass "
            "region='far' for the loop without the sign"
        )
    if region is None and not law.is_linear:
        warn(
            f"this law is nonlinear, so {caller} covers only its linear form {REGION_DESCRIPTIONS['near']}. "
            "Pass region='near' to accept that, or region='far' for the other form, and simulate the range "
            "between them"
        )
    return "near"


def to_port_labels(labels: Sequence[str]) -> list[str]:
    """Replace dots, which python-control allows in state labels but not in input labels."""
    return [label.replace(".", "_") for label in labels]


def validate_name(name: object) -> str | None:
    if name is not None and (not isinstance(name, str) or "." in name or not name):
        raise DesignError(f"name is {name!r}; pass a string without dots, which python-control reserves")
    return name


class Baseline(LawBlock):
    """A controller to compare against. It has the interface of a sliding mode controller, but no surface."""

    def __init__(
        self,
        law: Law,
        measured: Sequence[str],
        driven: Sequence[str],
        name: str | None,
        scaled: ScaledPlant | None,
        title: str,
        design: Sequence[str],
    ) -> None:
        super().__init__(law, measured, driven, name, scaled)
        self._title, self._design = title, list(design)

    def _describe_settings(self) -> list[str]:
        return [self._title, f"dt = {self.dt:g}"]

    def _describe_design(self) -> list[str]:
        return self._design
