"""Data classes that describe a surface in scaled units, with s as a function of the measured signals."""

import pickle
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..plant.description import PlantDescription
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.tracking.internal_model import Tracking
from ..plant.uncertainty.instances import PlantSet
from ..type_aliases import Array


@dataclass(frozen=True, eq=False)
class OutputSurfaceForm:
    """``s = Hy y + Hc xc + Hz z`` with ``xc' = Ac xc + Bc y``. A static surface has no xc."""

    Hy: Array
    Hc: Array
    Hz: Array
    Ac: Array
    Bc: Array
    initial_state_map: Array  # xc(0) = initial_state_map @ y(0).
    Hx: Array  # The same surface on the plant's state, once xc has converged.

    @classmethod
    def from_static_gain(cls, H: Array, C: Array) -> OutputSurfaceForm:
        output_count = len(C)
        empty = np.zeros((0, output_count))
        return cls(
            H[:, :output_count],
            H[:, :0],
            H[:, output_count:],
            np.zeros((0, 0)),
            empty,
            empty,
            H[:, :output_count] @ C,
        )


@dataclass(frozen=True, eq=False)
class ObserverSurfaceForm:
    """``s = Hx x + Hz z`` on an estimate of the minimal state x."""

    Hx: Array
    Hz: Array
    poles: Array | None  # User-specified estimation error poles; None selects a Kalman filter.
    noise_gain: float  # The Kalman filter's ratio of input noise to measurement noise.
    shift: float  # The Kalman filter's guaranteed decay rate.
    bandwidth: float  # The default bandwidth of the disturbance predictor.


@dataclass(frozen=True)
class RuleFactors:
    """Factors on the parts of the default rule."""

    shift: float = 1.0  # Scales the target decay rate of the surface.
    integral: float = 1.0  # Scales the weight of the internal model.
    observer: float = 1.0  # Scales the observer's noise ratio.
    predictor: float = 1.0  # Scales an observer surface's predictor bandwidth.
    reaching: float = 1.0  # Scales the default beta.
    # Caps the design bandwidth, which otherwise follows the slowest movable pole.
    max_bandwidth: float = np.inf


@dataclass(frozen=True, eq=False)
class SurfaceDesign:
    kind: str
    form: OutputSurfaceForm | ObserverSurfaceForm
    movable_poles: Array
    observer_poles: Array
    cost: float | None = None
    cost_bound: float | None = None


def compute_design_bandwidth(movable_poles: Array, dt: float) -> float:
    """Return the scaled design bandwidth: the slowest movable pole, at least 1 and at most 0.3 / dt."""
    bandwidth = max(1.0, abs(movable_poles).min()) if len(movable_poles) else 1.0
    return float(min(bandwidth, 0.3 / dt) if dt else bandwidth)


class ModelWeights(NamedTuple):
    """The weights that define a reference model at any period; see `surface.reference_model`."""

    effort: float
    derivative: float
    lags: Array  # The prefilter's time constant for each tracked output.
    time: float  # The target settling time, which scales the weights.
    coupling: float = 0.0  # The peak of another tracked output during a unit step.
    undershoot: float = 0.0


class Specification(NamedTuple):
    """A settling time, and the predictor's default bandwidth for it, in the user's units."""

    settling_time: float
    bandwidth: float | None
    sets_feedback: bool = True  # False if the user's poles or Q set the feedback.


@dataclass(frozen=True, eq=False)
class NonlinearSource:
    """The user's nonlinear model, on which controllers are verified.

    A model of local functions cannot be pickled. Its surface and controllers can, without ``description``.
    """

    description: PlantDescription | None

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self.description)
        except pickle.PicklingError, AttributeError, TypeError:
            return {"description": None}
        return vars(self)


@dataclass(frozen=True, eq=False)
class Surface:
    """A verified design with all the data that a law needs."""

    scaled: ScaledPlant
    design: SurfaceDesign
    tracking: Tracking
    modes: Array  # All poles of the sliding motion, scaled.
    user_s: Array  # Maps the scaled s to the user's s.
    H: Array  # In the user's units.
    factors: RuleFactors = field(default_factory=RuleFactors)
    reference: ModelWeights | None = None
    specification: Specification | None = None
    # The default sampling period for the default options, if already computed.
    period: float | None = None
    # The instances of an uncertain plant; the design is for the nominal one.
    instances: PlantSet | None = None
    nonlinear: NonlinearSource | None = None  # None for a linear plant.
    is_explicit: bool = False  # Whether the user specified the sliding motion, by H, poles or Q.
    # Whether the user left the kind and all poles to the design, so that a controller may replace it.
    is_automatic: bool = False

    @property
    def state_rows(self) -> Array:
        """The rows of s on the minimal state, without the internal model."""
        form = self.design.form
        return form.Hx @ self.scaled.decomposition.basis if isinstance(form, OutputSurfaceForm) else form.Hx

    def with_period(self, dt: float) -> Surface:
        """Return the surface of a plant with ``dt=True`` at the sampling period ``dt``."""
        specification = self.specification and self.specification._replace(
            settling_time=self.specification.settling_time * dt, bandwidth=None
        )
        tracking = replace(
            self.tracking, frequencies=tuple(frequency / dt for frequency in self.tracking.frequencies)
        )
        return replace(
            self,
            scaled=self.scaled.with_period(dt),
            period=dt,
            tracking=tracking,
            specification=specification,
        )

    @property
    def bandwidth(self) -> float:
        """The design bandwidth in rad/s."""
        scaled_bandwidth = compute_design_bandwidth(self.design.movable_poles, self.scaled.system.dt)
        return self.scaled.units.unscale_frequency(min(scaled_bandwidth, self.factors.max_bandwidth))
