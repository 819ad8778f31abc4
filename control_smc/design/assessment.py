"""Metrics of a sampled design on a plant: decay rate, disk margin, step response and noise gain."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from ..law.assembly.reference_model import build_reference_model
from ..law.assembly.sliding import SlidingModeSettings
from ..law.element import Region
from ..law.law import Law
from ..law.loop import UNSTABLE_RADIUS, SampledPlant, close_loop, compute_spectral_radius
from ..law.responses import compute_unit_step_metrics, simulate_free_response
from ..numerics.frequency import FrequencySweep, compute_disk_margin, compute_disk_margin_lower_bound
from ..numerics.matrix_equations import compute_rms_gain
from ..numerics.step_response import find_decay_index
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.scaling.units import Units
from ..surface.design_data import ModelWeights, Surface
from ..type_aliases import Array
from .thresholds import MAX_ROLL_OFF_LOOP_GAIN, MIN_DISK_MARGIN

# Below this multiple of MIN_DISK_MARGIN the exact margin is computed, since a warning may quote it.
EXACT_MARGIN_FACTOR = 1.2
MIN_SPECTRAL_RADIUS = 1e-12  # A smaller spectral radius counts as deadbeat.
NEGLIGIBLE_RESPONSE_FRACTION = 1e-9  # Relative to the largest initial-condition response.
# The power penalises loop gain steeply at frequencies where the model is unreliable.
ROLL_OFF_POINTS, ROLL_OFF_POWER = 16, 4


def _sweep_input_sensitivity(plant: SampledPlant, law: Law, region: Region) -> FrequencySweep | None:
    """Return the frequency sweep of S - I at the plant's inputs, or None if the loop is unstable."""
    with np.errstate(all="ignore"), suppress(linalg.LinAlgError):
        loop = close_loop(plant, law, "input")
        A, B, C, D = loop.to_state_space(loop.u, region)
        if np.isfinite(A).all():
            sweep = FrequencySweep(A, B, C, D, np.linalg.eigvals(plant.Phi))
            return sweep if abs(sweep.poles).max() < UNSTABLE_RADIUS else None
    return None


@np.errstate(all="ignore")
def compute_input_margin(
    plant: SampledPlant, law: Law, region: Region, sufficient_margin: float = np.inf
) -> float:
    """Return the disk margin at the plant's inputs, or 0 if the loop is unstable.

    If a fast lower bound exceeds ``sufficient_margin``, that bound is returned instead.
    """
    sweep = _sweep_input_sensitivity(plant, law, region)
    if sweep is None:
        return 0.0
    lower_bound = compute_disk_margin_lower_bound(sweep, law.input_count)
    return lower_bound if lower_bound >= sufficient_margin else compute_disk_margin(sweep, law.input_count)


def compute_min_margin(plant: SampledPlant, law: Law, regions: list[Region] | None = None) -> float:
    """Return the minimum disk margin over ``regions``; it is exact wherever a warning may quote it."""
    return min(
        compute_input_margin(plant, law, region, EXACT_MARGIN_FACTOR * MIN_DISK_MARGIN)
        for region in regions or law.regions
    )


class ResponseMetrics(NamedTuple):
    """Worst-case metrics over all reference steps, internal-model signals or initial states."""

    settling_time: float
    overshoot: float = 0.0
    coupling: float = 0.0


