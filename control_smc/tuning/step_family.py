"""Each controller family as a function of decision variables, for a search with a settling time.

The variables are few, and independent of units and state coordinates: they weight outputs and inputs,
about a centre at which the crossover frequency is near ``4 / settling_time``.

A sliding surface has no weight on u, so it weights the integral of u, which is a function of the state and
the integrators. The sliding motion is then that of the plant under an LQ gain K, with s the integral of
``u + K x``: an integral sliding mode (Utkin and Shi, 1996). The surface can therefore have as low a gain
as any LQ design.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ..baselines.lq import BASELINE_KINDS
from ..law.estimators.kalman_filter import KalmanFilter
from ..type_aliases import Array
from .candidates import PRINTED_DIGITS, TuningCandidate, TuningConstraints, round_significant
from .design_models import MODEL_VARIABLE_BOUND, DesignModelMap
from .families import VARIABLE_BOUND, ControllerFamily, limit_variable_count
from .normalised_weights import (
    NORMALISED_CROSSOVER,
    NormalisedSignals,
    build_weight_matrix,
    get_reference_variable_sizes,
)
from .symmetry import SymmetryGroups


class StepFamily(ControllerFamily):
    population_size = 12

    def __init__(
        self,
        name: str,
        models: DesignModelMap,
        constraints: TuningConstraints,
        settling_time: float,
        groups: SymmetryGroups,
        minimises_time: bool = False,
    ) -> None:
        """With ``minimises_time``, one variable scales the settling time that sets the centre."""
        self.name, self._models, self._constraints, self._settling_time = (
            name,
            models,
            constraints,
            settling_time,
        )
        self._get_signals = lru_cache(256)(NormalisedSignals)
        (p, m), q = models.nominal.request.scaled.D.shape, len(models.nominal.track)
        sizes = {
            "model": models.variable_count,
            "time": int(minimises_time),
            "effort": 1,
            "damping": 1,
            "rate": 1,
        }
        sizes |= {"filter": 1, "process": 1, "steps": int(name in ("sliding", "lqg-dob"))}
        self._groups = groups
        self._lag_groups = np.unique(groups.outputs[list(models.nominal.track)], return_inverse=True)[1]
        outputs, inputs = (
            limit_variable_count(len(set(groups.outputs))),
            limit_variable_count(len(set(groups.inputs))),
        )
        sizes |= {"outputs": outputs - 1, "sensors": outputs - 1, "inputs": inputs - 1}
        if min(m, p) > 1:
            sizes |= {"shape": 1, "filter shape": 1}
        if q:
            sizes |= get_reference_variable_sizes(limit_variable_count(len(set(self._lag_groups))))
        super().__init__(sizes)
        # With many variables, samples with a large deviation are all infeasible.
        self.std = min(1.0, 10 / self.variable_count)

    def build_start_points(self, generator: np.random.Generator) -> list[Array]:
        return self.preset_points

    @property
    def preset_points(self) -> list[Array]:
        """A low-gain design, a high-gain one, and one with a slow disturbance estimate."""
        presets = [
            {"effort": -1.0, "rate": -1.0, "filter": -1.0, "steps": 1.5},
            {"effort": 1.0, "filter": 1.0, "steps": 1.5},
            {"effort": 0.5, "rate": 1.0, "filter": 0.5, "steps": -1.5},
        ]
        return [
            self.assign_variables(np.zeros(self.variable_count), variables | {"filter shape": 1.5})
            for variables in presets
        ]

    def get_variable_bounds(self, point: Array, varies_model: bool) -> tuple[Array, Array]:
        """Return the lower and upper bounds within which the design is smooth about ``point``."""
        lower, upper, model_variable_count = (
            np.full(self.variable_count, -VARIABLE_BOUND),
            np.full(self.variable_count, VARIABLE_BOUND),
            self._models.variable_count,
        )
        lower[:model_variable_count], upper[:model_variable_count] = (
            -MODEL_VARIABLE_BOUND,
            MODEL_VARIABLE_BOUND,
        )
        if not (varies_model and self._models.is_smooth):
            lower[:model_variable_count] = upper[:model_variable_count] = point[:model_variable_count]
        self.assign_variables(lower, {"headroom": 0.0})
        return lower, upper

    def build_candidate(self, point: Array, digits: int = PRINTED_DIGITS) -> TuningCandidate:
        variables = self.split_variables(point)
        model, settling_time = (
            self._models.get_model(variables.get("model", np.zeros(0)), digits),
            self._settling_time,
        )
        if "time" in variables:
            settling_time = round_significant(settling_time * 10 ** (0.5 * variables["time"][0]), 3)
        bandwidth = min(NORMALISED_CROSSOVER / settling_time, 1 / model.dt)
        signals, track = self._get_signals(model, bandwidth), list(model.track)
        output_weights = _compute_channel_ratios(variables, "outputs", self._groups.outputs)[:, None]
        input_weights = signals.compute_input_shaping(variables.get("shape")) * _compute_channel_ratios(
            variables, "inputs", self._groups.inputs
        )
        input_weights, damping = (
            input_weights / 10 ** (1.25 * variables["effort"]),
            10 ** (0.5 * variables["damping"] - 0.3),
        )
        rate, y, z = (
            10 ** (0.5 * variables["rate"][0] - 0.3),
            output_weights * signals.y,
            output_weights[track] * signals.integral_of_y,
        )

        options: dict[str, Any] = {}
        if self.name in BASELINE_KINDS:
            W = np.vstack([rate * z, y, damping * output_weights * signals.rate_of_y])
            options["R"] = build_weight_matrix(input_weights / signals.inputs, digits)
        else:
            W = np.vstack([z, damping * y, input_weights @ signals.integral_of_u])
            options["beta"] = round_significant(min(rate * bandwidth, 1 / model.dt), digits)
        options["estimator"] = self._build_filter(variables, signals, bandwidth * model.dt, digits)
        if track:
            if len(variables["lag"]) > 1:
                variables["lag"] = variables["lag"][self._lag_groups]
            options["reference_model"] = signals.build_reference_model(variables, settling_time, digits)
        W = np.reshape(round_significant(W, digits + 2), W.shape)  # The rows of W can nearly cancel.
        return TuningCandidate(self.name, model, W, options, self._constraints, settling_time)

    def _build_filter(
        self, variables: dict[str, Array], signals: NormalisedSignals, crossover_angle: float, digits: int
    ) -> KalmanFilter:
        """Build the Kalman filter; ``crossover_angle`` is in radians per sample."""
        # One variable sets the filter bandwidth and the others set ratios, so that each always has an effect.
        noise_scale, step_ratio = (
            10 ** (1.25 * variables["filter"] + 1),
            10 ** (0.6 * variables.get("steps", -np.inf)),
        )
        inputs = (
            np.linalg.inv(signals.compute_input_shaping(variables.get("filter shape")))
            * signals.inputs
            * noise_scale
        )
        noises = {
            "process_noise": round_significant(
                (signals.states * crossover_angle * noise_scale * 10 ** (0.75 * variables["process"] - 2.5))
                ** 2,
                digits,
            ),
            "input_noise": build_weight_matrix(inputs / (1 + step_ratio), digits),
        }
        if "steps" in variables:
            noises["step_noise"] = build_weight_matrix(
                inputs * crossover_angle * step_ratio / (1 + step_ratio), digits
            )
        sensors = signals.outputs * _compute_channel_ratios(variables, "sensors", self._groups.outputs)
        return KalmanFilter(round_significant(sensors**2, digits), **noises)


def _compute_channel_ratios(variables: dict[str, Array], name: str, groups: Array) -> Array:
    """Return one factor per channel, with product 1, from one variable fewer than there are groups."""
    if name not in variables:
        return np.ones(len(groups))
    # Large ratios are seldom optimal, so sinh makes them unlikely at first.
    log_ratios = np.r_[0, np.sinh(0.7 * variables[name]) / 4]
    return 10 ** (log_ratios[groups] - log_ratios[groups].mean())
