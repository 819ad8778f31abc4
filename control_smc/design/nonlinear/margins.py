"""The disk margin of a nonlinear design's whole loop, at the operating point."""

import numpy as np
from scipy import linalg

from ...law.inversion.model import InversionDesign, discretise_linearisation
from ...law.law import Law
from ...law.loop import SampledPlant, close_loop
from ...numerics.balance import balance_matrix
from ...numerics.frequency import FrequencySweep, compute_disk_margin_lower_bound

# A slower mode is neutral, like a vehicle's position or a quaternion's norm. The unit is 1 / settling time.
NEUTRAL_RATE = 1e-2


@np.errstate(all="ignore")
def compute_loop_margin(design: InversionDesign, linearised_law: Law) -> float:
    """Return a close lower bound of the disk margin at the plant's inputs, or 0 if the loop is unstable."""
    C, m = design.model.matrices[2], len(design.model.u)
    Phi, Gamma = discretise_linearisation(design.model, design.dt)
    plant = SampledPlant(Phi, Gamma, C, np.zeros((len(C), m)))
    loop = close_loop(plant, linearised_law, "input")
    A, B, C, D = loop.to_state_space(loop.u, linearised_law.regions[0])
    if not np.isfinite(A).all():
        return 0.0
    # The feedback neither moves nor depends on a neutral mode, so it is split off by a Sylvester equation.
    A, scale = balance_matrix(A)
    tolerance = NEUTRAL_RATE * design.dt / design.settling_time
    T, Z, count = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real - 1, imaginary) > tolerance)
    coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    B = np.hstack([np.eye(count), coupling]) @ Z.T @ (B / scale[:, None])
    sweep = FrequencySweep(T[:count, :count], B, C * scale @ Z[:, :count], D, np.linalg.eigvals(plant.Phi))
    return compute_disk_margin_lower_bound(sweep, m) if abs(sweep.poles).max() < 1 else 0.0
