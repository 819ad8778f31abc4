"""A nonlinear plant as symbolic expressions, which a controller can differentiate and evaluate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import control as ct
import numpy as np

from ..errors import DesignError
from ..formatting import format_single_line
from ..tracing.differentiation import (
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ..tracing.evaluation import evaluate_batch
from ..tracing.graph import (
    Graph,
    Node,
    Value,
    Values,
    apply_operation,
    clip,
    list_ancestors,
    make_vector,
    maximum,
)
from ..tracing.program_builder import compile_expressions
from ..tracing.trace import ModelFunction, flatten_numbers, sample_points_around, trace_function
from ..tracing.verification import list_conditions, verify_at_points, verify_expressions
from ..type_aliases import Array
from .description import PlantDescription, get_description
from .uncertainty.instances import PlantSet

MAX_STATE_COUNT = 30
LARGEST_BELOW_ONE = 1 - 2.0**-24  # In single precision, which the exported C may use.
LINEAR_DESIGN_SUGGESTION = "omit kind, for a linear design at the operating point"


@dataclass(frozen=True, eq=False)
class TracedPlant:
    """``x' = f(x, u, theta)`` and ``y = h(x, theta)``, in the user's units.

    An estimated parameter has the value ``nominal + (high - low) theta``. Inputs that are not actuators keep
    their operating values.
    """

    x: Values
    u: Values
    theta: Values
    f: Values
    h: Values
    x0: Array
    u0: Array
    # The lower bound, nominal value and upper bound of each estimated parameter.
    estimated: Mapping[str, tuple[float, float, float]]
    saturation: Array  # Two rows: the lower and upper bounds at which the model saturates its inputs.
    drifting: Array  # Whether each state drifts at a constant rate at the operating point.
    # The full-order plant, if fast states were removed. In that case h may depend on u.
    full_order: TracedPlant | None = None
    # This compares the original trace with the user's functions, at rows of [t; x; u; theta].
    verifier: Callable[[Array], None] = field(kw_only=True)

    @property
    def graph(self) -> Graph:
        return self.x[0].graph

    @cached_property
    def y0(self) -> Array:
        return self.evaluate_at_operating_point(self.h)

    def evaluate_at_operating_point(
        self, values: Value, extra_symbols: Value = (), extra_values: Value = ()
    ) -> Array:
        """Evaluate `values` at the operating point and `extra_values`. Round-off results are set to 0."""
        symbols = make_vector(self.x, self.u, self.theta, extra_symbols)
        point = np.r_[self.x0, self.u0, np.zeros(len(self.theta)), extra_values]
        perturbation = (1e-7 * abs(point) + 1e-12) * np.random.default_rng(0).uniform(0.5, 1, len(point))
        points = point + np.outer([0, 1, -1], perturbation)
        value, above, below = evaluate_batch(make_vector(values), symbols, points).T.reshape(
            3, *np.shape(values)
        )
        with np.errstate(invalid="ignore"):
            return np.where(np.minimum(abs(above - value), abs(below - value)) > abs(value), 0.0, value)

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array]:
        """A, B and C at the operating point."""
        derivatives, n = (
            self.evaluate_at_operating_point(
                compute_symbolic_jacobian(make_vector(self.f, self.h), make_vector(self.x, self.u))
            ),
            len(self.x),
        )
        return derivatives[:n, :n], derivatives[:n, n:], derivatives[n:, :n]

    def verify_at(self, states: Array, inputs: Array) -> None:
        """Raise `DesignError` unless the trace equals the user's functions at these rows of x and u.

        The rows of `states` contain all the states of the user's model.
        """
        row_count = len(states)
        self.verifier(
            np.hstack([np.zeros((row_count, 1)), states, inputs, np.zeros((row_count, len(self.theta)))])
        )

    def find_upstream_states(self, outputs: Sequence[int]) -> list[int]:
        """Return the indices of the states on which `outputs` depend, directly or indirectly."""
        is_needed = find_dependencies(self.h[list(outputs)], self.x)
        while ((next_needed := is_needed | find_dependencies(self.f[is_needed], self.x)) != is_needed).any():
            is_needed = next_needed
        return np.flatnonzero(is_needed).tolist()


def trace_plant(
    description: PlantDescription,
    instances: PlantSet | None = None,
    estimate: Sequence[str] = (),
    parameter_values: Mapping[str, float] | None = None,
) -> TracedPlant:
    """Trace the user's model. `description` is the instance with `parameter_values` (default: nominal)."""
    gain_names = () if instances is None else instances.gain_names
    values = {} if instances is None else parameter_values or instances.nominal_values
    # Input gains wrap the system's functions and hide its params, so trace the plant without them.
    if instances is not None and gain_names:
        description = get_description(instances.build_model(values))
    sys, (x0, inputs, _) = description.source.sys, description.source.origin
    _check_traceable_system(description)
    _, drift = description.source.jacobians_and_drift
    graph, actuators = Graph(), description.actuators
    (t,), x, u, theta = (graph.create_symbols(size) for size in (1, len(x0), len(actuators), len(estimate)))

    estimated = {}
    for name in estimate:
        assert instances is not None
        if name not in gain_names and not np.array_equal(sys.params.get(name), values[name]):
            raise DesignError(
                f"estimate contains {name!r}, which is not in the system's params; make the model read it "
                f"from params, and pass UncertainPlant(Plant(sys, ...), {{{name!r}: (low, high)}})"
            )
        estimated[name] = instances.ranges[name][0], values[name], instances.ranges[name][1]

    model = _UserModel(sys, inputs, actuators, estimated, {name: values[name] for name in gain_names})
    all_inputs, params = model.build_arguments(u, theta)
    expressions = [
        trace_function(sys.updfcn, t, x, all_inputs, params, len(x)),
        trace_function(model.output_function, t, x, all_inputs, params, sys.noutputs),
    ]
    if find_dependencies(make_vector(*expressions), make_vector(t)).any():
        raise DesignError(
            "the model depends on t, but kind='nonlinear' requires a time-invariant model; make the "
            "time-varying quantity a parameter, or an input that is omitted from Plant(sys, inputs=...)"
        )
    symbols, all_expressions = make_vector(t, x, u, theta), make_vector(*expressions)
    centre = np.r_[0, x0, inputs[actuators], np.zeros(len(theta))]
    verify_expressions(symbols, all_expressions, model, centre, list_conditions(graph))
    for name, is_read in zip(estimate, find_dependencies(all_expressions, theta), strict=True):
        if not is_read:
            raise DesignError(f"the model never reads params[{name!r}]; remove {name!r} from estimate")
    if find_dependencies(expressions[1], u).any():
        raise DesignError(
            "an output depends directly on an actuator, but kind='nonlinear' does not support feedthrough; "
            f"remove that output, add an actuator lag, or {LINEAR_DESIGN_SUGGESTION}"
        )
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(u)))
    return TracedPlant(
        x,
        u,
        theta,
        expressions[0],
        expressions[1],
        x0,
        inputs[actuators],
        estimated,
        unbounded,
        drift != 0,
        verifier=partial(verify_at_points, symbols, all_expressions, model),
    )


