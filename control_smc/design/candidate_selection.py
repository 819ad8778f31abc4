"""The selection loop that every search among candidate designs uses."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..surface.request import InfeasibleError
from .assessment import Assessment
from .thresholds import MARGIN_IMPROVEMENT_FACTOR


class CandidateTrial[T](NamedTuple):
    """A candidate with its design, or with the error that rejected it."""

    candidate: T
    design: Assessment | None
    error: InfeasibleError | None


class Selection[T](NamedTuple):
    """The selected design, if any, and every trial. An unselected trial without an error had less margin."""

    best: Assessment | None
    trials: list[CandidateTrial[T]]


def select_candidate[T](
    candidates: Iterable[T],
    evaluate: Callable[[T], Assessment],
    is_sufficient: Callable[[Assessment], bool] = lambda design: True,
    improvement_factor: float = MARGIN_IMPROVEMENT_FACTOR,
) -> Selection[T]:
    """Evaluate ``candidates`` in order until the best design satisfies ``is_sufficient``.

    A later design replaces the best only if its disk margin is larger by ``improvement_factor``. ``evaluate``
    raises InfeasibleError for a candidate that has no design or violates a requirement.
    """
    best, trials = None, []
    for candidate in candidates:
        try:
            design = evaluate(candidate)
        except InfeasibleError as error:
            trials.append(CandidateTrial(candidate, None, error))
            continue
        trials.append(CandidateTrial(candidate, design, None))
        if best is None or design.margin > improvement_factor * best.margin:
            best = design
            if is_sufficient(best):
                break
    return Selection(best, trials)
