"""Differentiate each tracked output until an input appears (Isidori, Nonlinear Control Systems, ch. 5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...errors import DesignError
from ...numerics.balance import equilibrate_matrix
from ...plant.traced import LINEAR_DESIGN_SUGGESTION, TracedPlant
from ...tracing.differentiation import (
    compute_directional_derivative,
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ...tracing.graph import Value, Values, apply_operation, less, make_vector, map_elementwise, select
from ...type_aliases import Array

MAX_RELATIVE_DEGREE = 6
RANK_TOLERANCE = 1e-8
SINGULAR_MESSAGE = (
    "the decoupling matrix is singular at operating_point, so the inputs cannot control the tracked outputs "
    "independently (as with a stationary car or a fully extended arm); change operating_point or track, or "
    f"{LINEAR_DESIGN_SUGGESTION}"
)
NONFINITE_JACOBIAN_MESSAGE = (
    "the model's Jacobian is not finite at operating_point; specify another operating_point"
)


class InputAllocation(NamedTuple):
    """Virtual inputs, one per tracked output, that act through ``u = offset + mixing @ efforts``."""

    mixing: Array
    unmixing: Array  # The left inverse of `mixing` that maps any u to the efforts with the same effect.
    offset: Array | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalForm:
    """The model ``X' = F(X, W)``, with each tracked output's derivatives as expressions in X and W.

    ``chains[i]`` holds tracked output i and its derivatives below the relative degree, and ``top[i]`` the
    next derivative. The `efforts` are u itself, or the virtual inputs of `allocation`, such as the
    thrust and torques of rotors. X is the plant's state followed by the dynamic `extension`: integrators at
    the efforts that would otherwise appear in too low a derivative. W is the input of those integrators, and
    equals the effort where there are none. `bias` holds the model error in each plant state's derivative,
    and then the disturbance that adds to each input.
    """

    plant: TracedPlant
    track: tuple[int, ...]
    efforts: Values
    allocation: InputAllocation
    is_squared: bool  # If True, `allocation` yields u², because the model depends on u only through u².
    bias: Values
    extension: Values
    extension0: Array
    W: Values
    W0: Array
    F: Values
    chains: list[Values]
    top: Values

    @cached_property
    def X(self) -> Values:
        return make_vector(self.plant.x, self.extension)

    @cached_property
    def rows(self) -> Values:
        return make_vector(*self.chains)

    @cached_property
    def degrees(self) -> tuple[int, ...]:
        return tuple(len(chain) for chain in self.chains)

    @cached_property
    def direct(self) -> Array:
        """A mask of the efforts that have no dynamic extension."""
        return find_dependencies(self.W, self.efforts)

    @cached_property
    def u(self) -> Values:
        """The command, which cancels the input disturbance."""
        return self.effective_u - self.get_input_disturbance(self.bias)

    def get_input_disturbance(self, bias: Values) -> Values:
        return bias[len(self.plant.x) :]

    @cached_property
    def effective_u(self) -> Values:
        """The command plus the input disturbance."""
        return self.allocate_efforts(self.efforts)

    def allocate_efforts(self, efforts: Value) -> Values:
        mixed = self.allocation.offset + self.allocation.mixing @ efforts
        return map_elementwise(_compute_signed_root, mixed) if self.is_squared else mixed

    @property
    def is_mixed(self) -> bool:
        return self.efforts is not self.plant.u

    @property
    def is_redundant(self) -> bool:
        return len(self.efforts) < len(self.plant.u)

    @cached_property
    def input_directions(self) -> tuple[Array, Array]:
        """A basis of the deviations of u that the efforts produce, and its left inverse."""
        if not self.is_redundant:
            return np.eye(len(self.efforts)), np.eye(len(self.efforts))
        mixing, unmixing, _ = self.allocation
        scale = self.plant.u0 if self.is_squared else np.ones(len(mixing))
        return mixing / scale[:, None], unmixing * scale

    def compute_efforts(self, u: Value) -> Values:
        return self.allocation.unmixing @ (u * abs(u) if self.is_squared else u)

    def compute_steady_extension(self, u: Value) -> tuple[Values, Values]:
        """Return the extension and W that produce the constant input u."""
        efforts = {
            symbol.node_id: value for symbol, value in zip(self.efforts, self.compute_efforts(u), strict=True)
        }
        extension, W = (
            make_vector([efforts.get(symbol.node_id, 0.0) for symbol in symbols])
            for symbols in (self.extension, self.W)
        )
        return extension, W

    @cached_property
    def gain(self) -> Values:
        """The decoupling matrix."""
        return compute_symbolic_jacobian(self.top, self.W)

    @cached_property
    def gain0(self) -> Array:
        return self.evaluate_nominal(self.gain)

    def evaluate_nominal(self, values: Value) -> Array:
        """Evaluate the expressions `values` at the operating point."""
        symbols = make_vector(self.bias, self.extension, self.W)
        return self.plant.evaluate_at_operating_point(
            values, symbols, np.r_[np.zeros(len(self.bias)), self.extension0, self.W0]
        )

    def evaluate_at(self, values: Value, X: Value, W: Value, theta: Value, bias: Value) -> Values:
        symbols = make_vector(self.X, self.W, self.plant.theta, self.bias)
        return substitute_nodes(values, symbols, make_vector(X, W, theta, bias))

    def select_chain_rows(self, table: Values) -> Values:
        """Return the entries for `rows` from a table with a row per derivative and a column per output."""
        return make_vector(*[table[:degree, i] for i, degree in enumerate(self.degrees)])

    def select_top_row(self, table: Values) -> Values:
        return make_vector([table[degree, i] for i, degree in enumerate(self.degrees)])

    def build_table(self, rows: Value) -> Values:
        """Invert `select_chain_rows`. The table has a zero row for the highest derivative in `top`."""
        table = np.zeros((max(self.degrees) + 1, len(self.chains)), object)
        for i, chain in enumerate(np.split(make_vector(rows), np.cumsum(self.degrees)[:-1])):
            table[: len(chain), i] = chain
        return table


def _compute_signed_root(value: Value) -> Value:
    return select(less(value, 0), -1, 1) * apply_operation("sqrt", abs(value))


def compute_scaled_rank(matrix: Array) -> int:
    """Return the rank after equilibration, so that it is independent of the rows' and columns' units."""
    row_scale, column_scale = equilibrate_matrix(matrix)
    return int(np.linalg.matrix_rank(row_scale[:, None] * matrix * column_scale, RANK_TOLERANCE))


def select_pivot_columns(matrix: Array, priority: Array) -> Array:
    """Return one independent column index per row by pivoted QR, preferring a higher `priority`."""
    row_scale, column_scale = equilibrate_matrix(matrix)
    scaled = row_scale[:, None] * matrix * column_scale * 100.0**priority
    return np.sort(linalg.qr(scaled, pivoting=True)[2][: len(matrix)])


def compute_normal_form(
    plant: TracedPlant, track: Sequence[int], min_degrees: Array, allocation: InputAllocation | None = None
) -> NormalForm:
    """Return the normal form, with effort j held at its nominal value below derivative ``min_degrees[j]``."""
    efforts = plant.u if allocation is None else plant.graph.create_symbols(len(track))
    mixing, unmixing, _ = allocation or InputAllocation(np.eye(len(efforts)), np.eye(len(efforts)))
    bias = plant.graph.create_symbols(len(plant.x) + len(plant.u))
    reads_only_squares = not find_dependencies(
        substitute_nodes(plant.f, plant.u * plant.u, bias[: len(plant.u)]), plant.u
    ).any()
    is_squared = efforts is not plant.u and (plant.u0 > 0).all() and reads_only_squares
    if is_squared:
        # The mixing matrix applies to deviations of u, and d(u²) is proportional to u0 du.
        mixing, unmixing = plant.u0[:, None] * mixing, unmixing / plant.u0
    nominal = plant.u0**2 if is_squared else plant.u0
    W0 = unmixing @ nominal
    # Redundant inputs keep the null-space component that they have at the operating point.
    offset = nominal - mixing @ W0 if len(efforts) < len(plant.u) else 0.0
    F = substitute_nodes(plant.f, plant.u * plant.u if is_squared else plant.u, offset + mixing @ efforts)
    F = F + bias[: len(F)]
    form = NormalForm(
        plant=plant,
        track=tuple(track),
        efforts=efforts,
        allocation=InputAllocation(mixing, unmixing, offset),
        is_squared=bool(is_squared),
        bias=bias,
        extension=make_vector(),
        extension0=np.zeros(0),
        W=efforts,
        W0=W0,
        F=F,
        chains=[],
        top=make_vector(),
    )
    while True:
        chains = [_differentiate_output(form, plant.h[index], min_degrees) for index in track]
        form = replace(
            form,
            chains=[make_vector(chain[:-1]) for chain in chains],
            top=make_vector([chain[-1] for chain in chains]),
        )
        if not np.isfinite(form.gain0).all():
            raise DesignError(NONFINITE_JACOBIAN_MESSAGE)
        appears = np.array([_find_input_dependence(form, entry) for entry in form.top])
        appears &= np.array(form.degrees)[:, None] >= min_degrees
        if compute_scaled_rank(form.gain0 * appears) == len(efforts):
            return form
        # An effort that is the only input of several outputs cannot decouple them. An integrator delays it by
        # one derivative, until the other efforts appear too.
        extended = np.flatnonzero(appears[appears.sum(1) == 1].sum(0) > 1)
        if not len(extended):
            raise DesignError(SINGULAR_MESSAGE)
        W, W0 = form.W.copy(), form.W0.copy()
        W[extended], W0[extended] = plant.graph.create_symbols(len(extended)), 0
        form = replace(
            form,
            extension=make_vector(form.extension, form.W[extended]),
            extension0=np.r_[form.extension0, form.W0[extended]],
            W=W,
            W0=W0,
            F=make_vector(form.F, W[extended]),
        )


def _differentiate_output(form: NormalForm, output: Value, min_degrees: Array) -> list[Value]:
    """Return `output` and its Lie derivatives, up to the first that depends on W."""
    chain = [output]
    while not (_find_input_dependence(form, chain[-1]) & (len(chain) > min_degrees)).any():
        if len(chain) > len(form.X):
            raise DesignError(SINGULAR_MESSAGE)
        if len(chain) > MAX_RELATIVE_DEGREE:
            raise DesignError(
                f"a tracked output has a relative degree above {MAX_RELATIVE_DEGREE}, the maximum for "
                f"kind='nonlinear'; reduce the model, or {LINEAR_DESIGN_SUGGESTION}"
            )
        if len(chain) > 1 and find_dependencies(chain[-1:], form.W).any():
            chain[-1] = _differentiate_without_weak_terms(form, chain[-2])
        (chain[-1],) = substitute_nodes(chain[-1:], form.W, form.W0)
        chain.append(compute_directional_derivative(chain[-1], form.X, form.F)[0])
    return chain


def _differentiate_without_weak_terms(form: NormalForm, value: Value) -> Value:
    """Return the Lie derivative of `value` without the input-driven terms that vanish at the operating point.

    Evaluating such a term at W0 would be wrong elsewhere, where W0 does not balance the plant's load.
    """
    is_weak = form.evaluate_nominal(compute_symbolic_jacobian(value, form.X)[0]) == 0
    is_driven = np.array([find_dependencies([rate], form.W).any() for rate in form.F])
    return compute_directional_derivative(value, form.X, np.where(is_weak & is_driven, 0.0, form.F))[0]


def _find_input_dependence(form: NormalForm, value: Value) -> Array:
    """Return a mask of the entries of W on which `value` depends.

    Mixed inputs cancel numerically but not symbolically, so their gradient is evaluated at a perturbed state.
    """
    depends, plant = find_dependencies(value, form.W), form.plant
    if not form.is_mixed:
        return depends
    perturbation = 0.01 * (abs(plant.x0) + 1) * np.random.default_rng(0).uniform(0.5, 1, len(plant.x))
    gradient = substitute_nodes(
        compute_symbolic_jacobian(value, form.efforts)[0], plant.x, plant.x0 + perturbation
    )
    magnitudes = abs(form.evaluate_nominal(gradient))
    return depends & (~form.direct | (magnitudes > 1e-9 * magnitudes.max()))
