"""Select the normal form by which a plant is inverted, or raise an error if it has none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...errors import DesignError
from ...formatting import format_roots
from ...law.inversion.normal_form import (
    SINGULAR_MESSAGE,
    InputAllocation,
    NormalForm,
    compute_normal_form,
    compute_scaled_rank,
)
from ...law.inversion.residualisation import residualise_states
from ...law.inversion.sensors import SensorChains, find_sensor_chains
from ...numerics.balance import equilibrate_matrix
from ...plant.traced import LINEAR_DESIGN_SUGGESTION, TracedPlant
from ...tracing.differentiation import find_dependencies
from ...tracing.graph import make_vector
from ...type_aliases import Array
from .design_model import build_design_model, compute_retained_dynamics, linearise_actuators

# Magnitudes of zeros are in units of 1 / settling time.
FAST_ZERO_THRESHOLD = 100  # The inversion neglects faster zeros.
NEUTRAL_ZERO_THRESHOLD = 1e-3  # Slower zeros belong to states with no unique equilibrium, such as a heading.
INFINITE_ZERO_THRESHOLD = 1e9
ROUNDOFF_TOLERANCE = 1e-8
FULL_FEEDBACK_DEGREE = 4  # From this relative degree on, the linear law reads every row of a chain.


class StructureOptions(NamedTuple):
    """The choices that distinguish the candidate structures of one request."""

    fast_states: tuple[int, ...]  # The states that are residualised for inversion.
    retains_dynamics: bool  # If True, the inverse leaves the stable poles of the operating point.
    models_actuators: bool  # If True, the linear law's plant includes the fast states.
    reads_all_rows: bool = False  # If True, the linear law reads every row from the nonlinear observer.


class InversionStructure(NamedTuple):
    model: TracedPlant
    form: NormalForm
    sensors: SensorChains
    feedback_rows: tuple[int, ...]  # The indices in ``form.rows`` that the linear law reads, outputs first.
    zeros: Array
    retained_dynamics: Array
    lead_time: float
    chain_matrices: tuple[Array, Array, Array]  # A, B and C of the linear law's plant.


def find_structure(
    model: TracedPlant,
    track: Sequence[int],
    settling_time: float,
    options: StructureOptions,
    input_ranges: Array | None = None,
) -> InversionStructure:
    """Return the structure for `options`.

    Redundant inputs are weighted by `input_ranges`, if all are finite.
    """
    is_fast = np.isin(range(len(model.x)), options.fast_states)
    plant = residualise_states(model, is_fast)
    A, B, C = plant.matrices
    A, B, C = A * settling_time, B * settling_time, C[list(track)]
    is_redundant = len(model.u) > len(track)
    allocation = _compute_allocation(A, B, C, input_ranges if is_redundant else None)
    if is_redundant and allocation is None:
        raise DesignError(SINGULAR_MESSAGE)
    directions = allocation.mixing if allocation and is_redundant else np.eye(len(track))
    zeros = _check_zero_dynamics(model, track, settling_time, directions)
    slow_zeros = _check_zero_dynamics(plant, track, settling_time, directions) if is_fast.any() else zeros
    has_fast_zeros = bool((abs(slow_zeros) > FAST_ZERO_THRESHOLD).any())
    form = _select_normal_form(plant, track, (A, B, C), has_fast_zeros, allocation)
    feedback_rows = _select_feedback_rows(form, options.reads_all_rows)
    retained_dynamics = (
        compute_retained_dynamics(form, settling_time)
        if options.retains_dynamics
        else np.zeros((len(track), len(form.rows)))
    )
    actuators = linearise_actuators(model, ~is_fast) if is_fast.any() else None
    A, B = build_design_model(form, retained_dynamics, actuators if options.models_actuators else None)
    return InversionStructure(
        model=model,
        form=form,
        sensors=find_sensor_chains(form),
        feedback_rows=feedback_rows,
        zeros=zeros / settling_time,
        retained_dynamics=retained_dynamics,
        lead_time=0.0 if actuators is None else actuators.mean_lag,
        chain_matrices=(A, B, np.eye(len(A))[list(feedback_rows)]),
    )


def _check_zero_dynamics(
    plant: TracedPlant, track: Sequence[int], settling_time: float, directions: Array
) -> Array:
    """Return the zeros per settling time from the input `directions`, or raise if one is unstable."""
    A, B, C = plant.matrices
    A, B, C = A * settling_time, _mix_inputs(B * settling_time, directions), C[list(track)]
    zeros = compute_zeros(A, B, C)
    if len(unstable_zeros := select_unstable_zeros(zeros)):
        raise DesignError(
            "the zero dynamics of the tracked outputs have the unstable poles "
            f"{format_roots(unstable_zeros / settling_time)}, which inversion cannot stabilise; change "
            f"track, or {LINEAR_DESIGN_SUGGESTION}, which supports unstable zeros"
        )
    return zeros


def _select_normal_form(
    plant: TracedPlant,
    track: Sequence[int],
    matrices: tuple[Array, Array, Array],
    has_fast_zeros: bool,
    allocation: InputAllocation | None,
) -> NormalForm:
    """Return the exact normal form if it exists, or else one without the terms that vanish at equilibrium.

    The second is the approximate linearisation of Hauser, Sastry and Kokotovic (1992).
    """
    if len(plant.u) == len(track):
        degrees, is_raised = _find_input_degrees(*matrices)
        for min_degrees in (np.where(is_raised & has_fast_zeros, degrees, 0), degrees):
            try:
                return compute_normal_form(plant, track, min_degrees)
            except DesignError as error:
                failure = error
    if allocation is None:
        raise failure
    return compute_normal_form(plant, track, _find_input_degrees(*matrices, allocation.mixing)[0], allocation)


def _compute_allocation(A: Array, B: Array, C: Array, input_ranges: Array | None) -> InputAllocation | None:
    """Return the allocation that diagonalises the outputs' first nonzero Markov parameters.

    It is their weighted pseudoinverse, which minimises the norm of u relative to `input_ranges`.
    """
    markov, is_nonzero = _compute_markov_parameters(A, B, C, np.eye(B.shape[1]))
    if not is_nonzero.any(axis=(0, 2)).all():
        return None
    decoupling = (markov * is_nonzero)[is_nonzero.any(axis=2).argmax(axis=0), range(len(C))]
    if compute_scaled_rank(decoupling) < len(decoupling):
        return None
    row_scale, weights = equilibrate_matrix(decoupling)
    if B.shape[1] > len(C):
        weights = np.ones(B.shape[1])
        if input_ranges is not None and np.isfinite(input_ranges).all():
            weights = input_ranges
        row_scale = 1 / abs(decoupling * weights).max(axis=1)
    decoupling = row_scale[:, None] * decoupling
    scaled_mixing = np.linalg.pinv(decoupling * weights)
    scaled_mixing[abs(scaled_mixing) < 1e-12 * abs(scaled_mixing).max(axis=0)] = 0
    mixing = weights[:, None] * scaled_mixing
    effort_scale = abs(mixing).max(axis=0)
    return InputAllocation(mixing / effort_scale, effort_scale[:, None] * decoupling)


def _mix_inputs(B: Array, mixing: Array) -> Array:
    """Return ``B @ mixing``, with exact zeros where its terms cancel."""
    mixed_B = B @ mixing
    return np.where(abs(mixed_B) > ROUNDOFF_TOLERANCE * abs(B) @ abs(mixing), mixed_B, 0)


def _compute_markov_parameters(A: Array, B: Array, C: Array, mixing: Array) -> tuple[Array, Array]:
    """Return the Markov parameters, and a mask of their entries that exceed round-off."""
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(len(A))])
    markov = C @ powers @ B @ mixing
    return markov, abs(markov) > ROUNDOFF_TOLERANCE * abs(C) @ abs(powers) @ abs(B) @ abs(mixing)


def compute_zeros(A: Array, B: Array, C: Array) -> Array:
    """Return the invariant zeros of a square system whose time unit is the settling time."""
    pencil = np.block([[A, B], [C, np.zeros((len(C), len(B.T)))]])
    E = np.diag(np.arange(len(pencil)) < len(A)).astype(float)
    row_scale, column_scale = equilibrate_matrix(abs(pencil) + E)
    zeros = linalg.eigvals(*(row_scale[:, None] * matrix * column_scale for matrix in (pencil, E)))
    zeros = zeros[abs(zeros) < INFINITE_ZERO_THRESHOLD]
    return zeros[np.argsort(abs(zeros))]


def select_unstable_zeros(zeros: Array) -> Array:
    """Return the zeros outside the open left half-plane that are neither neutral nor fast."""
    is_relevant = (abs(zeros) > NEUTRAL_ZERO_THRESHOLD) & (abs(zeros) < FAST_ZERO_THRESHOLD)
    return zeros[(zeros.real > -1e-6 * abs(zeros)) & is_relevant]


def _find_input_degrees(A: Array, B: Array, C: Array, mixing: Array | None = None) -> tuple[Array, Array]:
    """Return each effort's lowest relative degree without fast zeros, and whether such zeros raised it."""
    mixing = np.eye(B.shape[1]) if mixing is None else mixing
    is_nonzero = _compute_markov_parameters(A, B, C, mixing)[1]
    B = _mix_inputs(B, mixing)
    results = []
    for j in range(B.shape[1]):
        channels = []
        for i in np.flatnonzero(is_nonzero[:, :, j].any(axis=0)):
            fast_zero_count = int((abs(compute_zeros(A, B[:, [j]], C[[i]])) > FAST_ZERO_THRESHOLD).sum())
            channels.append((int(is_nonzero[:, i, j].argmax()) + 1 + fast_zero_count, fast_zero_count > 0))
        results.append(min(channels, default=(0, False)))
    degrees, is_raised = zip(*results, strict=True)
    return np.array(degrees), np.array(is_raised)


def _select_feedback_rows(form: NormalForm, reads_all_rows: bool) -> tuple[int, ...]:
    """Return the outputs and their measured derivatives. The linear law's observer estimates the others.

    That observer is too slow for the dynamics that a long chain cancels, so such a chain is read in full.
    """
    plant = form.plant
    unmeasured = make_vector(plant.x[~find_dependencies(plant.h, plant.x)], form.W)
    output_rows = np.cumsum([0, *form.degrees[:-1]]).tolist()
    derivative_rows = [
        output_row + k
        for output_row, chain in zip(output_rows, form.chains, strict=True)
        for k in range(1, len(chain))
        if reads_all_rows
        or len(chain) >= FULL_FEEDBACK_DEGREE
        or not find_dependencies(chain[: k + 1], unmeasured).any()
    ]
    return (*output_rows, *derivative_rows)
