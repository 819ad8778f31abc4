"""The poles, stability margins and gains of a time-invariant sampled loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import control as ct
import numpy as np

from ..arguments import copy_read_only
from ..blocks.block import REGION_DESCRIPTIONS
from ..blocks.wiring import Wiring
from ..errors import DesignError
from ..formatting import format_count
from ..law.element import Region
from ..law.law import Law
from ..law.loop import UNSTABLE_RADIUS, ClosedLoop, PortGains, close_loop
from ..numerics.frequency import FrequencySweep, compute_delay_margin, compute_disk_margin
from ..numerics.matrix_equations import compute_rms_gain
from ..plant.model import LinearModel
from ..plant.uncertainty.instances import format_parameter_values
from ..plotting.summaries import plot_gains
from ..type_aliases import Array
from .boundary_layer import compute_layer_bound
from .neutral_modes import deflate_neutral_modes

MARGINS = ("disk_margin", "delay_margin")
GAINS = ("noise_gain", "peak_noise_gain", "disturbance_gain")


@dataclass(frozen=True, eq=False, repr=False)
class LoopAnalysis:
    """The result of `analyze`, for the loop without limits. If it is unstable, margins are 0 and gains
    infinite.

    For an `UncertainPlant` each metric is the worst that a search found, so the metrics may belong to
    different plant instances. With missing measurements the margins are lower bounds, and a peak gain is the
    largest ratio of RMS values.

    Attributes
    ----------
    stable : bool
    poles : complex ndarray
        Of the sampled loop, in z, slowest first. With dropouts, the Floquet multipliers per sample.
    disk_margin : float
        Balanced, for simultaneous and independent changes at all plant inputs.
    gain_margin, phase_margin : float
        What that disk guarantees: a gain factor up or down, and degrees either way.
    delay_margin : float
        The additional delay, common to all inputs, taken as a pure phase lag.
    noise_gain : float
        RMS of the norm of u under white noise of unit variance on each output.
    peak_noise_gain, disturbance_gain : float
        The peaks over frequency from noise to u, and from a held disturbance to y. That disturbance is the
        plant's other inputs if it has any, and otherwise a matched one. Any ``feedforward`` acts on it.
    region : {"near", "far"} or None
        For a nonlinear law, the one linear form that every metric describes.
    layer_bound : float or None
        The largest settled ``|s|`` at the samples, given ``disturbance_rate``.
    worst : dict or None
        The parameter values of the most unstable plant instance, or else of the one with the smallest
        disk margin. None for a single plant.

    See Also
    --------
    analyze
    """

    stable: bool
    poles: Array
    dt: float
    disk_margin: float = 0.0
    delay_margin: float = 0.0
    noise_gain: float = np.inf
    peak_noise_gain: float = np.inf
    disturbance_gain: float = np.inf
    layer_bound: float | None = None
    region: Region | None = None
    worst: dict[str, float] | None = None
    # The rows of `_gains` are the frequency, S, T, the noise gain and the disturbance gain. `_gain_envelope`
    # holds the minimum and maximum of the last four over the plant instances.
    _gains: Array = field(default_factory=lambda: np.zeros((5, 0)))
    _gain_envelope: Array | None = None
    _time_unit: str = "s"
    # This describes the worst plant instance of each metric.
    _worst_instances: Mapping[str, str] = field(default_factory=dict)
    _search_description: str = ""
    _neutral_mode_count: int = 0
    _dropout_period: int = 0  # It is 0 if no measurement is missing.

    @property
    def gain_margin(self) -> float:
        return (2 + self.disk_margin) / (2 - self.disk_margin) if self.disk_margin < 2 else np.inf

    @property
    def phase_margin(self) -> float:
        return float(np.degrees(2 * np.arctan(self.disk_margin / 2)))

    def __repr__(self) -> str:
        lines = self._format_stable_lines() if self.stable else self._format_unstable_lines()
        if self._dropout_period:
            qualifier = "; the margins are lower bounds" if self.stable else ""
            lines.append(f"the dropout pattern repeats every {self._dropout_period} samples{qualifier}")
        if self.worst is not None:
            if not self._worst_instances:
                lines.append(f"worst instance    {format_parameter_values(self.worst)}")
            lines.append(f"these are the worst metrics of {self._search_description}")
        if self.region is not None:
            lines[0] = (
                f"NONLINEAR LAW: this covers only the loop {REGION_DESCRIPTIONS[self.region]}\n{lines[0]}"
            )
        return "\n  ".join(lines)

    def _describe_instance(self, metric: str) -> str:
        return f" for {self._worst_instances[metric]}" if self._worst_instances else ""

    def _format_unstable_lines(self) -> list[str]:
        radius = abs(self.poles[0])
        radius_text = f"1 + {radius - 1:.2g}" if 1e-13 < radius - 1 < 1e-5 else f"{radius:.6g}"
        return [
            (
                f"UNSTABLE loop at dt = {self.dt:g}: spectral radius "
                f"{radius_text}{self._describe_instance('poles')}, so it has no margins"
            )
        ]

    def _format_stable_lines(self) -> list[str]:
        unit, describe_instance = self._time_unit, self._describe_instance
        rate = -np.log(max(abs(self.poles[0]), 1e-16)) / self.dt
        decibels = 20 * np.log10(self.gain_margin)
        disk = f"{self.disk_margin:.3g} ({decibels:.1f} dB, {self.phase_margin:.0f} deg)"
        delay = f"{self.delay_margin:.3g} {unit} ({self.delay_margin / self.dt:.2f} samples)"
        instances_differ = describe_instance("noise_gain") != describe_instance("peak_noise_gain")
        rms = f"{self.noise_gain:.3g} RMS{describe_instance('noise_gain') if instances_differ else ''}"
        lines = [
            f"stable loop at dt = {self.dt:g}: the slowest mode decays at {rate:.3g}/{unit}"
            f"{describe_instance('poles')}",
            f"disk margin       {disk}{describe_instance('disk_margin')}",
            f"delay margin      {delay}{describe_instance('delay_margin')}",
            f"noise to u        {rms}, {self.peak_noise_gain:.3g} peak{describe_instance('peak_noise_gain')}",
            f"disturbance to y  {self.disturbance_gain:.3g} peak{describe_instance('disturbance_gain')}",
        ]
        if self._neutral_mode_count:
            modes = format_count(self._neutral_mode_count, "untracked mode")
            lines.append(f"not included      {modes} at z = 1, which a disturbance can make drift")
        if self.layer_bound is not None:
            lines.append(
                f"layer of s        at most {self.layer_bound:.3g}{describe_instance('layer_bound')}"
            )
        return lines

    def plot(self, *, title: str = "Sensitivities of the sampled loop") -> ct.ControlPlot:
        """Plot the largest singular values of S and T at the input, and of the noise and disturbance gains.

        For an `UncertainPlant` the lines are the worst instance's, within the envelope of all evaluated.
        """
        if not self.stable:
            raise DesignError("an unstable loop has no frequency response to plot; stabilise it first")
        if self._dropout_period:
            raise DesignError("a loop with missing measurements has no frequency response to plot; omit lost")
        gains = self._gains[1:, None]
        if self._gain_envelope is not None:
            gains = np.concatenate([gains, self._gain_envelope], axis=1)
        S, T, noise, disturbance = gains
        panels = {
            "gain at the plant input": {"sensitivity S": S, "complementary T": T},
            "gain (plant's units)": {"noise to u": noise, "disturbance to y": disturbance},
        }
        return plot_gains(self._gains[0], panels, title, self._time_unit)


def build_analysis_loop(plant: LinearModel, wiring: Wiring, law: Law) -> ClosedLoop:
    """Close the loop with the ports "input", "noise" and "disturbance"; feedforward reads the last."""
    feedforward_matrix = np.zeros((law.reference_count, plant.disturbance_count))
    for row, index in enumerate(
        wiring.feedforward_indices, law.reference_count - len(wiring.feedforward_indices)
    ):
        if index is not None:
            feedforward_matrix[row, index] = 1
    disturbance = PortGains(
        plant.discretise_matrices(law.dt, plant.E)[1],
        wiring.select_measurements(plant.F, 0 * plant.E),
        feedforward_matrix,
    )
    with np.errstate(all="ignore"):
        return close_loop(wiring.sample_plant(plant), law, "input", "noise", disturbance=disturbance)


def build_response_rows(plant: LinearModel, wiring: Wiring, loop: ClosedLoop) -> Array:
    """Return the rows that compute u and then all plant outputs, whether or not the law reads them."""
    y = (
        plant.C @ np.eye(loop.plant_state_count, loop.u.shape[1])
        + plant.D[:, wiring.actuator_indices] @ loop.u
    )
    y[:, -plant.disturbance_count :] += plant.F
    return np.vstack([loop.u, y])


@np.errstate(all="ignore")
def compute_sorted_poles(loop: ClosedLoop, region: Region) -> Array:
    """Return the poles of `loop` in `region`, by decreasing magnitude."""
    A = loop.compute_state_matrix(region)
    poles = np.linalg.eigvals(A).astype(complex) if np.isfinite(A).all() else np.array([np.inf + 0j])
    return copy_read_only(poles[np.argsort(-abs(poles))])


def analyze_linear_loop(
    plant: LinearModel,
    wiring: Wiring,
    law: Law,
    region: Region,
    rates: Array | None = None,
    *,
    allows_neutral_modes: bool = False,
) -> LoopAnalysis:
    """Return the margins and gains of `law` on `plant`, and the layer bound if `rates` bounds ``|df/dt|``."""
    loop, neutral_count = build_analysis_loop(plant, wiring, law), 0
    if allows_neutral_modes:
        loop, neutral_count = deflate_neutral_modes(loop, region)
    poles = compute_sorted_poles(loop, region)
    m = law.input_count
    reported_region = None if law.is_linear else region
    if abs(poles[0]) >= UNSTABLE_RADIUS:
        return LoopAnalysis(
            False, poles, law.dt, layer_bound=None if rates is None else np.inf, region=reported_region
        )

    A, B, C, D = loop.to_state_space(build_response_rows(plant, wiring, loop), region)
    noise_port = loop.ports["noise"]
    disturbance_port = loop.ports["disturbance"]
    # Noise is added to the outputs, which a state-feedback controller does not read.
    if wiring.reads_state:
        B[:, noise_port] = 0
        D[:, noise_port] = 0
    sweep = FrequencySweep(A, B, C, D, np.linalg.eigvals(plant.discretise_matrices(law.dt)[0]))
    values = sweep.values
    responses = (
        values[:, :m, :m] + np.eye(m),
        values[:, :m, :m],
        values[:, :m, noise_port],
        values[:, m:, disturbance_port],
    )
    layer = None
    if rates is not None and law.sliding is not None:
        rows, direct = loop.linearize(loop.convert_law_rows(law.sliding))
        layer = compute_layer_bound(
            plant, law.dt, A, B[:, disturbance_port], rows, direct[:, disturbance_port], rates
        )
    return LoopAnalysis(
        stable=True,
        poles=poles,
        dt=law.dt,
        disk_margin=compute_disk_margin(sweep, m),
        delay_margin=compute_delay_margin(sweep, m) * law.dt,
        noise_gain=compute_rms_gain(A, B[:, noise_port], C[:m], D[:m, noise_port]),
        peak_noise_gain=sweep.find_peak_gain(slice(m), noise_port),
        disturbance_gain=sweep.find_peak_gain(slice(m, None), disturbance_port),
        layer_bound=layer,
        region=reported_region,
        _time_unit=plant.time_unit,
        _neutral_mode_count=neutral_count,
        _gains=np.array(
            [sweep.angles / law.dt, *(np.linalg.norm(response, 2, axis=(1, 2)) for response in responses)]
        ),
    )
