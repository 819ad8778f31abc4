"""`tune` treats operating points, limits and output limits as part of the specification."""

import re
from functools import partial

import control as ct
import numpy as np
import pytest
from support import call_without_warnings
from uncertain_plants import make_cart, make_hoist, make_magnet, make_tank, measure_first_step, simulate_loop

import control_smc as smc

LAG = ct.ss(-1, 1, 1, 0)
tune = partial(smc.tune, track=[0], settling_time=2, budget=150, progress=False)


def parse_reported_value(tuning, description):
    return float(re.search(rf"{description} (\S+)", str(tuning))[1])


def test_first_step_settles_when_equilibrium_inputs_differ():
    make_plant = partial(
        make_hoist, unit=1e3
    )  # In kilometres, a unit step is far larger than the start-up error.
    tuning = tune(smc.UncertainPlant(lambda mass: make_plant(mass), {"mass": (1, 1.6)}), 0.02)
    times, startup_errors = zip(
        *(measure_first_step(make_plant(mass), tuning.controller, 400, 9.81 * mass) for mass in (1, 1.6)),
        strict=True,
    )
    assert tuning.met and max(times) <= tuning.figures["first_step"] <= 2 + 1e-9
    assert parse_reported_value(tuning, "equilibrium input is estimated:") == pytest.approx(
        max(startup_errors), rel=0.01
    )


def test_infeasible_first_step_reports_instance_and_equilibrium_input():
    tanks = smc.UncertainPlant([make_tank(0.3), make_tank(0.7)])
    with pytest.warns(
        smc.DesignWarning, match=r"first_step is .* index = 0.*steady input is 0\.3.* starts with 0\.7"
    ):
        tuning = tune(tanks, 1, settling_time=40, require={"first_step": 1}, timepts=1, reference=2, budget=1)
    assert not tuning.met and tuning.figures["first_step"] > 1


def test_roundoff_in_equilibrium_inputs_adds_no_first_step_bound():
    plants = smc.UncertainPlant([smc.Plant(LAG, operating_point=([0], [u])) for u in (0, 1e-13)])
    assert "first_step" not in tune(plants, 0.1, budget=1).figures


def test_equilibrium_input_outside_limits_is_reported():
    tanks = smc.UncertainPlant(make_tank, {"valve": (0.3, 0.7)})
    with pytest.warns(smc.DesignWarning, match=r"valve = 0.7 needs a steady input of .*0\.7.*outside limits"):
        tuning = tune(tanks, 0.5, settling_time=15, limits=(0, 0.6), budget=60)
    assert not tuning.met and "NOT MET\n# the plant instance with valve = 0.7" in str(tuning)


def test_symmetric_plant_gets_symmetric_controller():
    def make_platform(mass):  # The platform has two jacks, each with a sensor.
        B = np.array([[1, 0.3], [0.3, 1]]) / mass
        return smc.Plant(ct.ss(-np.eye(2), B, np.eye(2), 0), operating_point=([0, 0], [mass, mass]))

    tuning = tune(
        smc.UncertainPlant([make_platform(1), make_platform(1.5)]), 0.05, track=[0, 1], settling_time=3
    )
    y, _ = simulate_loop(make_platform(1.5), tuning.controller, [1, 1], 100, 1.5)
    assert tuning.met and abs(y[:, 0] - y[:, 1]).max() < 1e-6


def test_report_includes_peak_input_and_disturbance_error():
    plant = 3 * LAG
    tuning = tune(plant, 0.05, budget=60)
    peak = abs(simulate_loop(plant, tuning.controller, 1, 200)[1]).max()
    error = abs(simulate_loop(plant, tuning.controller, 0, 200, u_equilibrium=-1)[0]).max()
    assert parse_reported_value(tuning, "unit reference step:") == pytest.approx(peak, rel=0.01)
    assert parse_reported_value(tuning, "unit input disturbance:") == pytest.approx(error, rel=0.01)


def test_output_limits_hold_on_every_instance_in_large_steps():
    carts = smc.UncertainPlant([make_cart(1), make_cart(4)])
    options = {"limits": 20, "output_limits": {"speed": (-1, 1)}}

    def compute_peak_speed(controller):
        # The violation depends on the instant of a reversal, so the reference reverses at irregular times.
        def compute_reference(t):
            return 3 * np.sign(np.sin(0.05 * t**2))

        responses = [
            simulate_loop(make_cart(mass), controller, compute_reference, 500)[0] for mass in (1, 2, 4)
        ]
        return abs(np.array(responses)[..., 1]).max()

    unconstrained = tune(carts, 0.05, require={"limit_excess": 1000}, **options)
    tuning = tune(carts, 0.05, **options)
    assert tuning.met and compute_peak_speed(tuning.controller) < 1.035 < compute_peak_speed(
        unconstrained.controller
    )
    assert tuning.figures["limit_excess"] <= 3 < unconstrained.figures["limit_excess"]


