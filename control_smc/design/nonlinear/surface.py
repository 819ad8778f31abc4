"""The surface of ``kind="nonlinear"``: a linear surface for the feedback-linearised plant."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...arguments import copy_read_only, parse_signal_values
from ...blas_threads import limit_blas_threads
from ...blocks.block import Baseline, LawBlock
from ...blocks.wiring import ControllerLike, connect_controller
from ...errors import DesignError
from ...formatting import format_roots, format_single_line
from ...law.constraint_options import ConstraintOptions, OutputLimits, Wrap
from ...law.limits import LimitsLike
from ...plant.description import Plant, get_linear_model
from ...plant.model import build_state_space
from ...plant.scaling.scaled_plant import ScaledPlant, scale_plant
from ...plant.traced import TracedPlant
from ...progress import show_progress
from ...type_aliases import Array
from ..sampling import round_period
from ..surface import SlidingSurface, unwrap_surface
from .request import NonlinearRequest
from .structure import InversionStructure, StructureOptions, find_structure
from .structure_selection import ChainLaw, select_inverting_law
from .validation import InversionOptions

# Bounds on the default period.
MIN_SAMPLES_PER_SETTLING_TIME = 50
MAX_GROWTH_PER_SAMPLE = 0.1


class NonlinearSurface(SlidingSurface):
    """The result of `output_sliding_surface` for ``kind="nonlinear"``.

    Its ``H``, ``poles`` and ``observer_poles`` are those of a linear surface for ``chains``.

    Attributes
    ----------
    relative_degree : tuple of int
        For each tracked output, the lowest derivative that depends on the inputs.
    zeros : complex ndarray
        The poles of the zero dynamics at the operating point.

    See Also
    --------
    output_sliding_surface, SlidingSurface
    """

    relative_degree: tuple[int, ...]
    request: NonlinearRequest
    structure_options: StructureOptions
    design_surface: Callable[[Plant], SlidingSurface]
    on_chains: SlidingSurface
    scaled: ScaledPlant  # The plant's linearisation at the operating point.
    _summary_lines: list[str]

    def __init__(
        self,
        request: NonlinearRequest,
        design_surface: Callable[[Plant], SlidingSurface],
        options: StructureOptions,
        structure: InversionStructure,
    ) -> None:
        form, plant, unit = structure.form, structure.model, request.description.timing.time_unit
        tracked = [request.outputs[index] for index in request.track]
        fast_labels = [request.description.source.state_labels[index] for index in options.fast_states]
        state_labels = [
            label + "'" * k
            for label, degree in zip(tracked, form.degrees, strict=True)
            for k in range(degree)
        ]
        lag_count = len(structure.chain_matrices[0]) - len(state_labels)
        chains = _build_state_space(
            *structure.chain_matrices,
            outputs=[state_labels[row] for row in structure.feedback_rows],
            states=state_labels + [f"lag[{k}]" for k in range(lag_count)],
            input_prefix="v",
        )
        on_chains = design_surface(Plant(chains, time_unit=unit))
        self._set_attributes(unwrap_surface(on_chains))

        degrees = ", ".join(f"{name}: {degree}" for name, degree in zip(tracked, form.degrees, strict=True))
        lines = [
            f"relative degree of {format_single_line(degrees)}",
            f"zero dynamics: {format_roots(structure.zeros)}",
        ]
        if fast_labels:
            lines.append(f"fast states that are not cancelled: {format_single_line(', '.join(fast_labels))}")
        if structure.retained_dynamics.any():
            lines.append("the stable poles of the operating point are not cancelled")
        if plant.full_order is not None:
            lines.append("the model's stiff contact forces are treated as disturbances")
        if form.is_redundant:
            lines.append(f"{len(plant.u)} inputs are allocated to {len(form.efforts)} virtual inputs")
        elif form.is_mixed:
            lines.append("the inputs are mixed into virtual inputs, some of which have a dynamic extension")
        elif extended := [request.inputs[j] for j in np.flatnonzero(~form.direct)]:
            lines.append(f"dynamic extension of {format_single_line(', '.join(extended))}")
        linear_system = _build_state_space(*plant.matrices, inputs=request.inputs, outputs=request.outputs)
        linearised = Plant(linear_system, operating_point=(plant.x0, plant.u0, plant.y0), time_unit=unit)
        vars(self).update(
            kind="nonlinear",
            track=request.track,
            zeros=copy_read_only(structure.zeros),
            relative_degree=form.degrees,
            request=request,
            structure_options=options,
            design_surface=design_surface,
            on_chains=on_chains,
            scaled=scale_plant(get_linear_model(linearised)),
            _summary_lines=lines,
        )

    @property
    def plant(self) -> ct.StateSpace:
        return self.scaled.plant.to_ss()

    @property
    def chains(self) -> ct.StateSpace:
        """The feedback-linearised plant. Its outputs are the tracked outputs, then measured derivatives."""
        return self.on_chains.plant

    @limit_blas_threads()
    @show_progress("designing the controller")
    def invert(
        self,
        controller: ControllerLike,
        *,
        limits: LimitsLike | None = None,
        rate_limit: ArrayLike | None = None,
        output_limits: OutputLimits | None = None,
        wrap: Wrap | None = None,
        reference_order: int = 0,
        estimate: Sequence[str] | None = None,
        check: bool = True,
        name: str | None = None,
    ) -> LawBlock:
        """Run another controller inside the same observer, governor and inversion, for a fair comparison.

        Parameters
        ----------
        controller : baseline or discrete LTI system
            Designed for `chains`, with the required ``dt`` and ``delay`` and without limits. Its
            measurements are the errors from the planned trajectory, and its reference is 0.
        limits, rate_limit, output_limits, wrap, reference_order, estimate, check, name
            As in `sliding_mode_controller`.

        See Also
        --------
        lqr_baseline, classical_baseline
        """
        wiring = connect_controller(get_linear_model(self.chains), controller)
        law = wiring.law
        if (
            law is None
            or wiring.reads_state
            or law.is_scheduled
            or wiring.actuator_indices != sorted(wiring.actuator_indices)
        ):
            raise DesignError(
                "controller must be a baseline or an LTI system that reads the outputs of surface.chains "
                "and drives its inputs in their order; for an LQ design, use kind='lqg' or 'lqg-dob'"
            )
        if law.is_limited or replace(law.constraint_options, reference_order=0) != ConstraintOptions():
            raise DesignError(
                "controller has limits, rate_limit, output_limits or wrap; pass those to invert instead"
            )
        options = InversionOptions(limits, rate_limit, output_limits, wrap, reference_order, estimate, check)
        candidate = ChainLaw(self.structure_options, law, wiring.measurement_indices)
        _, inverting_law = select_inverting_law(self.request, lambda model: [candidate], options)
        title = "baseline inside the inverse of a nonlinear model"
        return Baseline(
            inverting_law,
            self.request.outputs,
            self.request.inputs,
            name,
            self.scaled,
            title,
            self._summary_lines,
        )

    def select_default_period(self, chain_period: float) -> float:
        """Return `chain_period`, reduced to resolve the plant's unstable modes, which the chains omit."""
        growth_rate = max(np.linalg.eigvals(self.scaled.plant.A).real.max(), 1 / self.settling_time)
        return min(
            chain_period,
            round_period(
                min(self.settling_time / MIN_SAMPLES_PER_SETTLING_TIME, MAX_GROWTH_PER_SAMPLE / growth_rate)
            ),
        )

    def map_noise_level(self, noise_level: ArrayLike | None) -> ArrayLike | None:
        if noise_level is None:
            return None
        if self.chains.noutputs > len(self.track):
            raise DesignError(
                "noise_level cannot bound the noise of the output derivatives that this design feeds back, "
                "since it depends on the state; omit noise_level, and decrease predictor_bandwidth"
            )
        return parse_signal_values(noise_level, self.request.outputs, "noise_level")[list(self.track)]

    def __repr__(self) -> str:
        unit = self.request.description.timing.time_unit
        return "\n  ".join(
            [
                "nonlinear sliding surface: s acts on the errors of the tracked outputs and their "
                "derivatives",
                *self._summary_lines,
                f"sliding poles: {format_roots(self.poles)}",
                f"settles within the settling_time of {self.settling_time:g} {unit}, where the limits allow",
            ]
        )