@dataclass(frozen=True, eq=False)
class _UserModel:
    """The user's update and output functions, as one function of ``[t; x; u; theta]``."""

    sys: ct.NonlinearIOSystem
    operating_inputs: Array
    actuators: list[int]
    estimated: Mapping[str, tuple[float, float, float]]
    input_gains: Mapping[str, float]

    @property
    def output_function(self) -> ModelFunction:
        return self.sys.outfcn or (lambda t, x, u, params: x)

    def build_arguments(self, u: Values, theta: Value) -> tuple[Values, dict[str, Value]]:
        """Return all the inputs and the params, for numeric or symbolic `u` and `theta`."""
        estimates = {
            name: nominal + (high - low) * fraction
            for (name, (low, nominal, high)), fraction in zip(self.estimated.items(), theta, strict=True)
        }
        all_inputs = self.operating_inputs.astype(u.dtype)
        all_inputs[self.actuators] = u
        for index, (name, gain) in zip(self.actuators, self.input_gains.items(), strict=False):
            deviation = all_inputs[index] - self.operating_inputs[index]
            all_inputs[index] = self.operating_inputs[index] + estimates.get(name, gain) * deviation
        return all_inputs, self.sys.params | estimates

    def __call__(self, point: Array) -> Array:
        (t,), x, u, theta = np.split(point, np.cumsum([1, self.sys.nstates, len(self.actuators)]))
        return np.concatenate(
            [
                flatten_numbers(function(float(t), x.copy(), *self.build_arguments(u, theta.tolist())))
                for function in (self.sys.updfcn, self.output_function)
            ]
        )


