"""A reference governor for a regulator, whose setpoint is always the operating point.

The regulator is built as a model-following controller without integrators. Its tracked outputs are
coordinates of the plant's equilibria, and its reference model has the regulator's own state feedback. The
governor then returns the plant along equilibria that the limits allow. While no limit is active, model and
feedback have the same dynamics, so together they act as the plain regulator. Finally r is removed.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...plant.scaling.scaled_plant import ScaledPlant
from ...plant.tracking.internal_model import Tracking
from ...surface.reference_model import TrackedPlant
from ...type_aliases import Array
from ..assembly.assembly import LawComponents
from ..assembly.reference_model import build_model_with_gain
from ..law import Law
from ..loop import UNSTABLE_RADIUS, compute_spectral_radius

# An output is a coordinate of the equilibria if it varies by this much along a scaled unit equilibrium.
MIN_EQUILIBRIUM_GAIN = 1e-3


def with_regulator_model(parts: LawComponents, scaled: ScaledPlant, K: Array) -> LawComponents:
    """Add the reference model ``u = -K x``, for the scaled minimal state and the independent inputs.

    ``parts`` is returned unchanged if no output varies with the equilibrium, or ``K`` is not stabilising.
    """
    outputs = _select_equilibrium_outputs(scaled)
    plant = TrackedPlant(scaled, Tracking(outputs), scaled.units.scale_time(parts.dt))
    A, B, _, period = plant.system
    if not outputs or compute_spectral_radius(np.eye(len(A)) + period * (A - B @ K)) >= UNSTABLE_RADIUS:
        return parts
    return parts._replace(
        tracking=Tracking(outputs, frequencies=()),
        feedback=parts.feedback._replace(feedforward=np.zeros((len(parts.feedback.K), len(outputs)))),
        model=build_model_with_gain(scaled, plant, K, np.zeros(len(outputs)), parts.actuator.delay, 0),
    )


def _select_equilibrium_outputs(scaled: ScaledPlant) -> tuple[int, ...]:
    """Return the outputs that best identify an equilibrium, by QR factorisation with column pivoting."""
    A, B, C, _ = scaled.minimal
    dynamics = np.hstack([A, B @ scaled.directions])
    equilibria = linalg.svd(dynamics)[2][len(A) :].T
    steady_outputs = np.hstack([C, scaled.D @ scaled.directions]) @ equilibria
    R, pivots = linalg.qr(steady_outputs.T, mode="r", pivoting=True)
    rank = int((abs(R.diagonal()) > MIN_EQUILIBRIUM_GAIN).sum())
    return tuple(sorted(pivots[:rank].tolist()))


def remove_references(law: Law, regulator: Law) -> Law:
    """Return ``law`` with its references fixed at the operating point, and no longer among its inputs.

    ``regulator`` is the same feedback without a reference model; it is what linear analysis reads.
    """
    first, count, p = law.layout["r"].start, len(law.track), law.measurement_count
    law = law.without_signals(slice(first, first + count))
    # A regulator starts from the operating point's input, not from one that holds the first y.
    initial_stages = tuple(
        (stage, indices) for stage, indices in law.initialization.stages if indices != law.layout["command"]
    )
    return replace(
        law,
        initialization=law.initialization._replace(stages=initial_stages),
        origin=np.delete(law.origin, slice(p, p + count)),
        outputs={name: rows for name, rows in law.outputs.items() if name != "governed"},
        track=(),
        core=regulator.core or regulator,
    )
