"""`tune` with a settling time and on uncertain plants. Budgets are small, so the plants are low-order."""

import re

import control as ct
import numpy as np
import pytest
from support import call_without_warnings

import control_smc as smc

DT = 0.05
LAG = ct.ss(-1, 1, 1, 0)


def make_lag(gain, corner=1.0):
    return ct.ss(-corner, corner * gain, 1, 0)


UNCERTAIN_LAG = smc.UncertainPlant(make_lag, {"gain": (1, 3)})


def tune_settling(plant, dt=DT, *arguments, **options):
    defaults = {"track": [0], "settling_time": 2, "budget": 72, "progress": False}
    return smc.tune(plant, dt, *arguments, **(defaults | options))


def assert_meets_specification(plant, controller, settling_time, overshoot=5, margin=0.3):
    """Check the specification by simulation, which is independent of the metrics of `tune`."""
    info = smc.sampled_response(plant, controller, 6 * settling_time, reference=1).step_info()
    assert info["SettlingTime"] <= settling_time + 1e-9 and info["Overshoot"] <= overshoot
    disturbance_response = smc.sampled_response(plant, controller, 6 * settling_time, disturbance=1)
    assert (
        abs(disturbance_response.y[0, disturbance_response.time >= 3 * settling_time]).max()
        <= 0.2 * abs(disturbance_response.y[0]).max()
    )
    assert smc.analyze(plant, controller).disk_margin >= margin


def assert_code_rebuilds_controller(tuning, plant):
    namespace = {"smc": smc, "plant": plant}
    call_without_warnings(exec, str(tuning), namespace)
    assert namespace["controller"].specification == tuning.controller.specification
    steppers = [controller.stepper() for controller in (tuning.controller, namespace["controller"])]
    law, generator = tuning.controller._law, np.random.default_rng(0)
    for e in law.origin + 5 * generator.standard_normal((20, len(law.origin))):
        y, r = np.split(e, [law.measurement_count])
        arguments = (y, r.reshape(-1, len(law.track)).squeeze()) if law.track else (y,)
        assert np.array_equal(steppers[0](*arguments), steppers[1](*arguments))


@pytest.mark.parametrize("family", ["sliding", "lqg-dob", "lqi"])
def test_every_instance_meets_bounds_and_code_rebuilds_controller(family):
    tuning = tune_settling(UNCERTAIN_LAG, family=family, delay=1, require={"overshoot": 3}, budget=120)
    assert tuning.met and isinstance(tuning.controller, smc.SlidingModeController) == (family == "sliding")
    for gain in (1, 1.37, 3):
        assert_meets_specification(make_lag(gain), tuning.controller, 2, overshoot=3)
    assert tuning.figures["noise_gain"] == pytest.approx(
        smc.analyze(make_lag(3), tuning.controller).noise_gain
    )
    assert tuning.controller.specification == {"settling_time": 2, "overshoot": 3}
    assert "for the plant instance with gain = 3" in str(
        tuning
    ) and "other instances are not verified" in str(tuning)
    assert_code_rebuilds_controller(tuning, UNCERTAIN_LAG)


def test_worst_case_search_finds_interior_instance():
    def make_peaked_lag(first, second):
        return make_lag(1 + 3 / (1 + 150 * ((first - 0.31) ** 2 + (second - 0.77) ** 2)))

    tuning = tune_settling(
        smc.UncertainPlant(make_peaked_lag, {"first": (0, 1), "second": (0, 1)}), settling_time=3
    )
    assert tuning.met
    assert_meets_specification(make_lag(4), tuning.controller, 3)
    assert tuning.figures["disk_margin"] == pytest.approx(
        smc.analyze(make_lag(4), tuning.controller).disk_margin, rel=0.01
    )


def test_tune_supports_many_parameters_with_non_identifier_names():
    ranges = {f"part {index}": (0.9, 1.1) for index in range(4)}
    plant = smc.UncertainPlant(lambda **parts: make_lag(np.prod(list(parts.values()))), ranges)
    tuning = tune_settling(plant)
    for gain in (0.9**4, 1.1**4):
        assert_meets_specification(make_lag(gain), tuning.controller, 2)
    assert_code_rebuilds_controller(tuning, plant)


