"""The sliding mode law: u makes the predicted s equal to ``alpha s`` plus any nonlinear increment."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...surface.design_data import OutputSurfaceForm, Surface
from ...surface.request import InfeasibleError
from ...type_aliases import Array
from ..estimators.covariances import build_banded_estimator
from ..estimators.delayed import build_time_delay_estimator
from ..estimators.estimator import Estimator
from ..estimators.kalman_filter import KalmanFilter, build_kalman_estimator
from ..estimators.two_stage import build_two_stage_estimator
from ..law import Law
from ..limits import ActuatorOptions
from ..reaching.reaching import Reaching
from .assembly import Feedback, LawComponents, ReachingTerm, assemble_law
from .reference_model import SampledModel

DEFAULT_BETA_RATIO = 1.5  # The default beta, as a multiple of the surface's bandwidth.


@dataclass(frozen=True, eq=False)
class SlidingModeSettings:
    """The parameters of a sliding mode controller except dt. At most one of alpha and beta is set."""

    surface: Surface
    order: int
    alpha: Array | None  # Both alpha and beta have one value per channel of s.
    beta: Array | None
    bandwidth: float | None
    actuator: ActuatorOptions
    reaching: Reaching | None = None
    estimator: KalmanFilter | None = None
    noise_level: Array | None = None
    # The estimator's bandwidths inside and outside the noise band, in rad/s. They depend on dt.
    band_bandwidths: tuple[float, ...] = ()

    def compute_alpha(self, dt: float) -> Array:
        """Return alpha, the per-sample contraction factor of each channel of s."""
        if self.beta is not None:
            return 1 - self.beta * dt
        return np.ones(len(self.surface.user_s)) if self.alpha is None else self.alpha

    def build_estimator(
        self, dt: float, cached_estimator: Estimator | None = None
    ) -> tuple[Estimator, Array]:
        """Return the estimator, and the gain from its estimate to the scaled s without the z term."""
        surface = self.surface
        scaled = self.surface.scaled
        form = self.surface.design.form
        period = scaled.units.scale_time(dt)
        bandwidth = None if self.bandwidth is None else scaled.units.scale_frequency(self.bandwidth)
        if cached_estimator is not None:
            estimator = cached_estimator
        elif self.estimator is not None:
            estimator = build_kalman_estimator(self.estimator, scaled, period)
        elif self.noise_level is not None:
            bandwidths = tuple(map(scaled.units.scale_frequency, self.band_bandwidths))
            estimator = build_banded_estimator(self.noise_level, scaled, period, self.order, bandwidths)
        elif isinstance(form, OutputSurfaceForm):
            return build_time_delay_estimator(form, scaled, period, self.order, bandwidth)
        else:
            return build_two_stage_estimator(form, scaled, period, self.order, bandwidth)
        return estimator, surface.state_rows @ np.eye(surface.state_rows.shape[1], len(estimator.Phi))

    def build_law(self, dt: float, model: SampledModel | None = None) -> Law:
        """Return the law without constraints, which `law.constraints.pipeline` adds."""
        return assemble_law(self.build_components(dt, model))

    def build_components(
        self, dt: float, model: SampledModel | None = None, cached_estimator: Estimator | None = None
    ) -> LawComponents:
        """Return the law's components. `cached_estimator` is reused if specified.

        Raises LinAlgError if the gain from u to the next s is singular at this `dt`.
        """
        surface = self.surface
        scaled = self.surface.scaled
        form = self.surface.design.form
        estimator, S = self.build_estimator(dt, cached_estimator)
        S = np.hstack([S, form.Hz])
        alpha = self.compute_alpha(dt)
        user_s = surface.user_s
        Phi, Gamma, reference = estimator.build_augmented_model(
            surface.tracking, scaled.units.rate, scaled.units.scale_time(dt)
        )
        input_gain_inverse = scaled.directions @ np.linalg.inv(S @ Gamma @ scaled.directions)
        # alpha applies to the channels of the user's s.
        contracted_S = (
            alpha[0] * S
            if (alpha == alpha[0]).all()
            else np.linalg.solve(user_s, alpha[:, None] * user_s) @ S
        )
        anti_windup_gain, reaching_term = 1 - float(alpha.mean()), None
        if self.reaching is not None:
            anti_windup_gain = max(anti_windup_gain, min(DEFAULT_BETA_RATIO * surface.bandwidth * dt, 1))
            reaching_term = ReachingTerm(
                self.reaching, alpha, input_gain_inverse @ np.linalg.inv(user_s), user_s @ S @ Gamma
            )
        on_outputs, startup_samples, dropout_bandwidth = None, 0, None
        if isinstance(form, OutputSurfaceForm) and self.estimator is None and self.noise_level is None:
            startup_samples = self.order  # The command is held while the predictor's history fills.
            dropout_bandwidth = surface.bandwidth
        elif isinstance(form, OutputSurfaceForm) and not len(form.Ac):
            on_outputs = user_s @ form.Hy
        feedback = Feedback(
            input_gain_inverse @ (S @ Phi - contracted_S),
            input_gain_inverse @ S @ reference,
            anti_windup_gain,
            user_s @ S,
            on_outputs,
            reaching_term,
            startup_samples,
        )
        return LawComponents(
            estimator,
            feedback,
            self.actuator,
            surface.tracking,
            dt,
            scaled.units,
            scaled.plant.origin,
            model,
            dropout_bandwidth,
        )

    def validate_options(self, dt: float) -> None:
        """Raise any error in the options themselves, which a stability check would report as instability."""
        with np.errstate(all="ignore"), suppress(linalg.LinAlgError, InfeasibleError):
            self.build_law(dt)

    @property
    def stability_surrogate(self) -> SlidingModeSettings:
        """The settings that represent these in a linear stability check.

        A discontinuous sign has no linearisation near s = 0. With beta > 0 the loop without it must be
        stable, since the sign is bounded. With beta = 0 only the ideal sliding motion can be checked.
        """
        if self.reaching is None or not self.reaching.is_discontinuous or self.compute_alpha(1).max() < 1:
            return self
        return replace(
            self,
            reaching=None,
            alpha=None,
            beta=np.full(len(self.surface.user_s), DEFAULT_BETA_RATIO * self.surface.bandwidth),
        )
