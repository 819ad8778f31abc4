"""The observability map: the measured outputs and their derivatives as functions of the state."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from ...plant.traced import TracedPlant
from ...tracing.differentiation import (
    compute_directional_derivative,
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ...tracing.graph import Value, Values, make_vector
from ...tracing.linear_solver import solve_linear_system
from ...type_aliases import Array
from .normal_form import NormalForm, compute_scaled_rank, select_pivot_columns


@dataclass(frozen=True, eq=False)
class SensorChains:
    """A chain for each of `output_indices`: the output and its derivatives that add rank and do not read u.

    The chains determine `determined_states`, and the other states are propagated open-loop. Each chain has a
    *bias*, the model error in the derivative of its last entry.
    """

    plant: TracedPlant
    output_indices: list[int]
    chains: list[Values]
    determined_states: Array
    unmatched: Array  # A mask of the chains whose bias is an unmatched disturbance on a measured state.

    @cached_property
    def rows(self) -> Values:
        return make_vector(*self.chains)

    @cached_property
    def rates(self) -> Values:
        """The derivative of each chain's last entry."""
        return compute_directional_derivative(
            [chain[-1] for chain in self.chains], self.plant.x, self.plant.f
        )

    @cached_property
    def _jacobian(self) -> Values:
        return compute_symbolic_jacobian(self.rows, self.plant.x[self.determined_states])

    def correct_state(self, x: Values, theta: Value, row_change: Values) -> Values:
        """Return x after a Newton step that changes `rows` by `row_change`.

        This is the correction of Ciccarella, Dalla Mora and Germani's observer (1993).
        """
        row_jacobian = substitute_nodes(
            self._jacobian, make_vector(self.plant.x, self.plant.theta), make_vector(x, theta)
        )
        corrected = make_vector(x)
        corrected[self.determined_states] += solve_linear_system(row_jacobian, row_change)[0]
        return corrected

    def map_bias_to_states(self, bias: Values, mask: Value) -> Values:
        """Return the biases in `mask` as errors in the state derivatives, for chains that end in a state."""
        state_bias = np.zeros(len(self.plant.x), object)
        for chain, value, is_selected in zip(
            self.chains, bias, np.broadcast_to(mask, len(bias)), strict=True
        ):
            if is_selected:
                state_bias[[chain[-1] is state for state in self.plant.x]] = value
        return state_bias

    def integrate_bias(self, bias: Values, duration: float) -> Values:
        """Return the change in `rows` over `duration` from the biases of the chains longer than 1."""
        return make_vector(
            *[
                [value * (len(chain) > 1) * duration**k / factorial(k) for k in range(len(chain), 0, -1)]
                for chain, value in zip(self.chains, bias, strict=True)
            ]
        )

    @cached_property
    def biased(self) -> Array:
        """A mask of the chains whose bias the observer estimates."""
        return self.unmatched | (np.array([len(chain) for chain in self.chains]) > 1)


def find_sensor_chains(form: NormalForm) -> SensorChains:
    plant = form.plant
    C = plant.matrices[2]

    def is_state(value: Value) -> bool:
        return any(value is state for state in plant.x)

    # Redundant outputs are omitted. Outputs that are states have priority, since they are never singular.
    output_indices: list[int] = []
    for index in sorted(range(len(plant.h)), key=lambda j: (not is_state(plant.h[j]), j not in form.track)):
        has_feedthrough = find_dependencies(plant.h[index], plant.u).any()
        if not has_feedthrough and compute_scaled_rank(C[[*output_indices, index]]) > len(output_indices):
            output_indices = sorted([*output_indices, index])
    chains = [[plant.h[index]] for index in output_indices]
    observability = C[output_indices]
    open_chains = list(chains)
    while open_chains:
        chain = open_chains.pop(0)
        next_derivative = compute_directional_derivative(chain[-1], plant.x, plant.f)
        if not find_dependencies(next_derivative, plant.u).any():
            extended = np.vstack(
                [
                    observability,
                    plant.evaluate_at_operating_point(compute_symbolic_jacobian(next_derivative, plant.x)),
                ]
            )
            if compute_scaled_rank(extended) > len(observability):
                chain.append(next_derivative[0])
                open_chains.append(chain)
                observability = extended

    bias_is_in_chains = find_dependencies(form.rows, form.bias[: len(plant.x)])
    unmatched = [
        len(chain) == 1
        and any(
            chain[0] is state and is_in_chains and not is_state(rate)
            for state, rate, is_in_chains in zip(plant.x, plant.f, bias_is_in_chains, strict=True)
        )
        for chain in chains
    ]
    is_chain_entry = np.array([any(state is row for row in make_vector(*chains)) for state in plant.x])
    determined_states = select_pivot_columns(observability, is_chain_entry)
    return SensorChains(
        plant, output_indices, list(map(make_vector, chains)), determined_states, np.array(unmatched)
    )
