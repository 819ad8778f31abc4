"""Select the time constants of the command lags, along whose exponentials the reference model can brake."""

import numpy as np

from .admissible_set import compute_constraint_responses
from .prediction import GovernorPrediction, GovernorProblem, build_prediction

# Time constants, in mean response times. With a wider spacing, their sum approximates a rate-limited
# transient poorly, and the vector governor compensates by moving another channel past its setpoint.
LAG_TIMES = (1.0, 3.0, 9.0, 27.0)
# A lag is slow enough if the transient that it adds to the constrained signals is at most this multiple of
# their steady-state change.
MAX_TRANSIENT_RATIO = 0.7
# The remainder's time constant, relative to that of a lag that is slow enough. With less, the vector governor
# would accept more than the setpoint change to gain speed, which a gain error amplifies. With more, it would
# postpone the transient in order to accept the remainder sooner.
REMAINDER_TIME_FACTOR = 5.0


def build_lagged_prediction(problem: GovernorProblem) -> GovernorPrediction:
    """Return the prediction with the command lags that `problem` needs.

    Slow lags serve long transients with a long braking distance. If the steady-state limits exclude such
    transients, the vector governor omits those lags.
    """
    prediction = build_prediction(problem, LAG_TIMES)
    if prediction.channel_count == 1:
        return prediction
    responses, steady_state, reference = compute_constraint_responses(problem, prediction)
    g = prediction.at["g"]
    gain = steady_state[:, g]
    if not len(gain) or np.linalg.matrix_rank(gain, rtol=1e-6) < prediction.channel_count:
        return prediction
    transients = (responses - gain @ reference)[:, :, prediction.at["command_lags"]]
    ratios = [
        np.linalg.norm(transient @ np.linalg.pinv(gain), 2, axis=(1, 2)).max() / MAX_TRANSIENT_RATIO
        for transient in np.split(transients, len(LAG_TIMES), axis=2)
    ]
    last = next((index for index, ratio in enumerate(ratios) if ratio <= 1), len(ratios) - 1)
    # The transient of a slow lag is inversely proportional to its time constant.
    sufficient_time = LAG_TIMES[last] * max(ratios[last], 1)
    remainder_time = min(REMAINDER_TIME_FACTOR * sufficient_time, prediction.remainder_time)
    return build_prediction(problem, LAG_TIMES[: last + 1])._replace(remainder_time=remainder_time)
