"""`check_plant`: report which design preconditions a plant meets."""

from dataclasses import dataclass

from ..arguments import copy_read_only
from ..formatting import format_count, format_roots
from ..plant.description import System, get_linear_model
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.structure.preconditions import PreconditionCheck, check_preconditions
from ..plant.structure.zeros import compute_scaled_zeros
from ..progress import show_progress
from ..surface.canonical_form import compute_canonical_form, compute_markov_rank
from ..type_aliases import Array


@dataclass(frozen=True, eq=False, repr=False)
class PlantReport:
    """What `check_plant` found. Print it.

    Attributes
    ----------
    checks : tuple of (name, holds, finding, remedy)
    kinds : tuple of str
        The kinds of surface that the plant admits. A static one may still not be found. For a
        ``settling_time``, fixed-ratio allocation of redundant actuators may admit the other kinds too.
    zeros : complex ndarray
    movable : int
        How many values ``poles`` takes for the first of those kinds, without tracking.

    See Also
    --------
    check_plant
    """

    checks: tuple[PreconditionCheck, ...]
    kinds: tuple[str, ...]
    zeros: Array
    movable: int

    @property
    def ok(self) -> bool:
        """Whether the plant meets all of the paper's preconditions."""
        return all(check.holds for check in self.checks)

    def __repr__(self) -> str:
        lines = []
        for name, holds, finding, suggestion in self.checks:
            lines.append(f"{'holds' if holds else 'FAILS'}  {name}: {finding}")
            if not holds:
                lines.append(f"       -> {suggestion}")
        summary = (
            f"{', '.join(self.kinds)}; {format_count(self.movable, 'movable pole')}" if self.kinds else "none"
        )
        return "\n".join([*lines, f"Surfaces open to this plant: {summary}"])


@show_progress("checking the plant")
def check_plant(sys: System, tol: float | None = None) -> PlantReport:
    """Report each precondition of the design: whether it holds, and what to do if not.

    Parameters
    ----------
    sys : Plant or system
    tol : float, optional
        As in `invariant_zeros`.

    Returns
    -------
    PlantReport

    See Also
    --------
    invariant_zeros, output_sliding_surface

    Examples
    --------
    >>> import control_smc as smc
    >>> report = smc.check_plant(smc.examples.aircraft())
    >>> report.ok, report.movable
    (True, 1)
    """
    scaled = scale_plant(get_linear_model(sys), tol)
    system, is_strictly_proper = scaled.independent, not scaled.plant.D.any()
    (actuator_count, input_count), output_count = scaled.directions.shape, len(system.C)
    checks = [
        PreconditionCheck(
            "no feedthrough",
            is_strictly_proper,
            "D is zero" if is_strictly_proper else "D is not zero",
            "omit the outputs with feedthrough, or use the observer surface with a delay of one sample",
        )
    ]
    checks += check_preconditions(scaled)
    is_feasible = all(check.holds for check in checks[1:])

    zeros, rank = compute_scaled_zeros(scaled)[0], compute_markov_rank(system, scaled.tol)
    motion = compute_canonical_form(system, scaled.tol) if 0 < input_count == rank else None
    unstable = scaled.format_unstable_poles(zeros) or (
        scaled.format_unstable_poles(motion.fixed_poles) if motion and is_feasible else ""
    )
    alternative = "or use the observer surface, whose guarantees are weaker"
    redundant = f" ({actuator_count - input_count} more redundant)" if actuator_count > input_count else ""
    checks += [
        PreconditionCheck(
            "enough outputs",
            output_count >= input_count,
            f"{format_count(output_count, 'output')} for {format_count(input_count, 'input')}{redundant}",
            f"add sensors, drop inputs, {alternative}",
        ),
        PreconditionCheck(
            "relative degree one",
            rank == input_count,
            f"CB has rank {rank} of {input_count}",
            f"measure a rate that each input drives directly, {alternative}",
        ),
        PreconditionCheck(
            "stable invariant zeros",
            not unstable,
            f"unstable at {unstable}" if unstable else format_roots(scaled.units.unscale_poles(zeros)),
            f"add or move a sensor, {alternative}",
        ),
    ]
    kinds: tuple[str, ...] = ("observer",) if is_feasible else ()
    movable_count = scaled.decomposition.basis.shape[1] - input_count
    if is_feasible and is_strictly_proper and motion and not unstable:
        kinds, movable_count = ("static", "compensator", "observer"), motion.basis.shape[1]
    return PlantReport(tuple(checks), kinds, copy_read_only(scaled.units.unscale_poles(zeros)), movable_count)
