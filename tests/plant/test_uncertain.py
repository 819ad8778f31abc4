"""Uncertain plants: instances, argument validation and the worst-case search."""

import math
import pickle

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.plant.uncertainty.uncertain_plant import get_plant_set
from control_smc.plant.uncertainty.worst_case_search import find_worst_instance


def make_cart(mass, friction=2.0):
    return ct.ss([[0, 1], [0, -friction / mass]], [[0], [1 / mass]], [[1, 0]], 0)


def compute_pendulum_derivative(t, x, u, params):
    return [x[1], -params["g"] / params["length"] * np.sin(x[0]) + u[0]]


def make_pendulum():
    return ct.nlsys(compute_pendulum_derivative, None, states=2, inputs=1, params={"g": 9.81, "length": 1.0})


def make_lag(**values):
    return ct.ss(-1, 1, 1, 0)


def make_unit_cube_set(size):
    return get_plant_set(smc.UncertainPlant(make_lag, {f"p{index}": (0, 1) for index in range(size)}))


def test_uncertain_plant_defaults_to_nominal_instance():
    plant = smc.UncertainPlant(make_cart, {"mass": (1, 9), "friction": (1, 2)}, nominal={"friction": 2})
    assert plant.nominal == {"mass": 5, "friction": 2} and plant.ranges["mass"] == (1, 9)
    assert np.array_equal(plant.to_ss().A, make_cart(5).A) and "mass: 1 to 9, nominal 5" in repr(plant)
    assert np.array_equal(plant.member(mass=2).to_ss().A, make_cart(2).A)


def test_instance_params_do_not_modify_user_system():
    sys = make_pendulum()
    plant = smc.UncertainPlant(sys, {"length": (0.5, 2)})
    assert plant.member(length=0.5).to_ss().A[1, 0] == pytest.approx(-19.62)
    assert sys.params["length"] == 1


def test_listed_plants_may_differ_in_order_and_dead_time():
    models = [ct.tf(1, [1, 1]), ct.tf(1, [1, 2, 1]), smc.Plant(ct.tf(1, [1, 1]), dead_time=0.3, dt=0.1)]
    plant = smc.UncertainPlant(models, nominal=0)
    assert [plant.member(index=index).to_ss().nstates for index in range(3)] == [1, 2, 4]
    assert plant.nominal == {"index": 0} and smc.UncertainPlant(models).nominal == {"index": 1}


def test_input_gain_applies_per_actuator_only():
    sys = ct.ss(-1, [[1, 2, 3]], 1, [[1, 1, 1]])
    plant = smc.UncertainPlant(smc.Plant(sys, inputs=[2, 0]), input_gain=(0.5, 1.5))
    instance = plant.member(input_gain_0=0.5, input_gain_1=1.5).sys
    assert instance.B.tolist() == [[1.5, 2, 1.5]] and instance.D.tolist() == [[1.5, 1, 0.5]]


