"""The closed loop of a law and a sampled plant, shared by stability checks, margins and the simulator.

::

    x+ = Phi x + Gamma (u + input)
    y  = C x + D (u + input)
    u  = law(y + noise, r)

``close_loop(plant, law, "input", "noise")`` creates exactly those input ports, in that order. Any other
signal, such as a plant's disturbance input, becomes a port through a `PortGains` keyword argument.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.discretization import discretise_zero_order_hold
from ..plant.scaling.scaled_plant import ScaledPlant
from ..type_aliases import Array
from .element import Region
from .law import Law
from .recursion import Recursion

UNSTABLE_RADIUS = 1 - 1e-13  # A loop with at least this spectral radius is classified as unstable.
GROWTH_TOLERANCE = 1e-6  # Round-off can move an integrator's pole this far outside the unit circle.

type Port = Literal["r", "input", "noise"]


class SampledPlant(NamedTuple):
    """The plant ``x+ = Phi x + Gamma u`` with the measurement ``y = C x + D u``."""

    Phi: Array
    Gamma: Array
    C: Array
    D: Array

    def with_input_gain(self, gain: Array | float) -> SampledPlant:
        """Return the plant with its inputs multiplied by `gain`, a scalar or one value per input."""
        return self._replace(Gamma=self.Gamma * gain, D=self.D * gain)


class PortGains(NamedTuple):
    """The gains from an input port to x+, to the measurements and to r. At least one must be set."""

    to_state: Array | None = None
    to_y: Array | None = None
    to_r: Array | None = None

    @property
    def size(self) -> int:
        return next(gain for gain in self if gain is not None).shape[1]


@dataclass(frozen=True, eq=False)
class ClosedLoop(Recursion):
    """The recursion of ``z = [x; w; queue]``. Each of its signals is a block of rows on ``[z; v; d]``."""

    ports: Mapping[str, slice]  # The slice of each port in d.
    e: Array  # The law's input [y; r], including the noise.
    y: Array  # The noise-free measurement.
    u: Array  # The law's output, before the "input" port is added.
    plant_state_count: int  # The number of plant states.

    def convert_law_rows(self, rows: Array) -> Array:
        """Convert `rows` on the law's signals, such as s, to rows on the loop's signals."""
        return _connect_rows(
            rows, self.e, self.plant_state_count, self.stage_slices[-1].stop - self.plant_state_count
        )

    def to_state_space(self, rows: Array, region: Region = "near") -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of the loop linearised in `region`, from all ports to the signal `rows`."""
        order = len(self.transition)
        on_state, on_ports = self.linearize(np.vstack([self.transition, rows]), region)
        return on_state[:order], on_ports[:order], on_state[order:], on_ports[order:]


def _connect_rows(rows: Array, e: Array, state_count: int, internal_size: int) -> Array:
    connected = rows[:, internal_size : internal_size + len(e)] @ e
    connected[:, state_count : state_count + internal_size] += rows[:, :internal_size]
    return connected


def _get_port_gains(port: Port, plant: SampledPlant, law: Law) -> PortGains:
    if port == "r":
        return PortGains(to_r=np.eye(law.reference_count))
    if port == "input":
        return PortGains(plant.Gamma, plant.D)
    return PortGains(to_y=np.eye(law.measurement_count))


def close_loop(plant: SampledPlant, law: Law, *ports: Port, **extra_ports: PortGains) -> ClosedLoop:
    """Return the closed loop whose input d stacks `ports` and then `extra_ports`."""
    port_gains = {str(port): _get_port_gains(port, plant, law) for port in ports} | extra_ports
    n, p, internal_size = len(plant.Phi), law.measurement_count, law.external_slice.start
    width = n + internal_size + sum(gains.size for gains in port_gains.values())

    u = np.eye(law.input_count, width, k=n + law.applied_slice.start)
    next_x = plant.Gamma @ u
    next_x[:, :n] = plant.Phi
    e = np.zeros((p + law.reference_count, width))
    e[:p] = plant.D @ u
    e[:p, :n] = plant.C

    port_slices, offset = {}, 0
    for name, gains in port_gains.items():
        port_slices[name] = slice(offset, offset + gains.size)
        offset += gains.size
        for signal, gain in zip((next_x, e[:p], e[p:]), gains, strict=True):
            if gain is not None:
                signal[:, n + internal_size :][:, port_slices[name]] = gain
    y = e[:p].copy()
    if "noise" in port_slices:
        y[:, n + internal_size :][:, port_slices["noise"]] = 0

    return ClosedLoop(
        transition=np.vstack([next_x, _connect_rows(law.to_recursion().transition, e, n, internal_size)]),
        stages=tuple(stage.with_rows(_connect_rows(stage.rows, e, n, internal_size)) for stage in law.stages),
        ports=port_slices,
        e=e,
        y=y,
        u=u,
        plant_state_count=n,
    )


def compute_spectral_radius(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def discretize_plant(scaled: ScaledPlant, dt: float, reads_state: bool = False) -> SampledPlant:
    """Return the sampled design model, with scaled states and the user's input and output units."""
    units = scaled.units
    Phi, Gamma = discretise_zero_order_hold(scaled.system, units.scale_time(dt))
    if reads_state:
        return SampledPlant(
            Phi, units.unscale_input_columns(Gamma), np.diag(units.states), np.zeros(Gamma.shape)
        )
    return SampledPlant(
        Phi, units.unscale_input_columns(Gamma), units.unscale_output_rows(scaled.system.C), scaled.plant.D
    )


def has_growing_mode(Phi: Array) -> bool:
    """Return whether `Phi` has an exponentially growing mode. Integrators do not count."""
    return compute_spectral_radius(Phi) > 1 + GROWTH_TOLERANCE
