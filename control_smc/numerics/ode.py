"""Integrate an ODE over one short interval after another.

Between two samples a plant is smooth and changes little, so one Dormand-Prince step usually spans the
interval, and setting up a SciPy solver would cost more than that step. If the explicit steps become too
short, as on a stiff plant, SciPy's LSODA is used instead.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.integrate import RK45, ODEintWarning, odeint

from ..type_aliases import Array
from ..warning_filters import suppress_warnings

RTOL = 1e-8
MIN_STATE_SCALE = 1e-290
MAX_EXPLICIT_STEP_COUNT = 12  # With more steps in one interval, LSODA is cheaper.
EXPLICIT_RETRY_INTERVAL_COUNT = 50  # LSODA integrates this many intervals before the next explicit step.
NODES = np.r_[RK45.C, 1.0]
_WEIGHTS = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.r_[RK45.B, 0], RK45.E])

type StateDerivative = Callable[[float, Array], Array]


class SolverFailure(Exception):
    """No step met the tolerance. ``state`` is the last finite state that was evaluated."""

    def __init__(self, state: Array, undefined: bool) -> None:
        self.state, self.undefined = state, undefined


class OdeIntegrator:
    """Keeps the last accepted step size and each state's magnitude from one interval to the next."""

    def __init__(self, state_count: int) -> None:
        self._table = np.zeros((8, state_count))  # Rows are x, then its derivative at each node.
        self._weights = np.c_[np.r_[np.ones(7), 0], np.zeros((8, 7))]
        self._peaks = np.zeros(state_count)
        self._state_scales = np.full(
            state_count, MIN_STATE_SCALE
        )  # Below these, the error tolerance is absolute.
        self._noise = np.zeros(state_count)  # The effect of round-off in the derivatives over one interval.
        self._step, self._stiff_interval_count = np.inf, 0

    def integrate_interval(self, derivative: StateDerivative, start: float, length: float, x: Array) -> Array:
        elapsed_time, rejection_count = 0.0, 0
        self._stiff_interval_count -= 1
        for _ in range(MAX_EXPLICIT_STEP_COUNT if self._stiff_interval_count < 0 else 0):
            remaining_time = length - elapsed_time
            step = (
                remaining_time
                if self._step >= remaining_time
                else remaining_time / math.ceil(remaining_time / self._step)
            )
            next_state, error = self._take_explicit_step(derivative, start + elapsed_time, step, x)
            if error <= 1:
                self._step = max(self._step, step * min(10, 0.9 * (error + 1e-10) ** -0.2))
                if step == remaining_time:
                    return next_state
                x, elapsed_time = next_state, elapsed_time + step
            else:
                rejection_count += 1
                if rejection_count == 2:
                    self._estimate_state_scales(derivative, start + elapsed_time, remaining_time, x)
                self._step = step * (max(0.1, 0.9 * error**-0.2) if error < np.inf else 0.1)
        if self._stiff_interval_count < 0:
            self._step, self._stiff_interval_count = np.inf, EXPLICIT_RETRY_INTERVAL_COUNT
        try:
            return self._integrate_lsoda(derivative, start + elapsed_time, length - elapsed_time, x)
        except SolverFailure:
            if not self._detect_rounding_noise(derivative, start + elapsed_time, length, x):
                raise
        self._stiff_interval_count = 0
        return self._integrate_lsoda(derivative, start + elapsed_time, length - elapsed_time, x)

    def _take_explicit_step(
        self, derivative: StateDerivative, start: float, step: float, x: Array
    ) -> tuple[Array, float]:
        """Return the next state, and its error as a fraction of the tolerance."""
        table, weights = self._table, self._weights
        np.multiply(_WEIGHTS, step, out=weights[:, 1:])
        table[0], table[1:] = x, 0
        try:
            for index, node in enumerate(NODES.tolist()):
                next_state = weights[index].dot(table)
                table[index + 1] = derivative(start + node * step, next_state)
        except ArithmeticError:
            return x, np.inf
        peaks = np.maximum(self._peaks, abs(next_state))
        error = float((abs(weights[7].dot(table)) / self._compute_tolerance(next_state, peaks)).max())
        if not error <= 1:
            return x, error if error < np.inf else np.inf
        self._peaks = peaks
        return next_state, error

    def _compute_tolerance(self, x: Array, peaks: Array) -> Array:
        return RTOL * (abs(x) + 1e-2 * peaks + self._state_scales) + self._noise

    def _estimate_state_scales(
        self, derivative: StateDerivative, start: float, length: float, x: Array
    ) -> None:
        """Scale each state by how much it would change if the other states changed by their magnitudes.

        A state that is still zero, or changes only by the round-off of larger terms, has no magnitude to use.
        Using another state's magnitude directly would make the accuracy depend on their units.
        """
        magnitudes = np.maximum(self._peaks, abs(x))
        forcing, damping, probed = np.zeros(len(x)), np.zeros(len(x)), np.zeros(len(x), bool)
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            nominal_derivative = np.asarray(derivative(start, x))
            forcing += _get_finite_magnitudes(nominal_derivative) + _get_finite_magnitudes(
                derivative(start + length, x)
            )
            while True:
                for index in np.flatnonzero((magnitudes > 0) & ~probed):
                    perturbed = x.copy()
                    perturbed[index] += 1e-3 * magnitudes[index]
                    change = 1e3 * _get_finite_magnitudes(derivative(start, perturbed) - nominal_derivative)
                    damping[index], change[index] = change[index] / magnitudes[index], 0
                    forcing += change
                probed = magnitudes > 0
                if not (
                    length * forcing + magnitudes
                ).all():  # A state may be driven only beyond a threshold.
                    beyond = sum(
                        _get_finite_magnitudes(derivative(start, x + side * magnitudes)) for side in (1, -1)
                    )
                    forcing = np.where(forcing > 0, forcing, beyond)
                magnitudes = np.where(probed, magnitudes, length * forcing)
                if probed.sum() == np.count_nonzero(magnitudes):
                    break
        self._state_scales = 1e-6 * forcing * length / (1 + damping * length) + MIN_STATE_SCALE

    def _detect_rounding_noise(
        self, derivative: StateDerivative, start: float, length: float, x: Array
    ) -> bool:
        """Return whether a derivative is non-smooth throughout a short segment, not only at one jump."""
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            trajectory = [
                derivative(start, x + fraction * 1e5 * self._state_scales)
                for fraction in np.linspace(0, 1, 32)
            ]
            noise = (
                100
                * length
                * np.percentile(_get_finite_magnitudes(np.diff(trajectory, 3, axis=0)), 75, axis=0)
            )
            is_noisy = noise > self._compute_tolerance(x, self._peaks)
            self._noise = np.where(is_noisy, noise, self._noise)
            return bool(is_noisy.any())
        return False

    def _integrate_lsoda(self, derivative: StateDerivative, start: float, length: float, x: Array) -> Array:
        last_state, undefined = x, False

        def record_derivative(t: float, state: Array) -> Array:
            nonlocal last_state, undefined
            value = np.asarray(derivative(start + t, state), float)
            if np.isfinite(state).all():
                last_state, undefined = state.copy(), bool(np.isnan(value).any())
            return value

        with suppress_warnings(ODEintWarning), suppress(ArithmeticError):
            self._estimate_state_scales(derivative, start, length, x)
            peaks = np.maximum(self._peaks, abs(x))
            atol = self._compute_tolerance(0 * x, peaks) / 100
            trajectory, report = odeint(
                record_derivative,
                x,
                [0, length],
                tfirst=True,
                rtol=RTOL / 100,
                atol=atol,
                tcrit=[length],
                mxstep=5000,
                full_output=True,
            )
            if report["tcur"][-1] >= length * (1 - 1e-9) and np.isfinite(trajectory[-1]).all():
                self._peaks = np.maximum(peaks, abs(trajectory[-1]))
                return trajectory[-1]
        raise SolverFailure(last_state, undefined)


def _get_finite_magnitudes(derivative: Array) -> Array:
    return np.where(np.isfinite(derivative), abs(derivative), 0)
