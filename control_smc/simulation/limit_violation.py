"""The violation of a controller's ``output_limits`` in a simulation."""

from ..blocks.wiring import Wiring
from ..law.limit_violation import LimitViolation, compute_limit_violation
from .simulation_record import SimulationTrace


def measure_limit_violation(trace: SimulationTrace, wiring: Wiring) -> LimitViolation | None:
    """Return the largest violation of any output limit, or None if the controller has no ``output_limits``.

    The result's output index refers to the plant's outputs, not to the controller's measurements.
    """
    law = wiring.law
    if law is None or not law.constraint_options.output_limits:
        return None
    violation = compute_limit_violation(trace.y[wiring.measurement_indices], law)
    return violation._replace(output_index=wiring.measurement_indices[violation.output_index])
