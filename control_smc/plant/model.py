"""Immutable records of a plant model, in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import control as ct
import numpy as np

from ..arguments import copy_read_only
from ..numerics.delta_operator import DeltaSystem
from ..numerics.discretization import discretise_zero_order_hold
from ..type_aliases import Array
from .sampling.downsampling import RepeatedUpdate, compute_period_ratio, downsample_matrices
from .scaling.roundoff import remove_roundoff
from .structure.conserved_quantities import compute_level_set_projection


class OperatingValues(NamedTuple):
    """An operating point. ``u`` contains only the actuators."""

    x: Array
    u: Array
    y: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """The fields common to linear and nonlinear plants.

    The inputs are the actuators, and `dt` is 0 in continuous time.
    """

    dt: float
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    state_labels: tuple[str, ...]
    name: str
    # The inputs that are not actuators. If there are none, a disturbance is added to u.
    disturbance_labels: tuple[str, ...] = ()
    disturbance_point: tuple[float, ...] = ()  # The values of the disturbance inputs at the operating point.
    point: OperatingValues | None = None
    # Whether the system has dt=True: it is discrete, and dt = 1 is a placeholder for the period.
    has_unspecified_period: bool = False
    time_unit: str = "s"  # This only labels printouts and plots.
    is_discretised: bool = False  # Whether `Plant` discretised a continuous system.
    delay_state_count: int = 0  # The number of trailing states that only store past inputs.

    @property
    def origin(self) -> OperatingValues:
        """The point from which deviations are measured."""
        labels = (self.state_labels, self.input_labels, self.output_labels)
        return self.point or OperatingValues(*(np.zeros(len(names)) for names in labels))

    @property
    def physical_state_count(self) -> int:
        return len(self.state_labels) - self.delay_state_count

    @property
    def disturbance_count(self) -> int:
        return len(self.disturbance_labels or self.input_labels)

    def with_period(self, dt: float) -> Self:
        """Return the model at period `dt`. A model with ``dt=True`` adopts it; any other is downsampled."""
        return (
            replace(self, dt=dt, has_unspecified_period=False)
            if self.has_unspecified_period
            else self.with_downsampling(dt)
        )

    def with_downsampling(self, dt: float) -> Self:
        """Return a discrete model with its inputs held for `dt`, a whole multiple of its period.

        A continuous model, or one with ``dt=True``, is returned unchanged.
        """
        if not self.dt or self.has_unspecified_period:
            return self
        sample_count = compute_period_ratio(dt, self.dt)
        return self if sample_count == 1 else self._downsample(sample_count, dt)

    @abstractmethod
    def _downsample(self, sample_count: int, dt: float) -> Self: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel(Model):
    """The deviations obey ``x' = A x + B u + E f`` and ``y = C x + D u + F f``."""

    A: Array
    B: Array
    C: Array
    D: Array
    disturbance_matrices: tuple[Array, Array] | None = None  # E and F, or None if they equal B and D.
    # One state for each conserved quantity. A model for simulation lists none, so that they stay constant.
    dependent_states: tuple[int, ...] = ()
    is_linearised: bool = False  # Whether the user's system is nonlinear.

    @property
    def E(self) -> Array:
        return self.B if self.disturbance_matrices is None else self.disturbance_matrices[0]

    @property
    def F(self) -> Array:
        return self.D if self.disturbance_matrices is None else self.disturbance_matrices[1]

    @property
    def feedthrough(self) -> Array:
        """Whether each actuator (column) affects each output (row) directly, ignoring round-off entries."""
        return (self.remove_roundoff().D if self.D.any() else self.D) != 0

    def remove_roundoff(self, rate: float = np.inf) -> LinearModel:
        """Return the model without round-off entries, for a design whose bandwidth is at least `rate`."""
        A, B, C, D = remove_roundoff(self.A, self.B, self.C, self.D, self.dt, rate)
        return self if A is self.A else replace(self, A=A, B=B, C=C, D=D)

    def discretise_matrices(self, period: float, B: Array | None = None) -> tuple[Array, Array]:
        """Return zero-order-hold Phi and Gamma for the input matrix `B` (default: the plant's).

        The modes of the conserved quantities that `dependent_states` lists are moved from z = 1 to z = 0.
        """
        B = self.B if B is None else B
        if not self.dt:
            Phi, Gamma = discretise_zero_order_hold(DeltaSystem(self.A, B, self.C, 0.0), period)
        else:
            sample_count = 1 if self.has_unspecified_period else compute_period_ratio(period, self.dt)
            Phi, Gamma = (self.A, B) if sample_count == 1 else downsample_matrices(self.A, B, sample_count)
        if not self.dependent_states:
            return Phi, Gamma
        return self.level_set_projection @ Phi, self.level_set_projection @ Gamma

    @property
    def dependent_labels(self) -> list[str]:
        return [self.state_labels[index] for index in self.dependent_states]

    @cached_property
    def level_set_projection(self) -> Array:
        """The projection that sets the `dependent_states` so that the conserved quantities are zero."""
        return compute_level_set_projection(self.A, self.B, self.dt, self.dependent_states)

    def _downsample(self, sample_count: int, dt: float) -> Self:
        A, B = downsample_matrices(self.A, np.hstack([self.B, self.E]), sample_count)
        B, E = np.hsplit(copy_read_only(B), [self.B.shape[1]])
        return replace(
            self,
            A=copy_read_only(A),
            B=B,
            disturbance_matrices=self.disturbance_matrices and (E, self.F),
            dt=dt,
        )

    def to_ss(self) -> ct.StateSpace:
        """Return the state-space system from the actuators to the outputs."""
        return build_state_space(
            self.A,
            self.B,
            self.C,
            self.D,
            True if self.has_unspecified_period else self.dt,
            inputs=list(self.input_labels),
            outputs=list(self.output_labels),
            states=list(self.state_labels),
            name=self.name,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearModel(Model):
    """``x' = update(t, x, v)`` and ``y = output(t, x, v)`` in absolute terms, where v is all inputs."""

    update: Callable[[float, Array, Array], Array]
    output: Callable[[float, Array, Array], Array]
    actuators: list[int]  # The indices of the actuators in v.
    disturbance_indices: list[int]  # The indices in v to which a disturbance is added.
    operating_input: Array  # The value of v at the operating point.
    feedthrough: Array

    def assemble_inputs(self, u: Array, f: Array | None = None) -> Array:
        """Return v for the actuator values `u` and the disturbance `f`."""
        v = self.operating_input.copy()
        v[self.actuators] = u
        if f is not None:
            v[self.disturbance_indices] += f
        return v

    def _downsample(self, sample_count: int, dt: float) -> Self:
        return replace(self, update=RepeatedUpdate(self.update, sample_count, self.dt), dt=dt)


type AnyModel = LinearModel | NonlinearModel


def build_state_space(A: Array, B: Array, C: Array, D: Array, dt: float, **names: object) -> ct.StateSpace:
    """Return a StateSpace that copies the arrays and keeps every state, regardless of ct.config."""
    return ct.StateSpace(*map(np.array, (A, B, C, D)), dt, remove_useless_states=False, **names)
