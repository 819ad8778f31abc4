"""The default observer: constant gains in the coordinates of the sensors and their derivatives."""

import numpy as np
from scipy import linalg

from ...tracing.differentiation import compute_directional_derivative, find_dependencies, substitute_nodes
from ...tracing.graph import Value, Values, make_vector
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .law_builder import LawBuilder
from .model import InversionDesign
from .observer_base import Observer

OBSERVER_BANDWIDTH = 24  # In units of 1 / settling time.
MAX_BANDWIDTH_PER_SAMPLE = 0.5


class ChainObserver(Observer):
    """b holds the bias of each sensor chain. The fast states are stable, and are propagated open-loop."""

    def __init__(self, design: InversionDesign) -> None:
        super().__init__(design)
        self.output_indices = design.sensors.output_indices
        self.bias_count = len(self.output_indices)
        self._is_filtered = _find_predictable_sensors(design)
        # If a filtered sensor's equation has no parameter, its innovation only repeats the other sensors'.
        self.is_informative = ~self._is_filtered | [
            find_dependencies([*chain, rate], design.model.theta).any()
            for chain, rate in zip(design.sensors.chains, design.sensors.rates, strict=True)
        ]

    def add_gain_states(self, builder: LawBuilder, code: ProgramBuilder, is_first_sample: Value) -> None:
        """Add nothing, since the gains are constant."""

    def correct_state(
        self, code: ProgramBuilder, state: Values, *, theta: Values, last_u: Values, innovation: Values
    ) -> Values:
        design, sensors = self.design, self.design.sensors
        x, b = self.split_state(state)
        decay = min(OBSERVER_BANDWIDTH * design.dt / design.settling_time, MAX_BANDWIDTH_PER_SAMPLE)
        offsets = self._integrate_rate_errors(x, theta, innovation)
        corrections = [
            _compute_chain_gains(len(chain), decay, design.dt, is_biased=is_biased, is_filtered=is_filtered)
            * error
            for error, chain, is_biased, is_filtered in zip(
                innovation - offsets, sensors.chains, sensors.biased, self._is_filtered, strict=True
            )
        ]
        row_changes = [
            correction[:-1] + offset for correction, offset in zip(corrections, offsets, strict=True)
        ]
        return make_vector(
            self._shift_chains(x, theta, make_vector(*row_changes)),
            b * sensors.biased + make_vector([correction[-1] for correction in corrections]),
        )

    def compute_rate(self, state: Values, u: Values, theta: Values) -> Values:
        model, sensors = self.design.model, self.design.sensors
        x, b = self.split_state(state)
        rate = substitute_nodes(model.f, make_vector(model.x, model.u, model.theta), make_vector(x, u, theta))
        rate[self.design.is_slow] += sensors.map_bias_to_states(b, sensors.unmatched)
        return rate

    def advance_bias(self, state: Values, theta: Values) -> Values:
        x, b = self.split_state(state)
        return make_vector(
            self._shift_chains(x, theta, self.design.sensors.integrate_bias(b, self.design.dt)), b
        )

    def convert_bias(self, b: Values, *, is_complete: bool) -> Values:
        sensors = self.design.sensors
        state_bias = sensors.map_bias_to_states(b, sensors.biased if is_complete else sensors.unmatched)
        return make_vector(state_bias, np.zeros(len(self.design.model.u)))

    def fit_bias(self, b: Values, residual: Values) -> Values:
        return -residual * self.design.sensors.biased

    def select_feedback_outputs(self, measured: Values, filtered: Values) -> Values:
        is_filtered = np.isin(range(len(measured)), np.compress(self._is_filtered, self.output_indices))
        return np.where(is_filtered, filtered, measured)

    def _integrate_rate_errors(self, x: Values, theta: Values, innovation: Values) -> Values:
        """Return the part of each filtered sensor's innovation that the unfiltered innovations explain.

        Those errors grew over the last sample, so the trapezoidal rule integrates them.
        """
        design, sensors = self.design, self.design.sensors
        plant = design.form.plant
        errors = np.zeros(len(plant.x), object)
        for chain, error, is_filtered in zip(sensors.chains, innovation, self._is_filtered, strict=True):
            if not is_filtered:
                errors[[chain[0] is state for state in plant.x]] = error
        rate_errors = compute_directional_derivative(sensors.rates * self._is_filtered, plant.x, errors)
        symbols, values = make_vector(plant.x, plant.theta), make_vector(x[design.is_slow], theta)
        return design.dt / 2 * substitute_nodes(rate_errors, symbols, values)

    def _shift_chains(self, x: Values, theta: Values, row_change: Values) -> Values:
        shifted, is_slow = make_vector(x), self.design.is_slow
        shifted[is_slow] = self.design.sensors.correct_state(x[is_slow], theta, row_change)
        return shifted


def _find_predictable_sensors(design: InversionDesign) -> Array:
    """Return a mask of the chains of length 1 whose derivative is a function of the other such sensors.

    An example is an angle beside its gyro. No input error reaches its prediction, so filtering its noise
    costs no margin.
    """
    plant, sensors = design.form.plant, design.sensors
    is_single = np.array([len(chain) == 1 for chain in sensors.chains])
    measured = [chain[0] for chain in sensors.chains if len(chain) == 1]
    unknowns = make_vector(plant.u, [state for state in plant.x if not any(state is y for y in measured)])
    return is_single & [not find_dependencies(rate, unknowns).any() for rate in sensors.rates]


def _compute_chain_gains(
    length: int, decay: float, dt: float, *, is_biased: bool, is_filtered: bool
) -> Array:
    """Return the gains from a sensor's innovation to its chain and bias, for poles at ``exp(-decay)``."""
    if length == 1 and not is_filtered:
        return np.array([1, is_biased * decay / dt])
    if not is_biased:
        return np.array([-np.expm1(-decay), 0])
    # This is Ackermann's formula for (I - L C) Phi, with time in samples.
    order = length + 1
    Phi = linalg.expm(np.eye(order, k=1))
    observability = np.array([np.linalg.matrix_power(Phi, k + 1)[0] for k in range(order)])
    polynomial = np.linalg.matrix_power(Phi - np.exp(-decay) * np.eye(order), order)
    return polynomial @ np.linalg.solve(observability, np.eye(order)[-1]) / dt ** np.arange(order)