def test_tune_supports_mimo_plants_of_different_order():
    pair = ct.ss(-np.eye(2), [[1, 0.6], [0.5, 1]], np.eye(2), 0)
    plants = [pair, pair * ct.ss(-10 * np.eye(2), np.diag([12, 8]), np.eye(2), 0)]
    options = {"track": [0, 1], "require": {"coupling": 0.1}, "settling_time": 3, "budget": 120}
    tuning = tune_settling(smc.UncertainPlant(plants), **options)
    tuning_in_other_units = tune_settling(
        smc.UncertainPlant([ct.ss([], [], [], np.diag([1, 1e3])) * plant for plant in plants]), **options
    )
    peak = max(
        abs(smc.sampled_response(plant, tuning.controller, 12, reference=r).y[1 - i]).max()
        for plant in plants
        for i, r in enumerate(np.eye(2))
    )
    assert tuning.met and tuning.figures["coupling"] == pytest.approx(peak, rel=0.05)  # The scales are close.
    assert tuning_in_other_units.met and tuning_in_other_units.figures["coupling"] <= 0.1
    assert "not verified" not in str(tuning)


@pytest.mark.parametrize("time_unit, input_unit, output_unit", [(1e4, 3e-7, 2e2), (1 / 60, 7.0, 1e-3)])
def test_units_do_not_matter(time_unit, input_unit, output_unit):
    def make_rescaled_lag(gain):
        return ct.ss(-time_unit, time_unit * gain * input_unit, output_unit, 0)

    rescaled_plant = smc.UncertainPlant(make_rescaled_lag, {"gain": (1, 3)})
    original = tune_settling(UNCERTAIN_LAG)
    rescaled = tune_settling(rescaled_plant, DT / time_unit, settling_time=2 / time_unit)
    assert original.met and rescaled.met
    noise_gain = input_unit * output_unit * rescaled.figures["noise_gain"]
    # The printed parameters have four significant digits in either set of units.
    assert noise_gain == pytest.approx(original.figures["noise_gain"], rel=0.005)


def test_seed_does_not_affect_search_for_settling_time():
    assert tune_settling(LAG, seed=0).code == tune_settling(LAG, seed=1).code


def test_unstable_start_points_are_stabilised():
    plant = smc.UncertainPlant(
        lambda mass: ct.ss([[0, 1], [0, 0]], [[0], [1 / mass]], [[1, 0]], 0), {"mass": (1, 9)}
    )
    tuning = tune_settling(plant, 0.005, budget=20)
    assert tuning.met and tuning.controller.specification["settling_time"] == 2


def test_infeasible_settling_time_reports_instance_and_feasible_time():
    plant = smc.UncertainPlant(lambda wait: smc.Plant(LAG, dead_time=wait, dt=0.25), {"wait": (0.5, 1)})
    with pytest.warns(
        smc.DesignWarning, match="settling_time is .* for the plant instance with wait = "
    ) as caught:
        tuning = tune_settling(plant, 0.25, settling_time=2, budget=72)
    settling_time = float(re.search(r"settling_time=(\S+) can be met", str(caught[-1].message))[1])
    assert not tuning.met and str(tuning).startswith("# NOT MET") and 2 < settling_time < 20
    assert_meets_specification(plant.member(wait=1), tuning.controller, settling_time)
    assert tune_settling(plant, 0.25, settling_time=settling_time, budget=72).met


def test_unstabilisable_plant_set_is_reported():
    with pytest.warns(
        smc.DesignWarning, match="unstable for the plant instance with index = .*They are also violated"
    ):
        tuning = tune_settling(smc.UncertainPlant([LAG, -LAG]), budget=1)
    assert not tuning.met and tuning.figures["disk_margin"] == 0


def test_tune_minimises_settling_time():
    tuning = tune_settling(LAG, minimize="settling_time", require={"noise_gain": 3}, budget=120)
    settling_time = tuning.controller.specification["settling_time"]
    assert tuning.met and settling_time < 1
    assert_meets_specification(LAG, tuning.controller, settling_time)


def test_controller_keeps_nominal_operating_point_for_any_design_model():
    def make_vessel(outlet):
        drain = ct.nlsys(lambda t, h, q, params: q - outlet * np.sqrt(abs(h)), None, inputs=1, states=1)
        return smc.Plant(drain, operating_point=([4], [2 * outlet]))

    plant = smc.UncertainPlant(make_vessel, {"outlet": (0.5, 1)}, nominal={"outlet": 0.51})
    tuning = tune_settling(plant, limits=(0, 3))
    response = smc.sampled_response(plant, tuning.controller, 1, reference=4)
    assert tuning.met and np.allclose(response.u, 1.02) and np.allclose(response.y, 4)
    assert_code_rebuilds_controller(tuning, plant)


def test_tune_supports_regulator_and_unspecified_sampling_period():
    plant = ct.ss([[1, 0.1], [0.1, 1]], [[0.005], [0.1]], [[1, 0]], 0, True)
    tuning = tune_settling(plant, 0.1, track=None, settling_time=6, require={"disk_margin": 0.2}, budget=120)
    for initial_state in np.eye(2):
        y = abs(smc.sampled_response(plant, tuning.controller, 24, initial_state).y[0])
        assert tuning.met and y[60:].max() <= 0.02 * y.max()
    tracking = tune_settling(ct.ss(0.99, 0.01, 1, 0, True), 0.01)
    assert tracking.met
    assert_code_rebuilds_controller(tracking, ct.ss(0.99, 0.01, 1, 0, True))