def generate_surfaces(
    request: NonlinearRequest,
    design_surface: Callable[[Plant], SlidingSurface],
    model: TracedPlant,
    candidates: Iterable[StructureOptions],
) -> Iterator[NonlinearSurface | DesignError]:
    """Yield the surface of each distinct structure in `candidates`, or the reason for which it has none."""
    seen = set()
    for options in candidates:
        try:
            structure = find_structure(model, request.track, request.settling_time, options)
            distinct = options._replace(retains_dynamics=bool(structure.retained_dynamics.any()))
            if distinct not in seen:
                seen.add(distinct)
                yield NonlinearSurface(request, design_surface, distinct, structure)
        except DesignError as error:
            yield error


def design_nonlinear_surface(
    request: NonlinearRequest, design_surface: Callable[[Plant], SlidingSurface]
) -> NonlinearSurface:
    """Return the first candidate's surface. `sliding_mode_controller` selects among all, once dt is known."""
    model, errors = request.trace_model(), []
    for result in generate_surfaces(request, design_surface, model, request.list_structure_options(model)):
        if isinstance(result, NonlinearSurface):
            return result
        errors.append(result)
    raise errors[-1]  # This is the reason for the full-order model.


def _build_state_space(A: Array, B: Array, C: Array, **labels: object) -> ct.StateSpace:
    return build_state_space(A, B, C, np.zeros((len(C), B.shape[1])), 0, **labels)
