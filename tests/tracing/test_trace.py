"""Compare traces with the traced functions, and their derivatives with finite differences."""

import enum
import gc
import io
import math
import pickle
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import atan2
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
from scipy import interpolate, linalg, special

from control_smc import DesignError
from control_smc.tracing.differentiation import compute_symbolic_jacobian
from control_smc.tracing.graph import Graph, make_vector
from control_smc.tracing.linear_solver import solve_linear_system
from control_smc.tracing.program import OPCODES
from control_smc.tracing.program_builder import compile_expressions
from control_smc.tracing.trace import trace_function, trace_program

KNOTS, VALUES = np.array([-1.0, 0, 0.5, 2]), np.array([3.0, 1, 2, -1])
SPLINE = interpolate.CubicSpline(KNOTS, VALUES)
LINE = interpolate.interp1d(KNOTS, VALUES, fill_value="extrapolate")
MAP = interpolate.RegularGridInterpolator(
    (KNOTS, KNOTS[:3]), np.arange(12.0).reshape(4, 3) ** 2, bounds_error=False, fill_value=None
)
SCRATCH = np.zeros(3)
PARAMS = {"mass": 2.0, "curve": lambda a: math.cos(a), "inertia": np.diag([1.0, 2, 3])}


def use_math_module(t, x, u, params):
    import math as late

    return [math.sin(x[0]) * t, atan2(x[1], x[2]) + late.erf(u[0]), float(x[0]) ** 2 / params["mass"]]


def use_branches(t, x, u, params):
    if x[0] > 0 and not x[1] > 1:
        a = math.sqrt(x[0])
    elif x[0] <= 0:
        a = max(x[1], 0.2, u[0])
    elif x[1] > 1:
        a = math.log(x[1])
    return a, np.sign(x[2]) * abs(x[2]) ** 1.5, params["curve"](x[0] % 0.7)


def use_arrays(t, x, u, params):
    rate = np.zeros(3)
    rate[:2] = np.where(x[:2] > 0, np.exp(x[:2]), -x[1:])
    rate += np.cross(x, params["inertia"] @ x) + np.clip(u, -0.5, 0.5) + x.clip(0) * np.linalg.norm(x)
    rate[rate > 2] = 2
    return np.sin(np.array([rate[0], 1.0, rate.max()], dtype=float)) + np.r_[rate[1:], x.sum()]


def use_linear_algebra(t, x, u, params):
    M = np.eye(3) * 4 + np.outer(x, np.cos(x))
    M[0, 1] += u[0]
    constant = linalg.expm(np.array([[0, 1.0], [0, 0]]))[0, 1]
    return np.linalg.solve(M, x) + linalg.inv(M[:2, :2])[0, 1] + np.linalg.det(M) * constant


def use_lookup_tables(t, x, u, params):
    first = np.interp(x[0], KNOTS, VALUES) + np.polyval([1, 2, 3], u[0])
    return [first, SPLINE(x[1]) + LINE(x[0]), MAP((x[1], x[2])) + special.expit(x[0])]


def use_global_array(t, x, u, params):
    SCRATCH[:] = np.tanh(x) * np.maximum(x, u)
    return SCRATCH.copy()


class Rotation:
    def __init__(self, angle):
        self.parts = np.cos(angle), np.sin(angle), np.arctan2(angle, 2)


def use_class(t, x, u, params):
    return Rotation(x[0]).parts


class Mode(enum.Enum):
    ON = 1


MODE, SATURATED = Mode.ON, np.vectorize(lambda a: max(min(a, 1.0), -1.0))


def use_idioms(t, x, u, params):
    sign = 1 if MODE is Mode.ON and isinstance(MODELS[6], Vehicle) else -1
    return sign * SATURATED(x) * int(x[0] > 0) + np.select([x < 0, x < 1], [x, x * x], np.finfo(float).eps)


SCRIPT = {"math": math}
exec("def model(t, x, u, params): return [math.sin(each) for each in x]", SCRIPT)


class Vehicle:
    def __init__(self):
        self.drag = np.array([1.0, 2, 3])

    @property
    def half(self):
        return self.drag / 2

    def compute_force(self, v):
        return self.half * math.hypot(v[0], v[1])

    def __call__(self, t, x, u, params):
        self.last = self.compute_force(x)
        return self.last * x


MODELS = [
    use_math_module,
    use_branches,
    use_arrays,
    use_linear_algebra,
    use_lookup_tables,
    use_global_array,
    Vehicle(),
]


class Spring:
    STIFFNESS = np.array([1.0, 2, 3])
    saturate = math.tanh

    def __new__(cls, *arguments, **options):
        return super().__new__(cls)

    def __init_subclass__(cls):
        super().__init_subclass__()

    def compute_force(self, x):
        return self.STIFFNESS * self.saturate(x[0]) * self.convert_vector(x)

    @staticmethod
    def convert_vector(x):
        return np.asarray(x, dtype=float)