def test_infeasible_output_limits_report_instance_and_suggested_bound():
    # The heavier instance drops by 5 mm before feedback acts.
    hoists = smc.UncertainPlant([make_hoist(1.6), make_hoist(1)])
    with pytest.warns(
        smc.DesignWarning, match=r"step for the plant instance with index = 0, y\[0\] reaches -"
    ) as caught:
        tuning = tune(hoists, 0.05, settling_time=4, output_limits={0: (-1e-3, 1)}, budget=60)
    suggested_bound = float(re.search(r"'limit_excess': (\S+)}", str(caught[-1].message))[1])
    assert not tuning.met and 0 < tuning.figures["limit_excess"] <= suggested_bound


def test_divergence_of_unstable_instance_in_large_step_is_reported():
    with pytest.warns(smc.DesignWarning, match="index = 0, the plant diverges. Specify output_limits"):
        tuning = tune(
            smc.UncertainPlant([make_magnet(3), make_magnet(1)]), 0.05, settling_time=4, limits=1, budget=60
        )
    assert not tuning.met and abs(simulate_loop(make_magnet(3), tuning.controller, 5, 300)[0]).max() > 100


def test_output_limit_violation_in_scenario_is_reported():
    scenario = {"timepts": 2, "disturbance": 100, "settling_time": None, "budget": 1}
    with pytest.warns(smc.DesignWarning, match="limit_excess is .* violates its bound of 3"):
        tuning = tune(LAG, 0.1, output_limits={0: (-1, 1)}, **scenario)
    response = call_without_warnings(smc.sampled_response, LAG, tuning.controller, 2, disturbance=100)
    assert not tuning.met and tuning.figures["limit_excess"] == pytest.approx(100 * (response.y.max() - 1))


def make_oven(loss):
    """Return an oven whose operating point has a nonzero power and flow."""
    model = ct.ss([[-loss, 0], [1, -1]], [[1, 0], [0, -2]], [[0, 1]], 0, inputs=["power", "flow"])
    return smc.Plant(model, inputs=["power"], operating_point=(0, [5 * loss, 1], [5]))


def test_generated_code_preserves_disturbance_feedforward():
    ovens = smc.UncertainPlant(make_oven, {"loss": (0.8, 1.2)})
    tuning, namespace = (
        tune(ovens, 0.1, settling_time=6, feedforward=["flow"], budget=60),
        {"smc": smc, "plant": ovens},
    )
    call_without_warnings(exec, str(tuning), namespace)
    errors = [
        abs(
            smc.sampled_response(
                make_oven(loss), controller, 24, reference=5, disturbance=lambda t: t >= 15
            ).y[0, 150:]
            - 5
        )
        for loss in (0.8, 1.2)
        for controller in (tuning.controller, namespace["controller"])
    ]
    assert tuning.met and "ct.ss(" in tuning.code and np.array_equal(errors[0], errors[1])
    assert parse_reported_value(tuning, "with feedforward:") == pytest.approx(np.max(errors), rel=0.05)
    assert np.max(errors) < 0.5 * parse_reported_value(tuning, "unit input disturbance:")


def test_scenario_applies_disturbance_feedforward():
    scenario = {"disturbance": 1, "reference": 5, "window": (0, 5)}
    tuning = call_without_warnings(
        tune, make_oven(1), 0.1, 5, settling_time=None, feedforward=["flow"], budget=1, **scenario
    )
    error = smc.compare(make_oven(1), {"": tuning.controller}, 5, **scenario).metrics[""].error
    assert tuning.controller.input_labels[-1] == "flow" and tuning.figures["error"] == pytest.approx(error)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"require": {"limit_excess": 5}}, "specify output_limits, or omit limit_excess"),
        ({"minimize": "first_step"}, "use minimize='settling_time'"),
        ({"require": {"first_step": 3}, "track": None}, "specify track"),
        ({"require": {"first_step": 3}, "timepts": 1, "settling_time": None}, "specify settling_time"),
    ],
)
def test_invalid_arguments_raise_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        tune(LAG, 0.1, **options)
