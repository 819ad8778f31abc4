"""Preview, and the weights on the derivatives of r that keep a short trajectory from overshooting.

A plant with dead time or unstable zeros can follow a trajectory closely only after a lag L. To track
polynomials exactly, the feedforward extrapolates r across that lag, which overshoots if the trajectory does
not last much longer than L. With ``rho = [r; r'; ...]``, a preview time P, and S(T) for the Taylor step back
in time by T, the law therefore reads::

    [r; 0; ...] + w_feedforward (S(L) rho - [r; 0; ...]) + w_extrapolation (S(P) - S(L)) rho

With both weights at 0 that is a sequence of steps. With the first at 1 the output follows r after the lag,
and with both at 1 after the preview time. Each weight has a horizon tau, and is::

    displacement = sum(|d^j r| tau^j / j!)
    w            = max(0, min(1, 2 distance / peak - 1))

`distance` is the path length of r in the current move, and `peak` is the peak of the displacement, which
decays with the time constant tau. The displacement that the derivatives predict thus never exceeds the one
that has already occurred, and a move that is shorter than tau is treated as a step. On any polynomial both
weights reach 1.

While r decelerates, the displacement is at least ``|r''| L^2 / 2``. Otherwise the weights could reach 1 in
the last samples of a short move, and S(L) would produce a spike of several times the distance. A linear law
filters that spike, but a governor may accept its rise and then reject its fall.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import factorial

from ...plant.scaling.units import Units
from ...type_aliases import Array
from ..augmentation import LawAugmentation
from ..element import Element, Region, Stage
from ..law import Law

# The distance is at most this multiple of the predicted displacement, so it returns to zero when a move ends.
# More than 2 is needed to keep the weights at 1 through the vertex of a parabola.
MAX_DISTANCE_RATIO = 3.0


class TrajectoryTiming(NamedTuple):
    """The times of the equations above, in the user's unit. Horizons of 0 give constant weights of 1."""

    lag: float
    preview: float
    feedforward_horizon: float
    extrapolation_horizon: (
        float  # This is at least the feedforward's horizon. Either both are 0 or neither is.
    )


@dataclass(frozen=True, eq=False)
class DerivativeWeights(Element):
    """Map ``[distance; peaks; derivatives; initial]`` to ``[next distance; next peaks; withheld]``.

    The peaks and the withheld derivatives ``(1 - w) derivatives`` are first the extrapolation's and then the
    feedforward's. The initial derivatives are nonzero for one sample if the plant starts in motion. The
    distance has the sign of r'. A reversal multiplies it by the weight, so a short move earns none for the
    return.
    """

    gains: Array  # tau^j / j!, with one row per weight and one column per derivative j.
    peak_decay: Array  # The per-sample decay factor of each peak.
    order: int
    channel_count: int
    dt: float
    deceleration_gain: float  # L^2 / 2.

    C_FUNCTION = "apply_derivative_weights"
    max_distance_ratio = MAX_DISTANCE_RATIO

    def apply(self, argument: Array, out: Array) -> None:
        (signed_distance,), peaks, derivatives, initial = np.split(
            argument.reshape(-1, self.channel_count), [1, 3, 3 + self.order]
        )
        displacements, max_distance = self.compute_displacements(derivatives)
        distance = np.minimum(
            abs(signed_distance) + self.compute_displacements(initial)[1][0], max_distance[0]
        )
        peaks = np.maximum(peaks, displacements)
        weights = _compute_weights(distance, peaks)
        withheld = (1 - weights)[:, None] * derivatives
        speed = derivatives[0]
        distance = np.where(signed_distance * speed < 0, weights[0], 1) * distance + self.dt * abs(speed)
        next_distance = np.where(np.where(speed == 0, signed_distance, speed) < 0, -distance, distance)
        out[:] = np.concatenate([next_distance, self.peak_decay[:, None] * peaks, withheld], axis=None)

    def compute_displacements(self, derivatives: Array) -> tuple[Array, Array]:
        """Return each weight's displacement and the maximum distance, for `derivatives` along axis -2."""
        displacements, speed = self.gains @ abs(derivatives), derivatives[..., :1, :]
        acceleration = derivatives[..., 1:2, :] if self.order > 1 else 0 * speed
        lag_displacement = self.deceleration_gain * abs(acceleration)
        return (
            np.maximum(displacements, np.where(speed * acceleration < 0, lag_displacement, 0)),
            MAX_DISTANCE_RATIO * np.maximum(displacements[..., :1, :], lag_displacement),
        )

    def get_linearised_gain(self, region: Region) -> float:
        """Return 0, since the linear form is that of a slow trajectory, of which nothing is withheld."""
        return 0.0


def _compute_weights(distance: Array, peaks: Array) -> Array:
    is_limited = peaks > np.maximum(distance, 0)
    return np.maximum(2 * np.divide(distance, peaks, out=np.ones(is_limited.shape), where=is_limited) - 1, 0)


def _build_element(timing: TrajectoryTiming, order: int, channel_count: int, dt: float) -> DerivativeWeights:
    horizons = np.array([timing.extrapolation_horizon, timing.feedforward_horizon])
    gains = np.array([_compute_taylor_coefficients(horizon, order)[1:] for horizon in horizons])
    return DerivativeWeights(gains, np.exp(-dt / horizons), order, channel_count, dt, timing.lag**2 / 2)