@dataclass
class PreloadedSpring(Spring):
    preload: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def from_angle(cls, angle):
        spring = cls()
        spring.preload[1] = math.sin(angle)
        return spring

    @cached_property
    def magnitude(self):
        return math.hypot(1, *self.preload)

    def compute_force(self, x):
        return super().compute_force(x) + self.preload / self.magnitude


class Twist(NamedTuple):
    linear: np.ndarray
    angular: float

    def compute_speed(self):
        return math.hypot(*self.linear, self.angular)


class Dual:
    __slots__ = ("parts",)

    def __init__(self, *parts):
        self.parts = np.zeros(2)
        self.parts[:] = parts

    def __mul__(self, other):
        return Dual(self.parts[0] * other.parts[0], math.fsum(self.parts * other.parts[::-1]))


SPRING, TWIST, DUAL = PreloadedSpring(np.ones(3)), Twist(np.ones(2), 2.0), Dual(2, 3)


def use_class_and_static_methods(t, x, u, params):
    springs = SPRING, PreloadedSpring.from_angle(u[0]), replace(SPRING, preload=x)
    return sum(spring.compute_force(x) for spring in springs if isinstance(spring, Spring))


def use_named_tuple_and_operators(t, x, u, params):
    return *(DUAL * Dual(x[0], u[0])).parts, Twist(x[:2], 1.0).compute_speed() + TWIST._replace(
        angular=t
    ).compute_speed()


BUFFER = np.zeros((2, 3))
BUFFER_COLUMN = BUFFER[::-1, 1]


def use_global_view(t, x, u, params):
    BUFFER_COLUMN[:] = x[:2]
    return BUFFER[0] + 2 * BUFFER[1]


SUBSYSTEM = ct.nlsys(lambda t, x, u, params: np.sin(x) * u[0], None, states=3, inputs=1)
POLYNOMIALS = np.poly1d([1, 2, 3]), np.polynomial.Polynomial([1, 2, 3])


def use_library_objects(t, x, u, params):
    terms = [SUBSYSTEM.dynamics(t, x, u), POLYNOMIALS[0](x), POLYNOMIALS[1](x), np.vectorize(math.cos)(x)]
    return np.asarray(terms, float, "C").mean(axis=0)


MODELS += [use_library_objects, use_class_and_static_methods, use_named_tuple_and_operators, use_global_view]
MODELS += [use_class, use_idioms, SCRIPT["model"]]
POINTS = np.random.default_rng(1).uniform(-2, 2.5, (40, 5))


def evaluate_model(model, z):
    return np.array(model(z[0], z[1:4].copy(), z[4:].copy(), PARAMS), float)


