"""The user's system with its operating point and actuators, validated."""

from functools import cached_property

import control as ct
import numpy as np

from ...arguments import parse_array, parse_indices
from ...errors import DesignError, warn
from ...formatting import format_numbers, format_single_line
from ...type_aliases import Array
from ..model import OperatingValues
from .lti_conversion import Matrices, check_size, convert_scipy_system, extract_matrices, get_signal_labels
from .operating_point import POINT_TOLERANCE, Linearisation, validate_operating_point
from .pickling import make_picklable
from .snapshot import snapshot_system
from .system_functions import SystemFunctions

ARGUMENT_NAME = "the plant"


class ValidatedSystem:
    """The system with all its inputs, before the disturbance inputs are separated or dead time is added.

    `sys` is a snapshot of `user_system`, and is the only one of the two that the package may evaluate.
    """

    def __init__(self, sys: object, point: object, inputs: object = None) -> None:
        self.user_system = convert_scipy_system(sys, ARGUMENT_NAME)
        self.sys = sys = snapshot_system(self.user_system)
        if not isinstance(sys, ct.TransferFunction | ct.NonlinearIOSystem):
            raise DesignError(
                "the plant must be a control.StateSpace, TransferFunction or NonlinearIOSystem, not "
                f"{type(sys).__name__}; build one with control.ss(A, B, C, D, dt), where dt is 0 in "
                "continuous time"
            )
        self.functions: SystemFunctions | None = None
        self._matrices: Matrices | None = None
        if isinstance(sys, ct.StateSpace | ct.TransferFunction):
            self._matrices = extract_matrices(sys, ARGUMENT_NAME)
            state_count = len(self._matrices[0])
        elif None in (sys.nstates, sys.ninputs, sys.noutputs):
            raise DesignError(
                "a nonlinear plant must declare its states, inputs and outputs, but has "
                f"nstates={sys.nstates}, ninputs={sys.ninputs} and noutputs={sys.noutputs}; pass all three "
                "to control.nlsys"
            )
        else:
            self.functions, state_count = SystemFunctions(sys), sys.nstates
        if not sys.ninputs or not sys.noutputs:
            raise DesignError(
                f"the plant has ninputs={sys.ninputs} and noutputs={sys.noutputs}; declare at least one "
                "input and one output"
            )
        self.input_labels, self.output_labels = get_signal_labels(sys, ARGUMENT_NAME)
        self.state_labels = tuple(f"x[{index}]" for index in range(state_count))
        if not isinstance(sys, ct.TransferFunction):
            self.state_labels = tuple(sys.state_labels)
        if len(self.state_labels) != state_count:
            raise DesignError(
                f"two of the plant's states share a label in {list(self.state_labels)}; make the labels "
                "unique"
            )
        self._user_y0: Array | None = None
        self.point = None if point is None else self._validate_point(point)
        self.actuators = list(range(len(self.input_labels)))
        if inputs is not None:
            self.actuators = list(parse_indices(self.input_labels, inputs, "inputs", "input"))
            if not self.actuators:
                raise DesignError(
                    f"inputs is empty; specify at least one actuator among {list(self.input_labels)}"
                )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"sys": make_picklable(self.sys), "user_system": make_picklable(self.user_system)}

    def _validate_point(self, value: object) -> OperatingValues:
        x, u, y = validate_operating_point(value, self.state_labels, self.input_labels, self.output_labels)
        if self.functions is not None:
            if x is None:
                raise DesignError(
                    "operating_point has x0=None, but a nonlinear plant requires x0; specify (x0, u0)"
                )
            self._user_y0 = y
            output = self.functions.output(0.0, x.copy(), u.copy())
            return OperatingValues(x, u, parse_array(output, "the plant's output at the operating point"))
        x = np.zeros(len(self.state_labels)) if x is None else x
        if y is None:
            C, D = self.matrices[2:]
            y = C @ x + D @ u
            if isinstance(self.sys, ct.TransferFunction) and x.any():
                warn(
                    "a transfer function has no state, so x0 refers to an arbitrary realisation and "
                    f"results in y0 = {format_numbers(y)}; specify operating_point=(None, u0, y0)"
                )
        return OperatingValues(x, u, y)

    @cached_property
    def origin(self) -> OperatingValues:
        return self.point or OperatingValues(
            *map(np.zeros, (len(self.state_labels), self.sys.ninputs, self.sys.noutputs))
        )

    @cached_property
    def matrices(self) -> Matrices:
        """A, B, C and D for the deviations from the operating point, which must be an equilibrium."""
        if self._matrices is not None:
            return self._matrices
        jacobians, drift = self.jacobians_and_drift
        if drift.any():
            drifting_labels = [label for label, rate in zip(self.state_labels, drift, strict=True) if rate]
            raise DesignError(
                f"the operating point is no equilibrium of the plant: {drifting_labels} drift at the steady "
                f"rates {format_numbers(drift[drift != 0])}. A linear model requires an equilibrium; find "
                "one with control.find_operating_point, or remove those states from the model. "
                "kind='nonlinear' supports a vehicle at cruise"
            )
        return jacobians

    @cached_property
    def jacobians_and_drift(self) -> tuple[Matrices, Array]:
        """A nonlinear system's Jacobians, and the constant drift rates of states on which no derivative
        depends.
        """
        assert self.functions is not None
        check_size(max(self.sys.nstates, self.sys.ninputs, self.sys.noutputs), ARGUMENT_NAME)
        x, u, _ = self.origin
        linearisation = self.functions.linearise(x, u)
        drift = np.zeros(len(x)) if self.point is None else linearisation.compute_steady_drift()
        if not drift.any():
            self._check_equilibrium(linearisation)
        self._check_differentiability(linearisation)
        self._check_outputs(linearisation)
        self._check_jacobian_accuracy(linearisation)
        return linearisation.matrices, drift

    def _check_differentiability(self, linearisation: Linearisation) -> None:
        """Raise if a state or an actuator has no finite derivative, and zero that of any other input."""
        labels = (*self.state_labels, *self.input_labels)
        is_finite = np.isfinite(linearisation.jacobian)
        state_count = len(self.state_labels)
        for column in np.flatnonzero(~is_finite.all(axis=0)).tolist():
            kind = "state" if column < state_count else "input"
            problem = (
                f"the plant has no derivative with respect to the {kind} {labels[column]!r} at its operating "
                f"value {linearisation.point[column]:g}"
            )
            if column < state_count or column - state_count in self.actuators:
                suggestion = "" if column < state_count else "omit it from inputs if it is not an actuator, "
                raise DesignError(
                    f"{problem}, as with dry friction at zero speed or an empty tank; {suggestion}specify "
                    "another operating_point, or design on a smooth model and simulate this one"
                )
            if not linearisation.is_discrete_valued(column):
                warn(
                    f"{problem}, so the linear model omits this disturbance; specify another operating_point"
                )
            for matrix in (linearisation.jacobian, linearisation.errors, linearisation.increment_jacobian):
                matrix[~is_finite[:, column], column] = 0

    def _check_equilibrium(self, linearisation: Linearisation) -> None:
        if residual := linearisation.describe_residual(self.state_labels):
            location = "the origin" if self.point is None else "the operating point"
            _report_residual(
                f"{location} is no equilibrium of the plant: {residual}; find one with "
                "control.find_operating_point, and pass it as Plant(sys, operating_point=point)",
                linearisation.may_be_roundoff(
                    linearisation.values[: linearisation.n], slice(linearisation.n)
                ),
            )

    def _check_outputs(self, linearisation: Linearisation) -> None:
        rows, user_y0 = slice(linearisation.n, None), self._user_y0
        y = linearisation.values[rows]
        if self.point is None:
            residual = y
            message = (
                f"the plant's outputs are not zero at the origin, but {format_numbers(y)}; specify "
                "Plant(sys, operating_point=(0, 0))"
            )
        elif user_y0 is not None:
            residual = np.where(abs(user_y0 - y) <= POINT_TOLERANCE * abs(y), 0, user_y0 - y)
            message = (
                f"operating_point has y0 = {format_numbers(user_y0)}, but the plant's output at that point "
                f"is {format_numbers(y)}; omit y0"
            )
        else:
            return
        if (linearisation.normalise_residual(residual, rows) > 1).any():
            _report_residual(message, linearisation.may_be_roundoff(residual, rows))

    def _check_jacobian_accuracy(self, linearisation: Linearisation) -> None:
        if (entry := linearisation.find_inaccurate_entry()) is None:
            return
        rows = [*(f"the update of {label}" for label in self.state_labels), *self.output_labels]
        row, column = rows[entry[0]], (*self.state_labels, *self.input_labels)[entry[1]]
        warn(
            f"the linearisation is inaccurate: the derivative of {format_single_line(row)} with respect to "
            f"{format_single_line(column)} is {linearisation.jacobian[entry]:.3g} +/- "
            f"{linearisation.errors[entry]:.2g}, because the model is non-smooth at operating_point or "
            "coarsely quantised. Specify a point where it is smooth, compute in double precision, or pass "
            "a linear model"
        )


def _report_residual(message: str, may_be_rounding: bool) -> None:
    """Raise `DesignError` with `message`, or only warn if the residual may be round-off."""
    if not may_be_rounding:
        raise DesignError(message)
    warn(f"{message}. Ignore this warning if the residual is only rounding error in the model's units")
