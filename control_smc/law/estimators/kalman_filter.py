"""`KalmanFilter`: an estimator with user-specified covariances."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from ...arguments import (
    broadcast_to_channels,
    convert_to_literal,
    order_by_label,
    order_weight_by_label,
    parse_magnitudes,
    parse_read_only_array,
    parse_unless_labelled,
    parse_weight_matrix,
)
from ...errors import DesignError
from ...plant.scaling.scaled_plant import ScaledPlant
from ...surface.regulator import get_estimator_structure
from ...type_aliases import Array
from .estimator import Estimator
from .kalman import InnovationBand, KalmanModel, NoiseCovariances


class KalmanFilter:
    """A Kalman filter with your own covariances, as the ``estimator`` of a controller or a baseline.

    `tune` prints its result in these terms. Each covariance is for one sample, in the plant's units, and is
    a matrix, its diagonal, a scalar or a dict by label.

    Parameters
    ----------
    measurement_noise : array_like
    process_noise, input_noise : array_like, optional
        White noise on the states, and added to u.
    step_noise, ramp_noise : array_like, optional
        The change in the matched disturbance, and in its slope. With neither, none is estimated.
    band : float or array_like, optional
        The part of each output's innovation beyond plus or minus this is weighted by the gain of ``outside``.
    outside : KalmanFilter, optional
        A faster filter with the same disturbance model.

    See Also
    --------
    sliding_mode_controller, lqr_baseline

    Examples
    --------
    >>> import control_smc as smc
    >>> smc.KalmanFilter(1e-4, step_noise=[0.1, 0.2])
    KalmanFilter(0.0001, step_noise=[0.1, 0.2])
    """

    def __init__(
        self,
        measurement_noise: ArrayLike,
        *,
        process_noise: ArrayLike | None = None,
        input_noise: ArrayLike | None = None,
        step_noise: ArrayLike | None = None,
        ramp_noise: ArrayLike | None = None,
        band: ArrayLike | None = None,
        outside: KalmanFilter | None = None,
    ) -> None:
        covariances = {
            "measurement_noise": measurement_noise,
            "process_noise": process_noise,
            "input_noise": input_noise,
            "step_noise": step_noise,
            "ramp_noise": ramp_noise,
        }
        self._covariances = {
            name: parse_unless_labelled(value, partial(parse_read_only_array, name=name))
            for name, value in covariances.items()
            if value is not None or name == "measurement_noise"
        }
        self.order = 2 if ramp_noise is not None else int(step_noise is not None)
        self.band = (
            None if band is None else parse_unless_labelled(band, partial(parse_magnitudes, name="band"))
        )
        self.outside = outside
        if (band is None) != (outside is None):
            raise DesignError(
                f"band={band!r:.40} and outside={outside!r:.60} must be specified together; pass both, or "
                "neither"
            )
        if outside is not None and not (
            isinstance(outside, KalmanFilter) and outside.order == self.order and outside.band is None
        ):
            raise DesignError(
                f"outside is {outside!r:.60}; pass a KalmanFilter with the same disturbance model and no band"
            )

    def __repr__(self) -> str:
        arguments = [f"{name}={convert_to_literal(value)}" for name, value in self._covariances.items()]
        arguments[0] = arguments[0].partition("=")[2]
        if self.band is not None:
            arguments += [f"band={convert_to_literal(self.band, squeeze=True)}", f"outside={self.outside}"]
        return f"KalmanFilter({', '.join(arguments)})"


def parse_filter_covariances(
    kalman_filter: KalmanFilter, *, states: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> NoiseCovariances:
    """Return the covariances as matrices in the user's units, for a plant with these signal labels."""

    def parse_covariance(name: str, labels: Sequence[str]) -> Array:
        value = order_weight_by_label(kalman_filter._covariances.get(name, 0), labels, name)
        return parse_weight_matrix(value, len(labels), name, definite=name == "measurement_noise")

    drifts = (parse_covariance("step_noise", inputs), parse_covariance("ramp_noise", inputs))
    return NoiseCovariances(
        parse_covariance("measurement_noise", outputs),
        parse_covariance("process_noise", states),
        parse_covariance("input_noise", inputs),
        drifts[: kalman_filter.order],
    )


def _scale_filter_covariances(kalman_filter: KalmanFilter, scaled: ScaledPlant) -> NoiseCovariances:
    plant, units, projection = scaled.plant, scaled.units, scaled.decomposition.left
    noise = parse_filter_covariances(
        kalman_filter, states=plant.state_labels, inputs=plant.input_labels, outputs=plant.output_labels
    )
    return NoiseCovariances(
        units.scale_covariance(noise.measurement, "outputs"),
        projection @ units.scale_covariance(noise.process, "states") @ projection.T,
        units.scale_covariance(noise.inputs, "inputs"),
        tuple(units.scale_covariance(drift, "inputs") for drift in noise.drifts),
    )


def validate_filter(estimator: object) -> KalmanFilter | None:
    if estimator is not None and not isinstance(estimator, KalmanFilter):
        raise DesignError(f"estimator must be a KalmanFilter, not {type(estimator).__name__}")
    return estimator


def build_kalman_estimator(kalman_filter: KalmanFilter, scaled: ScaledPlant, period: float) -> Estimator:
    """Return the estimator for `kalman_filter`, on the minimal realisation's state."""
    units, band = scaled.units, None
    if kalman_filter.band is not None and kalman_filter.outside is not None:
        half_widths = parse_magnitudes(
            order_by_label(kalman_filter.band, scaled.plant.output_labels, "band"), "band"
        )
        width = units.scale_output_rows(
            broadcast_to_channels(half_widths, len(units.outputs), "band")[:, None]
        )[:, 0]
        band = InnovationBand(width, _scale_filter_covariances(kalman_filter.outside, scaled))
    initial_gain, steady_directions = get_estimator_structure(scaled)
    model = KalmanModel(scaled.minimal, scaled.D, period, steady_directions, kalman_filter.order)
    return model.build_estimator(_scale_filter_covariances(kalman_filter, scaled), initial_gain, band)
