"""`ReferenceModel`: a reference model with user-specified weights."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ..arguments import (
    broadcast_to_channels,
    convert_to_literal,
    order_by_label,
    order_weight_by_label,
    parse_magnitudes,
    parse_number,
    parse_read_only_array,
    parse_unless_labelled,
    parse_weight_matrix,
)
from ..errors import DesignError
from ..numerics.matrix_equations import factor_semidefinite
from ..plant.scaling.scaled_plant import ScaledPlant
from ..type_aliases import Array
from .objectives import QuadraticCost
from .reference_model import TrackedPlant


class ReferenceModel:
    """A reference model with your own weights, as the ``reference_model`` of a controller or a baseline.

    It is a copy of the plant under the state feedback that minimises the integral of
    ``y'Qy + (derivative dy/dt)'Q(derivative dy/dt) + u'Ru`` over the tracked outputs y. It shapes the step,
    apart from the feedback. `tune` prints its result in these terms.

    Parameters
    ----------
    Q, R : array_like
        In the plant's units: a matrix, its diagonal, a scalar or a dict by label.
    derivative : float or array_like
        A time, for all tracked outputs or for each. It damps the step.
    lag : float or array_like
        The time constant of a first-order lag on each reference.
    headroom : float
        The fraction of the slack to ``output_limits`` on untracked outputs, such as a current or a speed,
        that is reserved for model error. It slows large setpoint changes by the same fraction.

    See Also
    --------
    sliding_mode_controller, lqr_baseline, classical_baseline

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.ReferenceModel(1, 0.01, lag=0.2)
    ReferenceModel(1.0, 0.01, derivative=0.0, lag=0.2)
    """

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        derivative: ArrayLike = 0,
        lag: ArrayLike = 0,
        headroom: float = 0,
    ) -> None:
        self.Q = parse_unless_labelled(Q, partial(parse_read_only_array, name="Q"))
        self.R = parse_unless_labelled(R, partial(parse_read_only_array, name="R"))
        self.derivative = parse_unless_labelled(
            derivative, partial(parse_magnitudes, name="derivative", allow_zero=True)
        )
        self.lag = parse_unless_labelled(lag, partial(parse_magnitudes, name="lag", allow_zero=True))
        self.headroom = parse_number(headroom, "headroom")
        if not 0 <= self.headroom < 1:
            raise DesignError(f"headroom is {self.headroom:g}; specify a fraction from 0 to below 1")

    def __repr__(self) -> str:
        Q, R, derivative, lag = (
            convert_to_literal(value, squeeze=True) for value in (self.Q, self.R, self.derivative, self.lag)
        )
        headroom = f", headroom={self.headroom}" if self.headroom else ""
        return f"ReferenceModel({Q}, {R}, derivative={derivative}, lag={lag}{headroom})"


def compute_user_model_gains(
    model: ReferenceModel, scaled: ScaledPlant, plant: TrackedPlant
) -> tuple[Array, Array]:
    """Return the model's state feedback K and its prefilter time constants, in scaled units."""
    (A, B, C, _), rows, units = plant.system, plant.rows, scaled.units
    tracked = [scaled.plant.output_labels[row] for row in rows]
    Q = order_weight_by_label(model.Q, tracked, "the reference model's Q")
    R = order_weight_by_label(model.R, scaled.plant.input_labels, "the reference model's R")
    Q = parse_weight_matrix(Q, len(rows), "the reference model's Q", definite=True)
    R = parse_weight_matrix(R, len(units.inputs), "the reference model's R", definite=True)
    output_weight = factor_semidefinite(Q * np.outer(units.outputs[rows], units.outputs[rows])).T
    input_weight = factor_semidefinite(R * np.outer(units.inputs, units.inputs)).T @ scaled.directions

    def parse_time_constants(value: object, name: str) -> Array:
        sizes = parse_magnitudes(order_by_label(value, tracked, name, 0), name, allow_zero=True)
        return units.rate * broadcast_to_channels(sizes, len(rows), name)

    derivative, lags = (
        parse_time_constants(model.derivative, "derivative"),
        parse_time_constants(model.lag, "lag"),
    )

    # Each term acts on [x; u]. The last prevents drift of a mode that only untracked outputs observe.
    outputs = np.hstack([C, plant.D])
    terms = np.vstack(
        [
            output_weight @ outputs[rows],
            output_weight * derivative @ C[rows] @ np.hstack([A, B]),
            input_weight @ np.eye(B.shape[1], outputs.shape[1], k=len(A)),
            1e-2 * linalg.svdvals(input_weight).min() * outputs,
        ]
    )
    try:
        return QuadraticCost(plant.system, terms.T @ terms, np.eye(len(A))).solve_state_feedback()[1], lags
    except linalg.LinAlgError:
        raise DesignError(
            "no stable reference model was found; reduce the ratio between its Q and R"
        ) from None


def validate_reference_model(model: object, tracked: tuple[int, ...]) -> ReferenceModel | None:
    if model is None:
        return None
    if not isinstance(model, ReferenceModel):
        raise DesignError(f"reference_model must be a ReferenceModel, not {type(model).__name__}")
    if not tracked:
        raise DesignError("reference_model shapes the steps of tracked outputs; name them with track=[...]")
    return model
