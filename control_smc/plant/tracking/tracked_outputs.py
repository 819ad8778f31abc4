"""Validate the tracked outputs and the frequencies of the internal model."""

import numpy as np
from scipy import linalg

from ...arguments import parse_indices, parse_magnitudes
from ...errors import DesignError, warn
from ...formatting import format_count
from ..model import LinearModel
from ..scaling.scaled_plant import ScaledPlant
from ..validation.lti_conversion import check_size
from .internal_model import MAX_FREQUENCIES, Tracking


def make_reference_labels(reference_count: int) -> list[str]:
    return [f"r[{index}]" for index in range(reference_count)]


def validate_tracking(scaled: ScaledPlant, track: object, frequencies: object = None) -> Tracking:
    """Return the internal model, after checking that the inputs control the tracked outputs at each
    frequency.
    """
    labels, time_unit = scaled.plant.output_labels, scaled.plant.time_unit
    indices = parse_indices(labels, track, "track", "output")
    if not indices:
        if frequencies is not None:
            raise DesignError(
                "frequencies applies to tracked outputs, but track is empty; specify track=[...]"
            )
        _check_regulator(scaled.plant)
        return Tracking()
    frequency_values = parse_magnitudes(
        0 if frequencies is None else frequencies, f"frequencies (in rad/{time_unit})", allow_zero=True
    )
    if len(frequency_values) > MAX_FREQUENCIES:
        raise DesignError(
            f"frequencies has {len(frequency_values)} values; specify at most {MAX_FREQUENCIES}"
        )
    tracking = Tracking(indices, tuple(sorted(frequency_values.tolist())))
    tracking.check_period(scaled.plant.dt)
    if not tracking.is_integrator_only:
        check_size(tracking.state_count, "the model of these frequencies")
    input_count = scaled.directions.shape[1]
    if len(indices) > input_count:
        raise DesignError(
            f"track names {format_count(len(indices), 'output')}, but the plant has only "
            f"{format_count(input_count, 'independent input')}; track at most {input_count}"
        )
    if conflicts := set(make_reference_labels(len(indices))) & {*labels, *scaled.plant.input_labels}:
        raise DesignError(
            f"the label {min(conflicts)} is needed for a reference; rename that signal of the plant"
        )
    for frequency in sorted(set(tracking.frequencies)):
        if _has_zero(scaled, list(indices), scaled.units.scale_frequency(frequency)):
            cause = "the origin (z = 1 in discrete time), so their steady-state gain matrix is rank deficient"
            if frequency:
                cause = f"{frequency:g} rad/{time_unit}, so their frequency response is rank deficient there"
            raise DesignError(
                f"the outputs {[labels[index] for index in indices]} have a zero at {cause}; specify other "
                "or fewer outputs in track"
            )
    return tracking


def _check_regulator(plant: LinearModel) -> None:
    """Without tracked outputs every state must converge, which a conserved quantity does not.

    A nonlinear model may confine its state to one level set, as that of a unit quaternion does.
    """
    if not plant.dependent_states:
        return
    problem = f"no input changes a conserved quantity that involves the states {plant.dependent_labels}"
    suggestion = "specify the outputs that must converge with track=[...]"
    if not plant.is_linearised:
        raise DesignError(f"the plant is not stabilisable: {problem}; {suggestion}, or add an actuator")
    warn(
        f"in the linearisation, {problem}. The regulator leaves any initial error in it, unless the model's "
        f"state cannot have one, as with a unit quaternion; {suggestion}"
    )


def _has_zero(scaled: ScaledPlant, rows: list[int], frequency: float) -> bool:
    A, B, C, dt = scaled.minimal
    point = np.expm1(1j * frequency * dt) / dt if dt else 1j * frequency
    pencil = np.block([[A - point * np.eye(len(A)), B], [C[rows], scaled.D[rows]]])
    row_norms = np.maximum(linalg.norm(pencil, axis=1), 1e-3)
    return bool(linalg.svdvals(pencil / row_norms[:, None])[-1] <= 10 * scaled.tol)