def _check_traceable_system(description: PlantDescription) -> None:
    sys = description.source.sys
    if description.source.functions is None:
        raise DesignError("kind='nonlinear' requires a control.nlsys, but the plant is linear; omit kind")
    if isinstance(sys, ct.InterconnectedSystem):
        raise DesignError(
            f"{format_single_line(sys.name)} is an interconnection, whose signals python-control solves for "
            "by numerical iteration, so it cannot be traced; write it as one control.nlsys whose update "
            "function calls those of the subsystems"
        )
    if description.timing.dt:
        raise DesignError(
            "kind='nonlinear' requires a continuous model without dt or dead_time, but dt is "
            f"{description.timing.dt:g}; pass a delay common to all inputs to the controller as delay=..., "
            f"or {LINEAR_DESIGN_SUGGESTION}"
        )
    if sys.nstates > MAX_STATE_COUNT:
        raise DesignError(
            f"the model has {sys.nstates} states, but kind='nonlinear' supports at most {MAX_STATE_COUNT}; "
            f"reduce the model order, or {LINEAR_DESIGN_SUGGESTION}"
        )


def prepare_for_inversion(plant: TracedPlant) -> TracedPlant:
    """Return the controller's model: without input saturation, and with clamped function arguments."""
    f, saturation = _extract_input_saturation(plant)
    expressions = clamp_to_domains(make_vector(f, plant.h))
    return replace(plant, f=expressions[: len(f)], h=expressions[len(f) :], saturation=saturation)


def _extract_input_saturation(plant: TracedPlant) -> tuple[Values, Array]:
    """Return f without input saturation, which is not invertible, and the saturation bounds as limits."""
    f, bounds, visited = plant.f, plant.saturation.copy(), set()
    symbols = make_vector(plant.x, plant.u, plant.theta)
    points = sample_points_around(np.r_[plant.x0, plant.u0, np.zeros(len(plant.theta))])[:4]
    input_indices = {symbol.node_id: index for index, symbol in enumerate(plant.u)}

    def is_saturated(index: int, bound: float, direction: int) -> bool:
        program = compile_expressions(symbols, f)
        for point, distance in product(points, (0.003, 0.1, 3, 100)):
            at_bound, beyond_bound = point.copy(), point.copy()
            at_bound[len(plant.x) + index] = bound
            beyond_bound[len(plant.x) + index] = bound + direction * distance * (
                abs(bound) + abs(plant.u0[index]) or 1
            )
            if not np.allclose(program(at_bound), program(beyond_bound), 1e-12, 0, equal_nan=True):
                return False
        return True

    while True:
        comparisons = [
            node for node in list_ancestors(f) if node.operation == "less" and node.node_id not in visited
        ]
        if not comparisons:
            return f, bounds
        comparison = comparisons[0]
        visited.add(comparison.node_id)
        for side, (signal, bound) in enumerate([comparison.operands, comparison.operands[::-1]]):
            if type(signal) is not Node or type(bound) is Node or signal.node_id not in input_indices:
                continue
            index = input_indices[signal.node_id]
            for direction in (-1, 1):
                if direction * (bound - plant.u0[index]) >= 0 and is_saturated(index, bound, direction):
                    tighten = max if direction < 0 else min
                    bounds[int(direction > 0), index] = tighten(bounds[int(direction > 0), index], bound)
                    f = substitute_nodes(f, [comparison], [float((direction > 0) != bool(side))])
                    break


def clamp_to_domains(values: Values) -> Values:
    """Clamp the arguments of roots, logarithms and inverse functions, which noise can make invalid."""
    replacements: dict[int, Value] = {}
    for node in list_ancestors(values):
        if node.operation == "symbol":
            continue
        a, *other_operands = [
            replacements.get(operand.node_id, operand) if type(operand) is Node else operand
            for operand in node.operands
        ]
        is_fractional_power = node.operation == "pow" and (
            type(other_operands[0]) is Node or other_operands[0] % 1
        )
        if node.operation == "sqrt" or is_fractional_power:
            a = maximum(a, 0.0)
        elif node.operation == "log":
            a = maximum(a, 1e-37)
        elif node.operation in ("asin", "acos"):
            a = clip(a, -1.0, 1.0)
        elif node.operation == "acosh":
            a = maximum(a, 1.0)
        elif node.operation == "log1p":
            a = maximum(a, -LARGEST_BELOW_ONE)
        elif node.operation == "atanh":
            a = clip(a, -LARGEST_BELOW_ONE, LARGEST_BELOW_ONE)
        replacements[node.node_id] = apply_operation(node.operation, a, *other_operands)
    return make_vector(
        [
            replacements.get(operand.node_id, operand) if type(operand) is Node else operand
            for operand in values
        ]
    )
