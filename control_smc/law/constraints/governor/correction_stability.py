"""The stability of the loop while the corrective input holds an output's prediction on its bound.

Holding an inverse response on its bound would turn the unstable zero into a pole. An actuator gain error
closes a second loop: the corrective input causes a model error, which the next prediction includes as its
bias. The test is for one active prediction, and does not prove stability for several.
"""

import numpy as np

from ....type_aliases import Array
from ...loop import UNSTABLE_RADIUS, PortGains, close_loop, compute_spectral_radius
from ...signals import create_signals
from .actuator_reserve import DEFAULT_MIN_GAIN
from .prediction import GovernorPrediction, GovernorProblem

MAX_GROWTH_RATE = 0.3  # Per mean response time, while a prediction is held on its bound.
ACTUATOR_GAINS = (DEFAULT_MIN_GAIN, 2 - DEFAULT_MIN_GAIN)


class CorrectionLoops:
    """The model's loop alone, and joined to the plant's feedback loop at each of `ACTUATOR_GAINS`."""

    def __init__(self, problem: GovernorProblem, prediction: GovernorPrediction) -> None:
        self._problem, self._prediction = problem, prediction
        self._indices = prediction.get_indices("x", "corrective_input")
        model = prediction.A[np.ix_(self._indices, self._indices)]
        # Each loop is its transition matrix, and the rows of z on its state.
        self._loops = [(model, np.eye(len(prediction.A))[:, self._indices])]
        self._loops += filter(None, (self._join_feedback_loop(model, gain) for gain in ACTUATOR_GAINS))

    def is_stable(self, row: Array) -> bool:
        """Return whether no loop diverges while the corrective input holds ``row @ z`` constant."""
        effect = row[self._prediction.at["corrective_input"]]
        direction = effect @ self._prediction.z["corrective_input"] / (effect @ effect)
        return all(
            compute_spectral_radius(A - np.outer(A @ (direction @ z), row @ z))
            < 1 + MAX_GROWTH_RATE / self._problem.mean_time
            for A, z in self._loops
        )

    def _join_feedback_loop(self, model: Array, gain: float) -> tuple[Array, Array] | None:
        """Return the loop with this actuator `gain`, or None if the feedback is unstable by itself."""
        law, plant, units = self._problem.law.unconstrained, self._problem.plant, self._problem.units
        # The model's input u disturbs the plant by (gain - 1) u.
        port = PortGains(*((gain - 1) * units.inputs * matrix for matrix in (plant.Gamma, plant.D)))
        loop = close_loop(plant.with_input_gain(gain), law, model_input=port)
        A, B, C, D = loop.to_state_space(units.scale_output_rows(loop.y), law.regions[0])
        if compute_spectral_radius(A) >= UNSTABLE_RADIUS:
            return None
        m, prediction = law.input_count, self._prediction
        x, queue, error = create_signals(len(model), law.delay * m, len(A))
        inputs = np.vstack([queue, prediction.u[:, self._indices] @ x])
        y_error = C @ error + D @ inputs[:m]
        z = np.zeros((len(prediction.A), x.shape[1]))
        z[self._indices] = x
        z[prediction.at["output_bias"]] = y_error[list(self._problem.law.constraint_options.output_limits)]
        return np.vstack([model @ x, inputs[m:], A @ error + B @ inputs[:m]]), z