def test_input_gain_preserves_nonlinear_equilibrium():
    trimmed_plant = smc.Plant(make_pendulum(), operating_point=([0.5, 0], [9.81 * np.sin(0.5)]))
    instance = smc.UncertainPlant(trimmed_plant, input_gain=(0.5, 2)).member(input_gain_0=2)
    assert instance.to_ss().B[1, 0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (make_cart, {"ranges": {"mass": (2, 2)}}, "'mass' is empty"),
        (make_cart, {"ranges": {"mass": (9, 1)}}, "'mass' is reversed"),
        (make_cart, {"ranges": {"mass": 3}}, r"specify \(low, high\)"),
        (make_cart, {"ranges": {"mass": (1, np.inf)}}, "NaN or infinity"),
        (make_cart, {"ranges": [(1, 9)]}, "must be a dict"),
        (make_cart, {"ranges": {}}, "no uncertain parameter"),
        (make_cart, {"ranges": {"mas": (1, 9)}}, "names 'mas'.*'mass'"),
        (make_cart, {"ranges": {"friction": (1, 9)}}, r"requires \['mass'\]"),
        (make_cart, {"ranges": {"mass": (0, 9)}}, "mass = 0: the model raised ZeroDivisionError"),
        (make_cart, {"ranges": {"mass": (1, 9)}, "nominal": {"mass": 10}}, "in its range"),
        (make_cart, {"ranges": {"mass": (1, 9)}, "nominal": {"m": 2}}, "names 'm'"),
        (make_cart, {"ranges": {"mass": (1, 9)}, "nominal": 2}, "nominal must be a dict"),
        (lambda k: None, {"ranges": {"k": (1, 3)}}, "k = 2: the plant must be"),
        (make_lag, {"ranges": {f"p{index}": (0, 1) for index in range(31)}}, "the limit is 30"),
        (ct.ss(-1, np.ones((1, 31)), 1, 0), {"input_gain": (1, 2)}, "the limit is 30"),
        (make_lag, {"ranges": {"input_gain_0": (0, 1)}, "input_gain": (1, 2)}, "rename"),
        (make_pendulum(), {"ranges": {"mass": (1, 9)}}, "params contain"),
        (make_cart(1), {"ranges": {"mass": (1, 9)}}, "a linear system, which has no parameters"),
        (make_cart(1), {"input_gain": 2}, "input_gain has shape"),
        (3, {"input_gain": (1, 2)}, "model must be"),
        ([], {}, "list of 0 plants"),
        ([make_cart(1)], {"ranges": {"mass": (1, 9)}}, "omit ranges"),
        ([make_cart(1)], {"nominal": 1}, "from 0 to 0"),
        ([ct.ss(-1, [[1, 1]], 1, 0), make_cart(1)], {}, "index = 0 has 2 actuators"),
        ([ct.ss(make_cart(1), outputs=label) for label in "ab"], {}, "the same labels"),
        ([smc.Plant(ct.ss(-1, [[1, 2]], 1, 0), inputs=index) for index in (0, 1)], {}, "the same order"),
        ([make_cart(1).sample(0.1), make_cart(1), make_cart(1).sample(0.2)], {}, "the same period"),
        ([make_cart(1), smc.Plant(make_cart(1), time_unit="min")], {}, "time_unit='s'.*has 'min'"),
    ],
)
def test_invalid_arguments_raise_design_error(model, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.UncertainPlant(model, **options)


def test_plant_constructor_rejects_uncertain_plant():
    with pytest.raises(smc.DesignError, match="drop its uncertainty"):
        smc.Plant(smc.UncertainPlant(make_cart, {"mass": (1, 9)}), dead_time=0.1, dt=0.1)
    delayed = smc.UncertainPlant(
        lambda mass: smc.Plant(make_cart(mass), dead_time=0.1, dt=0.1), {"mass": (1, 9)}
    )
    assert delayed.member(mass=1).to_ss().nstates == 3


def test_initial_corners_grow_linearly_and_cover_parameter_triples():
    coordinates = make_unit_cube_set(12).list_initial_coordinates()
    assert len(coordinates) <= 4 * 12 + 4
    assert len({tuple(row) for row in coordinates[1:, [2, 7, 11]]}) == 8


def test_search_finds_worst_of_4096_corners():
    signs = np.random.default_rng(0).choice([-1, 1], 12)
    worst = find_worst_instance(
        make_unit_cube_set(12), lambda instance: signs @ instance.coordinates, budget=80
    )
    assert np.array_equal(worst.instance.coordinates, signs > 0) and worst.evaluation_count <= 80


@pytest.mark.parametrize("size", [1, 2, 5])
def test_search_prefers_interior_maximum_to_local_corner_maximum(size):
    peak = np.random.default_rng(size).uniform(0.2, 0.6, size)

    def compute_metric(instance):
        return max(1 - np.sum((instance.coordinates - peak) ** 2), 0.9 - 3 * np.sum(1 - instance.coordinates))

    assert find_worst_instance(
        make_unit_cube_set(size), compute_metric
    ).instance.coordinates == pytest.approx(peak, abs=0.02)


def test_search_evaluates_every_list_entry_regardless_of_budget():
    instances = get_plant_set(smc.UncertainPlant([make_cart(mass) for mass in (3, 4, 1, 5, 6, 7)]))
    worst = find_worst_instance(instances, lambda instance: instance.plant.sys.B[1, 0], budget=1)
    assert (worst.instance.values, worst.value, worst.evaluation_count) == ({"index": 2}, 1, 6)


def compute_tank_derivative(t, x, u, params):
    return [u[0] - params["first"] * np.sqrt(x[0]), params["first"] * np.sqrt(x[0]) - 0.5 * np.sqrt(x[1])]


def reverse_states(t, x, u, params):
    return x[::-1]


def test_instance_is_trimmed_to_leading_nominal_outputs():
    sys = ct.nlsys(
        compute_tank_derivative, reverse_states, states=2, inputs=1, outputs=2, params={"first": 1}
    )
    plant = smc.UncertainPlant(smc.Plant(sys, operating_point=([1, 4], 1)), {"first": (0.25, 4)})
    for first in (0.25, 4):
        point = plant.member(first=first).operating_point
        assert [*point.states, *point.inputs] == pytest.approx([first**-2, 4, 1], rel=1e-7)


def test_error_names_instance_without_equilibrium():
    sys = ct.nlsys(lambda t, x, u, p: np.tanh(u) - p["load"], None, states=1, inputs=1, params={"load": 0})
    with pytest.raises(smc.DesignError, match="load = 1.5: no equilibrium was found"):
        smc.UncertainPlant(smc.Plant(sys, operating_point=(0, 0)), {"load": (0, 1.5)})


def compute_instance_equilibrium(update, output, x, u, params, **values):
    sys = ct.nlsys(update, output, states=len(x), inputs=len(u), outputs=len(u), params=params)
    ranges = {name: sorted((params[name], value)) for name, value in values.items()}
    point = (
        smc.UncertainPlant(smc.Plant(sys, operating_point=(x, u)), ranges).member(**values).operating_point
    )
    return [*point.states, *point.inputs]


def test_trim_converges_with_zero_velocities():
    def compute_multirotor_derivative(t, x, u, params):
        sideways, up = u[0] * np.sin(x[2]) + params["wind"], u[0] * np.cos(x[2]) - 9.8
        return [*x[3:], sideways - 0.1 * x[3], up - 0.1 * x[4], u[1]]

    equilibrium = compute_instance_equilibrium(
        compute_multirotor_derivative,
        lambda t, x, u, params: x[:2],
        np.zeros(6),
        [9.8, 0],
        {"wind": 0},
        wind=3,
    )
    assert equilibrium == pytest.approx([0, 0, -np.arctan2(3, 9.8), 0, 0, 0, np.hypot(3, 9.8), 0], abs=1e-7)


def get_first_state(t, x, u, params):
    return x[:1]


def test_newton_step_outside_domain_is_damped():
    def compute_derivative(t, x, u, params):
        between = params["valve"] * math.sqrt(x[1] - x[0])
        return [between - math.sqrt(x[0]), u[0] - between]

    assert compute_instance_equilibrium(
        compute_derivative, get_first_state, [1, 2], [1], {"valve": 1}, valve=20
    ) == pytest.approx([1, 1.0025, 1])


def test_continuation_converges_where_newton_diverges():
    def compute_derivative(t, x, u, params):
        return [np.exp(u[0] / params["knee"] - 24) - x[0]]

    assert compute_instance_equilibrium(
        compute_derivative, get_first_state, [1], [0.6], {"knee": 0.025}, knee=0.005
    ) == pytest.approx([1, 0.12])


def test_trim_keeps_output_despite_saturated_lookup_table():
    def compute_derivative(t, x, u, params):
        return params["size"] * np.interp(u, [0, 1, 2, 3], [0, 0.2, 1.5, 1.7]) - x

    assert compute_instance_equilibrium(
        compute_derivative, get_first_state, [1.6], [2.5], {"size": 1}, size=16
    ) == pytest.approx([1.6, 0.5])


def test_model_exception_in_instance_is_reported():
    with pytest.raises(smc.DesignError, match="mass = 0: the model raised ZeroDivisionError"):
        compute_instance_equilibrium(
            lambda t, x, u, params: u - x * (1 / params["mass"]),
            get_first_state,
            [1],
            [1],
            {"mass": 1},
            mass=0,
        )


def test_plants_survive_pickle_round_trip():
    interconnection = ct.series(ct.ss(-5, 5, 1, 0), make_pendulum())
    plants = [
        smc.Plant(ct.ss(make_cart(2), inputs="force"), dead_time=0.15, dt=0.1, time_unit="min"),
        smc.Plant(ct.tf(1, [1, 1]), operating_point=(None, 1, 20)),
        smc.Plant(make_pendulum(), dead_time=0.1, dt=0.1),
        smc.Plant(interconnection, operating_point=(0, 0)),
        smc.UncertainPlant(make_cart, {"mass": (1, 9)}),
        smc.UncertainPlant([make_cart(1), make_cart(2)], input_gain=(1, 2)),
        smc.UncertainPlant(make_pendulum(), {"length": (1, 2)}, input_gain=(1, 2)),
        smc.UncertainPlant(interconnection, {"length": (1, 2)}),
    ]
    for plant in plants:
        expected_repr, copy = repr(plant), pickle.loads(pickle.dumps(plant))
        assert repr(copy) == expected_repr and type(copy.sys) is type(plant.sys)
        if isinstance(plant, smc.UncertainPlant):
            upper_bounds = {name: high for name, (_, high) in plant.ranges.items()}
            plant, copy = plant.member(**upper_bounds), copy.member(**upper_bounds)
        assert np.array_equal(copy.to_ss().A, plant.to_ss().A) and np.array_equal(
            copy.to_ss().B, plant.to_ss().B
        )


def test_instance_with_default_labels_inherits_nominal_labels():
    named = ct.ss(make_cart(1), inputs="force", outputs="travel")
    scaled = 2 * named
    instance = smc.UncertainPlant([named, scaled], nominal=0).member(index=1).to_ss()
    assert (instance.input_labels, instance.output_labels, scaled.output_labels) == (
        ["force"],
        ["travel"],
        ["y[0]"],
    )


def make_car(pull=0.0, dt=0):
    def compute_update(t, x, u, params):
        _, _, heading, speed = x
        acceleration = u[0] - params["drag"] * speed**2 - pull * x[0] ** 3
        return (x if dt else 0) + (dt or 1) * np.array(
            [speed * np.cos(heading), speed * np.sin(heading), u[1], acceleration]
        )

    sys = ct.nlsys(
        compute_update, lambda t, x, u, p: x[:2], states=4, inputs=2, outputs=2, params={"drag": 0.01}, dt=dt
    )
    return smc.Plant(sys, operating_point=([0, 0, 0, 20], [4, 0]))


@pytest.mark.parametrize("dt", [0, 0.01])
def test_drifting_instances_keep_nominal_speed(dt):
    point = smc.UncertainPlant(make_car(dt=dt), {"drag": (0.005, 0.03)}).member(drag=0.03).operating_point
    assert [*point.states, *point.inputs] == pytest.approx([0, 0, 0, 20, 12, 0])


def test_drifting_plant_has_no_linear_model_and_requires_constant_drift():
    with pytest.raises(smc.DesignError, match=r"no equilibrium.*\['x\[0\]'\] drift at the steady rates 20"):
        make_car().to_ss()
    with pytest.raises(smc.DesignError, match="no equilibrium of the plant: the residual"):
        make_car(pull=1e-3)