@dataclass(frozen=True, eq=False)
class Assessment:
    """Lazily computed metrics of one unconstrained design on one plant."""

    settings: SlidingModeSettings
    dt: float
    weights: ModelWeights | None  # The weights of the reference model.
    law: Law | None  # None if no law exists at this sampling period.
    scaled: ScaledPlant
    gains: Array | float = 1.0  # Multiplicative gains on the plant's inputs.
    roll_off: float = np.inf  # Loop gain above this frequency reduces the margin.

    def with_plant(self, scaled: ScaledPlant | None = None, gains: Array | float = 1.0) -> Assessment:
        """Return the assessment of the same law on the plant ``scaled`` with the actuator ``gains``."""
        return replace(self, scaled=scaled or self.scaled, gains=gains)

    def with_surface(self, surface: Surface) -> Assessment:
        """Return a copy that keeps the cached metrics; ``surface`` must yield the same feedback."""
        design = copy(self)
        vars(design)["settings"] = replace(self.settings, surface=surface)
        return design

    @property
    def surface(self) -> Surface:
        return self.settings.surface

    @cached_property
    def loop(self) -> tuple[SampledPlant, Law]:
        """The sampled user-supplied model, with only its states scaled, and the law."""
        user_model, x = self.scaled.user_plant, self.scaled.units.states
        Phi, Gamma = replace(
            user_model, A=user_model.A / x[:, None] * x, B=user_model.B / x[:, None]
        ).discretise_matrices(self.dt)
        D = self.scaled.plant.D  # Round-off entries are removed here, so they create no algebraic loop.
        return SampledPlant(Phi, Gamma, user_model.C * x, D).with_input_gain(self.gains), cast(Law, self.law)

    @property
    def regions(self) -> list[Region]:
        """The linearisation regions that must be stable.

        Far from s = 0 a nonlinear reaching law reduces to its beta, which may be 0, so that region is exempt.
        """
        regions = self.loop[1].regions
        return regions if self.settings.reaching is None else regions[:1]

    @cached_property
    def decay_rate(self) -> float:
        """The decay rate of the slowest closed-loop mode; not positive if the loop is unstable."""
        return min(map(self.compute_decay_rate, self.regions)) if self.law else -np.inf

    @np.errstate(all="ignore")
    def compute_decay_rate(self, region: Region) -> float:
        radius = compute_spectral_radius(close_loop(*self.loop).compute_state_matrix(region))
        return float(-np.log(max(radius, MIN_SPECTRAL_RADIUS) / UNSTABLE_RADIUS) / self.dt)

    @cached_property
    @np.errstate(all="ignore")
    def margin(self) -> float:
        """A close lower bound of the disk margin at the plant's inputs; 0 if the loop is unstable."""
        margins = []
        for region in self.regions if self.law else ():
            sweep = _sweep_input_sensitivity(*self.loop, region)
            if sweep is None:
                return 0.0
            margins.append(compute_disk_margin_lower_bound(sweep, self.loop[1].input_count))
            if (min_angle := self.roll_off * self.dt) < np.pi:
                high_frequency_values = [
                    sweep.evaluate_angle(angle) for angle in np.geomspace(min_angle, np.pi, ROLL_OFF_POINTS)
                ]
                loop_gain = abs(1 - 1 / (1 + np.linalg.eigvals(high_frequency_values))).max()
                margins[-1] *= min(MAX_ROLL_OFF_LOOP_GAIN / loop_gain, 1) ** ROLL_OFF_POWER
        return min(margins, default=0.0)

    def compute_jitter(self, noise_level: Array, units: Units | None = None) -> float:
        """Return the RMS of the scaled u under white measurement noise of size ``noise_level``."""
        if not self.margin:
            return np.inf
        loop = close_loop(*self.loop, "noise")
        A, B, C, D = loop.to_state_space(
            (units or self.surface.scaled.units).scale_input_rows(loop.u), self.regions[0]
        )
        return compute_rms_gain(A, B * noise_level, C, D * noise_level)

    @np.errstate(all="ignore")
    def compute_response_metrics(
        self, horizon: float, initial_states: Array | None = None
    ) -> ResponseMetrics:
        """Simulate the linear loop for ``horizon`` and return its worst-case metrics.

        A regulator starts from ``initial_states``, by default the controllable part of each unit state.
        """
        (plant, law), tracking, units = self.loop, self.surface.tracking, self.surface.scaled.units
        period, rows, region = units.scale_time(self.dt), list(tracking.outputs), law.regions[0]
        if rows and tracking.is_integrator_only:
            settling, overshoot, _, coupling = compute_unit_step_metrics(
                plant, law, region, horizon, units.outputs[rows]
            )
            return ResponseMetrics(float(settling.max()), float(overshoot.max()), float(coupling.max()))
        Az, Bz = tracking.build_matrices(units.rate, period)
        if rows:
            initial_states = np.eye(len(plant.Phi) + len(Az))[:, len(plant.Phi) :]
        elif initial_states is None:
            initial_states = self.scaled.decomposition.basis @ self.scaled.decomposition.left
        run = simulate_free_response(
            plant, law, region, horizon, initial_states, np.eye(len(Az)) + period * Az.T, Bz.T
        )
        if rows:
            magnitudes = run.errors[np.arange(len(Az)) % len(rows), np.arange(len(Az))]
        else:
            magnitudes = np.linalg.norm(run.y / units.outputs[:, None, None], axis=0)
            peaks = magnitudes.max(axis=1)
            # Smaller responses are round-off from unobservable states.
            magnitudes = magnitudes[~(peaks < NEGLIGIBLE_RESPONSE_FRACTION * peaks.max())]
        return ResponseMetrics(float(run.convert_to_time(find_decay_index(magnitudes)).max()))


def assess_design(
    settings: SlidingModeSettings, dt: float, weights: ModelWeights | None = None
) -> Assessment:
    """Assess a design on its nominal plant; `Assessment.with_plant` substitutes another plant."""
    surface, law = settings.surface, None
    # No law exists if a matrix is singular or the observer poles cannot be placed at this dt.
    with np.errstate(all="ignore"), suppress(ValueError):
        if weights is None:
            law = settings.stability_surrogate.build_law(dt)
        else:
            delay = settings.actuator.delay
            law = settings.build_law(
                dt, build_reference_model(surface.scaled, surface.tracking, weights, dt, delay)
            )
    is_finite = law is not None and np.isfinite(law.update).all()
    return Assessment(settings, dt, weights, law if is_finite else None, surface.scaled)
