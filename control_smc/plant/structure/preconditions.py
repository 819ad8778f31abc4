"""Preconditions of output feedback: stabilisability, detectability and a nonzero transfer matrix."""

from typing import NamedTuple

from ...errors import DesignError
from ...formatting import format_count
from ..scaling.scaled_plant import ScaledPlant


class PreconditionCheck(NamedTuple):
    """The result of checking one precondition, with a suggested fix for when it fails."""

    name: str
    holds: bool
    finding: str
    remedy: str


def check_preconditions(scaled: ScaledPlant) -> list[PreconditionCheck]:
    """Check the preconditions that every output feedback design shares."""
    uncontrollable, unobservable = map(
        scaled.format_unstable_poles, (scaled.decomposition.uncontrollable, scaled.decomposition.unobservable)
    )
    is_connected = bool(scaled.decomposition.basis.size)
    conserved_note = ""
    if dependent_labels := scaled.plant.dependent_labels:
        conserved_note = f", except the conserved quantities that determine {dependent_labels}"
    return [
        PreconditionCheck(
            "stabilisable",
            not uncontrollable,
            f"the mode at {uncontrollable} is uncontrollable"
            if uncontrollable
            else "every unstable mode is controllable" + conserved_note,
            "add an actuator that controls this mode, or remove the mode from the model if it need not "
            "converge",
        ),
        PreconditionCheck(
            "detectable",
            not unobservable,
            f"the mode at {unobservable} is unobservable"
            if unobservable
            else "every unstable mode is observable",
            "add a sensor that observes this mode, or remove the mode from the model if it need not converge",
        ),
        PreconditionCheck(
            "connected",
            is_connected,
            f"{format_count(len(scaled.decomposition.hidden), 'hidden mode')}"
            if is_connected
            else "no input affects any output",
            "check B and C",
        ),
    ]


def require_stabilisable(scaled: ScaledPlant, from_outputs: bool = True) -> None:
    """Raise `DesignError` if a precondition fails. State feedback only needs stabilisability."""
    for name, holds, finding, suggestion in check_preconditions(scaled):
        if not holds and (from_outputs or name == "stabilisable"):
            raise DesignError(f"the plant is not {name}: {finding}; {suggestion}")
