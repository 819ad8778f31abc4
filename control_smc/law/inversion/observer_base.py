"""The interface of a nonlinear observer, and the prediction step that all observers share."""

from abc import ABC, abstractmethod

import numpy as np

from ...tracing.differentiation import compute_symbolic_jacobian, substitute_nodes
from ...tracing.graph import Value, Values, make_vector
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .law_builder import LawBuilder
from .model import InversionDesign, integrate_midpoint, propagate_tangents
from .residualisation import solve_fast_states


class Observer(ABC):
    """An observer whose state is ``[x; b]``: the states of ``design.model`` and of its disturbances."""

    output_indices: list[int]  # The outputs whose innovations correct the state.
    is_informative: Array  # A mask of those outputs whose innovations also correct the parameters.
    bias_count: int  # The length of b.

    def __init__(self, design: InversionDesign) -> None:
        self.design = design
        self.next_states: dict[str, Values] = {}  # The updates of the states that `add_gain_states` adds.

    @property
    def state_count(self) -> int:
        return len(self.design.model.x) + self.bias_count

    def split_state(self, state: Values) -> list[Values]:
        return np.split(state, [len(self.design.model.x)])

    @abstractmethod
    def add_gain_states(self, builder: LawBuilder, code: ProgramBuilder, is_first_sample: Value) -> None:
        """Add the states from which `correct_state` computes its gain."""

    @abstractmethod
    def correct_state(
        self, code: ProgramBuilder, state: Values, *, theta: Values, last_u: Values, innovation: Values
    ) -> Values:
        """Return the corrected state, as an expression in the variables `state`, theta and `innovation`."""

    @abstractmethod
    def compute_rate(self, state: Values, u: Values, theta: Values) -> Values:
        """Return the derivative of x."""

    @abstractmethod
    def advance_bias(self, state: Values, theta: Values) -> Values:
        """Complete a prediction whose x has been integrated over a sample."""

    @abstractmethod
    def convert_bias(self, b: Values, *, is_complete: bool) -> Values:
        """Return b as a ``form.bias``. Unless `is_complete`, omit the part that the linear law rejects."""

    @abstractmethod
    def fit_bias(self, b: Values, residual: Values) -> Values:
        """Return the b that zeroes `residual`, the derivative of the last entry of each sensor chain.

        `residual` includes the input disturbance of b, and no other bias.
        """

    @abstractmethod
    def select_feedback_outputs(self, measured: Values, filtered: Values) -> Values:
        """Return the values of the outputs that the linear law reads."""

    def compute_outputs(self, state: Values, theta: Values) -> Values:
        model = self.design.model
        return substitute_nodes(
            model.h, make_vector(model.x, model.theta), make_vector(state[: len(model.x)], theta)
        )

    def settle_fast_states(self, state: Values, u: Values, theta: Values) -> Values:
        """Return the quasi-steady values of the fast states under u."""
        design, model = self.design, self.design.model
        x, b = self.split_state(state)
        effective_u = u + design.form.get_input_disturbance(self.convert_bias(b, is_complete=False))
        return substitute_nodes(
            solve_fast_states(model, ~design.is_slow),
            make_vector(model.x, model.u, model.theta),
            make_vector(x, effective_u, theta),
        )

    def predict_state(
        self, code: ProgramBuilder, state: Values, u: Values, theta: Values, tangents: Values | None = None
    ) -> tuple[Values, Values]:
        """Return the next sample's state, and its derivatives along `tangents` in ``[state; u; theta]``."""
        design = self.design
        x, b = self.split_state(state)
        constants = make_vector(b, u, theta)
        if tangents is None:
            tangents = np.zeros((len(x) + len(constants), 0))
        is_fast = ~design.is_slow
        next_x, sensitivity = code.store_values(
            *integrate_midpoint(
                code,
                self.compute_rate(state, u, theta),
                x,
                duration=design.dt,
                step_count=design.substep_count,
                constants=constants,
                tangents=tangents,
                stiff_part=design.model.matrices[0] * np.outer(is_fast, is_fast),
            )
        )
        next_state = self.advance_bias(make_vector(next_x, b), theta)
        directions = np.vstack([sensitivity, tangents[len(x) :]])
        return next_state, propagate_tangents(next_state, make_vector(next_x, constants), directions)

    def compute_input_response(self, state: Values, u: Values, theta: Values, change: Values) -> Values:
        """Return the first-order change of x over one sample, when u changes by `change`."""
        design = self.design
        rate_change = compute_symbolic_jacobian(self.compute_rate(state, u, theta), u) @ change
        # A stiff state settles within the sample, so this is a backward Euler step for the fast states.
        is_fast = ~design.is_slow
        stiff_part = design.model.matrices[0] * np.outer(is_fast, is_fast)
        return np.linalg.inv(np.eye(len(is_fast)) / design.dt - stiff_part) @ rate_change