def apply_weights(references: Array, timing: TrajectoryTiming, dt: float) -> Array:
    """Return what the law reads for `references` (..., derivative, time), which start at an equilibrium.

    This is the recursion of `DerivativeWeights` in closed form, for many monotonic trajectories at once.
    """
    order, derivatives = references.shape[-2] - 1, references[..., 1:, :]
    shifted = build_taylor_step(-timing.preview, order) @ references
    if not timing.extrapolation_horizon:
        return shifted
    element = _build_element(timing, order, 1, dt)
    displacements, max_distance = element.compute_displacements(derivatives)
    travel = dt * abs(derivatives[..., :1, :])
    path_length = travel.cumsum(axis=-1) - travel
    slack = max_distance - path_length
    distance = path_length + np.minimum.accumulate(np.minimum(slack, 0), axis=-1)
    log_decay = np.log(element.peak_decay)[:, None] * np.arange(references.shape[-1])
    with np.errstate(divide="ignore"):
        peaks = np.exp(np.maximum.accumulate(np.log(displacements) - log_decay, axis=-1) + log_decay)
    withheld = (1 - _compute_weights(distance, peaks))[..., None, :] * derivatives[..., None, :, :]
    return shifted - _build_withheld_gain(timing, order) @ withheld.reshape(
        *references.shape[:-2], 2 * order, -1
    )


def _compute_taylor_coefficients(time: float, order: int) -> Array:
    """Return ``time^j / j!`` for j from 0 to `order`."""
    powers = np.arange(order + 1)
    return time**powers / factorial(powers)


def build_taylor_step(time: float, order: int) -> Array:
    """Return the matrix that advances a polynomial's ``[r; r'; ...]`` by `time`."""
    coefficients = _compute_taylor_coefficients(time, order)
    terms = (coefficient * np.eye(order + 1, k=j) for j, coefficient in enumerate(coefficients))
    return sum(terms, np.zeros((order + 1, order + 1)))


def _build_withheld_gain(timing: TrajectoryTiming, order: int) -> Array:
    """Return the gain from the withheld derivatives to the reduction of ``[r; r'; ...]``."""
    lagged = build_taylor_step(-timing.lag, order)[:, 1:]
    return np.hstack([build_taylor_step(-timing.preview, order)[:, 1:] - lagged, lagged])


def with_derivative_weights(law: Law, timing: TrajectoryTiming, units: Units) -> Law:
    """Return `law` with the weights. It reads ``S(P) rho``, which `with_preview` supplies."""
    if not timing.extrapolation_horizon:
        return law
    order, channel_count = law.constraint_options.reference_order, len(law.track)
    count, identity = order * channel_count, np.eye(channel_count)
    augmentation = LawAugmentation(
        law,
        {"reference_history": 3 * channel_count, "confirmed_derivatives": count},
        before={"derivative_weights": 3 * channel_count + 2 * count},
    )
    new, r = augmentation.new, augmentation.get_signal("r")
    derivatives = np.kron(build_taylor_step(timing.preview, order)[1:], identity) @ r[: channel_count + count]
    element = _build_element(timing, order, channel_count, law.dt)
    argument = np.vstack([new["reference_history"], derivatives, new["confirmed_derivatives"]])
    next_history, withheld = np.split(new["derivative_weights"], [3 * channel_count])
    reduction = np.kron(_build_withheld_gain(timing, order), identity) @ withheld
    r[: len(reduction)] -= reduction
    augmentation.substitute_signal("r", r, at_start=False)

    scales, outputs = units.outputs[list(law.track * order)], {}
    if "target" in law.outputs:
        outputs["target"] = augmentation.get_output("target") + reduction[:channel_count]
    return augmentation.build_law(
        update={"reference_history": next_history, "confirmed_derivatives": 0 * derivatives},
        initial={"confirmed_derivatives": scales[:, None] * augmentation.get_signal("initial_derivatives")},
        stages={"derivative_weights": Stage(argument, element, is_constraint=True)},
        outputs=outputs,
    )


def with_preview(law: Law, preview_time: float) -> Law:
    """Return `law` for a reference that is supplied `preview_time` in advance."""
    if not law.constraint_options.preview:
        return law
    law = replace(law, constraint_options=replace(law.constraint_options, preview=preview_time))
    order, channel_count = law.constraint_options.reference_order, len(law.track)
    augmentation = LawAugmentation(law)
    r = augmentation.get_signal("r")
    step = np.kron(build_taylor_step(-preview_time, order), np.eye(channel_count))
    shifted = np.vstack([step @ r[: len(step)], r[len(step) :]])
    augmentation.substitute_signal("r", shifted)
    outputs = {}
    if "target" in law.outputs:  # The reported target is the reference as supplied, in the law's revolution.
        outputs["target"] = augmentation.get_output("target") + (r - shifted)[:channel_count]
    core = None if law.core is None else with_preview(law.core, preview_time)
    return replace(augmentation.build_law(outputs=outputs), core=core)
