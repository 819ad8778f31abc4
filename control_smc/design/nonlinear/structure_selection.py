"""Select a nonlinear design's structure, and its estimated parameters, by disk margin and verification."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import DesignError
from ...law.inversion.assembly import build_lineariser
from ...law.inversion.law import InvertingLaw
from ...law.inversion.linearisation import Lineariser
from ...law.inversion.model import InversionDesign
from ...law.law import Law
from ...plant.traced import TracedPlant
from ..findings import DIVERGED
from ..thresholds import DEFAULT_DISK_MARGIN, MARGIN_IMPROVEMENT_FACTOR, MIN_DISK_MARGIN
from .margins import compute_loop_margin
from .reporting import report_margin, report_verification
from .request import MAX_ESTIMATED_COUNT, NonlinearRequest
from .structure import StructureOptions, find_structure
from .validation import InversionOptions, build_design, parse_input_bounds
from .verification import Verification, verify_design


class Severity(NamedTuple):
    """The worst ratios of a metric to its limit, by decreasing priority. A ratio of 1 is a pass."""

    nominal_divergence: float = 1.0
    declared: float = 1.0  # On the plants that the user declared, and of the minimum disk margin.
    undeclared: float = 1.0  # With the default gain errors, and of the default disk margin.

    def is_better_than(self, other: Severity) -> bool:
        """Return whether the first clear difference favours this severity."""
        for own, others in zip(self, other, strict=True):
            low, high = sorted([own, others])
            if low == 1 < high or MARGIN_IMPROVEMENT_FACTOR * low < high:
                return own < others
        return False


class ChainLaw(NamedTuple):
    """A linear law for the chains of one structure."""

    structure_options: StructureOptions
    law: Law
    measurement_indices: Sequence[int]  # The chains' outputs that `law` reads, in its order.


@dataclass(frozen=True, eq=False)
class InversionCandidate:
    """One chain law inside the inverse of `model`. Its properties are computed when they are first needed."""

    request: NonlinearRequest
    model: TracedPlant
    chain_law: ChainLaw
    options: InversionOptions

    @cached_property
    def design(self) -> InversionDesign:
        request, (structure_options, law, indices) = self.request, self.chain_law
        lower, upper, _ = parse_input_bounds(request, self.model, self.options)
        structure = find_structure(
            self.model, request.track, request.settling_time, structure_options, upper - lower
        )
        structure = structure._replace(feedback_rows=tuple(structure.feedback_rows[i] for i in indices))
        return build_design(request, structure, law, self.options)

    @cached_property
    def lineariser(self) -> Lineariser:
        return build_lineariser(self.design, self.chain_law.law)

    @cached_property
    def margin(self) -> float:
        law = self.lineariser.linearise_at(self.model.y0, self.model.u0, {})
        return compute_loop_margin(self.design, law)

    @cached_property
    def verification(self) -> Verification:
        return verify_design(self.request, self.design, self.chain_law.law, self.lineariser)

    @property
    def margin_severity(self) -> Severity:
        """The severity if the simulations find nothing."""
        if not self.margin:
            return Severity(np.inf, np.inf, np.inf)
        return Severity(
            1.0, max(MIN_DISK_MARGIN / self.margin, 1.0), max(DEFAULT_DISK_MARGIN / self.margin, 1.0)
        )

    @property
    def severity(self) -> Severity:
        ratios = list(self.margin_severity)
        if not self.margin:
            return Severity(*ratios)
        for case, result in zip(self.verification.cases, self.verification.results, strict=True):
            for finding in result.findings:
                index = (
                    0 if finding.is_nominal and finding.severity == DIVERGED else 1 if case.is_declared else 2
                )
                ratios[index] = max(ratios[index], finding.severity)
        return Severity(*ratios)


def select_inverting_law(
    request: NonlinearRequest,
    generate_chain_laws: Callable[[TracedPlant], Iterable[ChainLaw]],
    options: InversionOptions,
) -> tuple[ChainLaw, InvertingLaw]:
    """Return the first candidate that has the default margin and passes verification, or else the best.

    The simulations cost far more than the margin, so candidates without that margin are simulated last.
    """
    model = request.trace_model(request.validate_estimate(options.estimate))
    best, fragile = None, []
    for chain_law in generate_chain_laws(model):
        candidate = InversionCandidate(request, model if best is None else best.model, chain_law, options)
        if candidate.margin_severity != Severity():
            fragile.append(candidate)
            continue
        best = _select_better(best, _estimate_if_needed(candidate))
        if best.severity == Severity():
            break
    for candidate in sorted(fragile, key=lambda candidate: candidate.margin_severity):
        if best is None or candidate.margin_severity.is_better_than(best.severity):
            best = _select_better(best, _estimate_if_needed(candidate))
    assert best is not None
    report_margin(best.design, best.margin, options.check)
    lines = report_verification(request, best.design, best.verification, options)
    report = (f"disk margin {best.margin:.2f} at the operating point", *lines)
    return best.chain_law, replace(best.verification.law, report=report)


def _select_better(best: InversionCandidate | None, candidate: InversionCandidate) -> InversionCandidate:
    return candidate if best is None or candidate.severity.is_better_than(best.severity) else best


def _estimate_if_needed(candidate: InversionCandidate) -> InversionCandidate:
    """Estimate the declared parameters if the design fails on their ranges and `estimate` is unspecified."""
    request = candidate.request
    if candidate.options.estimate is not None or candidate.model.estimated or not candidate.margin:
        return candidate
    if not candidate.verification.fails_on_declared_range:
        return candidate
    names = []
    for name in request.declared_parameters:
        with suppress(
            DesignError
        ):  # A parameter that the model does not read from params cannot be estimated.
            request.trace_model((name,))
            names.append(name)
    if not names:
        return candidate
    return _select_better(
        candidate, replace(candidate, model=request.trace_model(tuple(names[:MAX_ESTIMATED_COUNT])))
    )
