"""The static gain of a state-feedback LQR."""

import math

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import parse_array
from ..errors import DesignError
from ..plant.model import AnyModel, LinearModel
from ..plant.validation.lti_conversion import Matrices
from ..type_aliases import Array
from .block import to_port_labels

# A gain without a period approximates continuous-time feedback. It gets at least this many samples in a
# simulation, and its crossover frequency is at most this many radians per sample.
MIN_GAIN_SAMPLE_COUNT, MAX_GAIN_CROSSOVER_ANGLE = 1000, 0.02


class StateFeedback(ct.StateSpace):
    """The static gain ``u = D x``. Its type tells the simulator that it reads the state, not the outputs.

    A multiple of it, or its product with an actuator's or a sensor's model, still reads the state.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return build_state_feedback, (
            (self.A, self.B, self.C, self.D),
            self.dt,
            self.input_labels,
            self.output_labels,
            self.name,
        )

    def _wrap_result(self, result: ct.InputOutputSystem) -> ct.InputOutputSystem:
        if not isinstance(result, ct.StateSpace) or result.shape != self.shape:
            return result
        return build_state_feedback(
            (result.A, result.B, result.C, result.D), result.dt, self.input_labels, self.output_labels, None
        )

    def __mul__(self, other: ArrayLike | ct.InputOutputSystem) -> ct.InputOutputSystem:
        return self._wrap_result(super().__mul__(other))

    def __rmul__(self, other: ArrayLike | ct.InputOutputSystem) -> ct.InputOutputSystem:
        return self._wrap_result(super().__rmul__(other))

    def __add__(self, other: ArrayLike | ct.InputOutputSystem) -> ct.InputOutputSystem:
        return self._wrap_result(super().__add__(other))

    def __neg__(self) -> ct.InputOutputSystem:
        return self._wrap_result(super().__neg__())


def build_state_feedback(
    matrices: Matrices, dt: float, inputs: list[str], outputs: list[str], name: str | None
) -> StateFeedback:
    return StateFeedback(
        *matrices, dt, inputs=inputs, outputs=outputs, name=name, remove_useless_states=False
    )


def is_gain_matrix(controller: object) -> bool:
    return isinstance(controller, np.ndarray | list)


def convert_gain_matrix(
    plant: AnyModel, gain: object, timepts: object = None, other_period: float | None = None
) -> StateFeedback:
    """Return the feedback ``u = -K x`` for the K of `control.lqr` or `control.dlqr`.

    Its period is the first available of: a discrete plant's, `other_period`, the spacing of `timepts`, and
    one that approximates continuous-time feedback.
    """
    K = np.atleast_2d(parse_array(gain, "the gain matrix K"))
    m, n = len(plant.input_labels), len(plant.state_labels)
    if K.shape not in ((m, n), (m, plant.physical_state_count)):
        raise DesignError(
            f"the gain matrix K has shape {K.shape}, but u = -K x needs {(m, plant.physical_state_count)}: "
            "one row per input and one column per state. For integral action, use lqr_baseline(kind='lqi')"
        )
    K = np.pad(K, ((0, 0), (0, n - K.shape[1])))  # Dead-time states get no feedback.
    if plant.dt and not plant.has_unspecified_period:
        dt = plant.dt
    else:
        dt = other_period or _select_period(plant, K, timepts)
    matrices = np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0)), -K
    return build_state_feedback(
        matrices, dt, to_port_labels(plant.state_labels), list(plant.input_labels), None
    )


def _select_period(plant: AnyModel, K: Array, timepts: object) -> float:
    times = np.zeros(0) if timepts is None else parse_array(timepts, "timepts").ravel()
    if len(times) > 1 and times[-1] > times[0]:
        return float(times[-1] - times[0]) / (len(times) - 1)
    if plant.dt:
        return plant.dt
    if len(times) != 1 or times[0] <= 0 or not isinstance(plant, LinearModel):
        raise DesignError(
            "the gain matrix K has no sampling period, and the plant is continuous; pass a sampled plant, "
            "or simulate with timepts=np.arange(0, duration, dt)"
        )
    # The eigenvalues of K B are the crossover frequencies of the loop's high-frequency asymptote.
    crossover = abs(np.linalg.eigvals(K @ plant.B)).max()
    sample_count = max(MIN_GAIN_SAMPLE_COUNT, times[0] * crossover / MAX_GAIN_CROSSOVER_ANGLE)
    return float(times[0] / 10 ** math.ceil(math.log10(sample_count)))