def test_noise_level_makes_jitter_the_objective():
    tuning = tune_settling(LAG, noise_level=0.1)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (1, 100_001))
    u = smc.sampled_response(LAG, tuning.controller, 5000, noise=noise).u
    assert tuning.figures["jitter"] == pytest.approx(u.std(), rel=0.05)


def test_scenario_bounds_hold_on_every_instance():
    scenario = {"disturbance": 1, "window": (0, 5)}
    tuning = call_without_warnings(
        tune_settling,
        UNCERTAIN_LAG,
        DT,
        5,
        **scenario,
        settling_time=None,
        require={"peak_effort": 1.2},
        budget=120,
    )
    runs = [
        smc.compare(make_lag(gain), {"": tuning.controller}, 5, **scenario).metrics[""]
        for gain in (1, 2.2, 3)
    ]
    assert tuning.met and max(run.peak_effort for run in runs) <= 1.2
    assert tuning.figures["error"] == pytest.approx(max(run.error for run in runs))
    assert_code_rebuilds_controller(tuning, UNCERTAIN_LAG)


@pytest.mark.parametrize("family, settling_time", [("sliding", 2), ("lqg-dob", None)])
def test_scenario_is_simulated_with_constraint_options(family, settling_time):
    constraint_options = {
        "limits": 4,
        "rate_limit": 10,
        "output_limits": {0: (-np.inf, 2.5)},
        "reference_order": 1,
    }
    scenario = {"reference": lambda t: [[1 + t], [1]], "window": (0, 2)}
    options = {"require": {"error": 10}, "family": family, "settling_time": settling_time, "budget": 36}
    tuning = call_without_warnings(tune_settling, LAG, 0.1, 2, **scenario, **constraint_options, **options)
    response = smc.sampled_response(LAG, tuning.controller, 2, reference=scenario["reference"])
    assert abs(np.diff(response.u)).max() <= 1 + 1e-9
    assert tuning.figures["error"] == pytest.approx(np.sqrt(np.mean((response.y - 1 - response.time) ** 2)))
    assert all(f"{name}=" in tuning.code for name in constraint_options)
    assert_code_rebuilds_controller(tuning, LAG)


def test_wrapped_angle_takes_shortest_direction():
    shaft = ct.ss(0, 1, 1, 0)
    tuning = tune_settling(shaft, wrap={0: 360})
    assert smc.sampled_response(shaft, tuning.controller, 8, reference=350).y[0, -1] == pytest.approx(
        -10, rel=0.02
    )
    assert_code_rebuilds_controller(tuning, shaft)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"settling_time": None}, "are both None"),
        ({"settling_time": -1}, "settling_time"),
        ({"settling_time": 1e9}, "increase dt"),
        ({"disturbance": 1}, "disturbance is a scenario argument"),
        ({"require": {"peak_effort": 1}}, "peak_effort is a metric of a simulation"),
        ({"require": {"settling_time": 1}}, "specified twice"),
        ({"require": {"overshoot": 1}, "track": None}, "specify track"),
        (
            {"require": {"rise_time": 1}, "timepts": 1, "disturbance": 1},
            "rise_time requires a reference step",
        ),
        ({"require": {"recovery": 0.1}, "timepts": 1, "settling_time": None}, "specify settling_time"),
        ({"minimize": "jitter"}, "specify noise_level"),
        ({"family": "switching"}, "depends on the step size"),
        ({"band": True, "noise_level": 1}, "depends on the step size"),
        ({"family": "lqr", "track": None}, "neither tracks a reference"),
        ({"output_limits": {0: (-1, 1)}, "track": None}, "this controller has no reference"),
        ({"plant": smc.UncertainPlant([LAG, LAG * LAG]), "family": "lqr", "track": None}, "differ in order"),
        (
            {"plant": smc.UncertainPlant([ct.ss(-np.eye(61), np.ones((61, 1)), np.ones(61), 0), LAG])},
            "at most 60",
        ),
    ],
)
def test_invalid_arguments_raise_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        tune_settling(**({"plant": LAG} | options))


def test_suggestions_for_reaching_law_and_duplicate_settling_time_work():
    def scenario_settling_time(response):
        return response.step_info()["SettlingTime"]

    options = {"timepts": 6, "reference": 1, "budget": 72}
    assert call_without_warnings(
        tune_settling, LAG, family="switching", settling_time=None, require={"settling_time": 3}, **options
    ).met
    assert (
        tune_settling(LAG, require={scenario_settling_time: 1.5}, **options).figures[scenario_settling_time]
        <= 1.5
    )