@pytest.mark.parametrize("model", MODELS)
def test_trace_matches_function_values(model):
    program = pickle.loads(pickle.dumps(trace_program(model, 3, 1, PARAMS, 3, np.zeros(5))))
    for z in POINTS:
        assert program(z) == pytest.approx(evaluate_model(model, z), rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_trace_jacobian_matches_finite_differences(model):
    z = Graph().create_symbols(5)
    jacobian_program = compile_expressions(
        z, compute_symbolic_jacobian(trace_function(model, z[0], z[1:4], z[4:], PARAMS, 3), z)
    )
    for point in POINTS[:10]:
        differences = [
            (evaluate_model(model, point + h) - evaluate_model(model, point - h)) / 2e-6
            for h in 1e-6 * np.eye(5)
        ]
        assert jacobian_program(point).reshape(3, 5) == pytest.approx(
            np.transpose(differences), rel=1e-5, abs=1e-6
        )


def test_tracing_has_no_side_effects():
    z, vehicle = Graph().create_symbols(5), Vehicle()
    SCRATCH[:] = 7
    for model in (use_global_array, vehicle):
        trace_function(model, z[0], z[1:4], z[4:], PARAMS, 3)
    assert (SCRATCH == 7).all() and not hasattr(vehicle, "last")


def test_tracing_does_not_finalise_copied_objects():
    class Simulator:
        def __init__(self):
            self.handle = io.StringIO()

        def __del__(self):
            self.handle.close()

    simulator = Simulator()
    trace_program(lambda t, x, u, params: x * bool(simulator), 1, 0, {}, 1, np.zeros(2))
    gc.collect()
    assert not simulator.handle.closed


def test_quadratic_drag_has_zero_jacobian_at_zero_velocity():
    z = Graph().create_symbols(3)
    drag = trace_function(lambda t, x, u, params: np.linalg.norm(x) * x, z[0], z[1:], z[:0], {}, 2)
    assert not compile_expressions(z, compute_symbolic_jacobian(drag, z))(np.zeros(3)).any()


def test_raising_branch_evaluates_to_nan():
    def compute_outflow(t, x, u, params):
        if x[0] < 0:
            raise ValueError("empty")
        return [math.sqrt(x[0])]

    program = trace_program(compute_outflow, 1, 0, {}, 1, np.ones(2))
    assert program([0, 4]) == 2 and np.isnan(program([0, -1]))


@pytest.mark.parametrize(
    "function, argument",
    [
        (np.expm1, 1e-12),
        (np.log1p, 1e-12),
        (np.arctanh, 1e-12),
        (np.arcsinh, -1e9),
        (special.erfc, 9),
        (special.expit, -90),
    ],
)
def test_elementary_function_has_no_cancellation(function, argument):
    program = trace_program(lambda t, x, u, params: function(x), 1, 0, {}, 1, np.zeros(2))
    assert program([0, argument]) == pytest.approx(function(argument), rel=1e-13, abs=0)


def suppress_exceptions(t, x, u, params):
    try:
        return special.j0(x[0])
    except Exception:
        return 1.0


def halve_until_small(t, x, u, params):
    a = x[0]
    while a > 1:
        a = a / 2
    return a


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda t, x, u, params: VALUES[int(x[0])], r"VALUES\[int.*numpy.interp"),
        (lambda t, x, u, params: special.j0(x[0]), "special.j0.*elementary functions"),
        (lambda t, x, u, params: np.linalg.eigvals([[x[0]]]), "eigvals.*numeric values"),
        (lambda t, x, u, params: x[0] + np.random.default_rng().normal(), "random numbers"),
        (suppress_exceptions, "j0 is not supported"),
        (halve_until_small, "while a > 1.*fixed length"),
    ],
)
def test_untraceable_construct_error_names_source_line(model, message):
    with pytest.raises(DesignError, match=rf"line \d+ of test_trace.py.*{message}"):
        trace_program(model, 1, 0, {}, 1, np.zeros(2))


def test_stateful_model_fails_verification():
    calls = []

    def count_calls(t, x, u, params):
        calls.append(t)
        return x * len(calls)

    with pytest.raises(DesignError, match="different values"):
        trace_program(count_calls, 1, 0, {}, 1, np.ones(2))


@pytest.mark.parametrize(
    "statement, call",
    [
        ("lazy from math import tanh", "tanh"),
        ("lazy import math as library", "library.tanh"),
        ("lazy import numpy.linalg", "numpy.tanh"),
        ("lazy from math import tanh\nlazy import not_installed as copy", "tanh"),
    ],
)
def test_unresolved_lazy_import_is_traced(statement, call):
    scope = {"__name__": "lazy_model"}
    exec(f"{statement}\ndef model(t, x, u, params): return {call}(x.copy()[0]) if x[0] > 9 else 0", scope)
    assert trace_program(scope["model"], 1, 0, {}, 1, np.zeros(2))([0, 10]) == math.tanh(10)


@pytest.mark.parametrize("seed", range(12))
def test_elimination_matches_lapack_with_zero_diagonal(seed):
    generator, n = np.random.default_rng(seed), 2 + seed % 4
    symbols = Graph().create_symbols(n, n)
    kinds = generator.choice(3, (n, n), p=[0.7, 0.2, 0.1]) * (
        1 - np.eye(n) - np.eye(n, k=1) - np.eye(n, k=1 - n)
    )
    numbers = generator.normal(size=(n, n)) * (1 - np.eye(n))
    A = np.where(kinds == 0, numbers, kinds - 1)
    program = compile_expressions(
        symbols, make_vector(*solve_linear_system(np.where(kinds == 0, symbols, kinds - 1), np.arange(n)))
    )
    assert program(numbers.ravel()) == pytest.approx([*np.linalg.solve(A, np.arange(n)), np.linalg.det(A)])


@pytest.mark.parametrize("asymmetry, offset, is_pivoted", [(0, 1, False), (1e-6, 1, True), (0, -0.5, True)])
def test_only_positive_definite_matrix_is_solved_without_pivoting(asymmetry, offset, is_pivoted):
    def solve_equations(t, x, u, params):
        M = np.outer(np.sin(x), np.sin(x)) + np.diag([2, 3, 4, offset]) + asymmetry * np.eye(4, k=1)
        return np.linalg.solve(M, x) + np.linalg.inv(M)[1] * np.linalg.det(M)

    program = trace_program(solve_equations, 4, 0, {}, 4, np.zeros(5))
    assert program(POINTS[0]) == pytest.approx(solve_equations(0, POINTS[0, 1:], [], {}), rel=1e-12)
    assert (OPCODES.index("select") in program.code[:, 0]) == is_pivoted
