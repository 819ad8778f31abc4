"""`tune` on a scenario."""

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, assert_close, call_without_warnings, convert_to_nlsys, make_tank_plant

import control_smc as smc
from control_smc import progress

LAG = ct.ss(-1, 1, 1, 0)
SCENARIO = {"disturbance": lambda t: 1.0 * (t > 2), "noise_level": 0.01, "window": (2, 10)}


def tune_scenario(plant=LAG, budget=240, **options):
    return call_without_warnings(
        smc.tune, plant, 0.05, 10, **{**SCENARIO, "budget": budget, "progress": False, **options}
    )


def test_tune_finds_analytic_optimum_of_state_feedback():
    # From x = 1 the peak of u = -k x is k, and a larger k gives less error.
    tuning = smc.tune(LAG, 0.05, 2, 1, require={"peak_effort": 3}, family="lqr", budget=480, progress=False)
    assert tuning.met and 2.95 < -tuning.controller.D.item() <= 3


@pytest.mark.parametrize("family", ["sliding", "switching", "super-twisting", "lqg-dob", "lqi"])
def test_bounds_hold_on_new_noise_and_code_rebuilds_controller(family):
    tuning = tune_scenario(
        family=family, require={"jitter": 0.02, "disk_margin": 0.3}, limits=(-2, np.inf), delay=1
    )
    namespace = {"smc": smc, "plant": LAG}
    call_without_warnings(exec, str(tuning), namespace)
    study = smc.monte_carlo(
        LAG, {1: tuning.controller, 2: namespace["controller"]}, 10, runs=20, seed=7, **SCENARIO
    )
    assert_close(study.metrics[1]["error"], study.metrics[2]["error"], 1e-12)
    assert tuning.met and study.metrics[1]["jitter"].mean() < 0.021
    assert study.metrics[1]["error"].mean() == pytest.approx(tuning.figures["error"], rel=0.1)
    assert smc.analyze(LAG, tuning.controller, region="near").disk_margin >= 0.3


def test_tune_is_seeded_preserves_global_rng_and_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DISPLAY_DELAY", 0)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, repeated, other = (tune_scenario(budget=72, seed=seed, progress=True).code for seed in (1, 1, 2))
    assert first == repeated != other and np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    assert "tuning: " in capsys.readouterr().err


def test_extra_plants_keep_minimum_disk_margin():
    plants = [4 * LAG, LAG * ct.tf(1, [0.2, 1])]
    nominal, robust = (tune_scenario(noise_level=0, plants=extra_plants) for extra_plants in ((), plants))
    assert not all(smc.analyze(plant, nominal.controller).stable for plant in plants)
    assert robust.met and all(smc.analyze(plant, robust.controller).disk_margin >= 0.05 for plant in plants)


def test_infeasible_bound_is_reported_with_its_violation():
    def initial_output(response):
        return response.y[0, 0]

    with pytest.warns(
        smc.DesignWarning, match="initial_output is 1, which violates its bound of 0.8 by 25.0%"
    ):
        tuning = smc.tune(
            LAG, 0.05, 2, 1, require={initial_output: 0.8}, family="lqr", budget=72, progress=False
        )
    assert not tuning.met and str(tuning).startswith("# NOT MET")


def test_nonlinear_plant_is_tuned_in_user_units():
    require = {"overshoot": 2, "noise_gain": 1}
    tuning = call_without_warnings(
        smc.tune,
        make_tank_plant(),
        5,
        500,
        require=require,
        track=[0],
        limits=(0, 0.05),
        reference=4.5,
        budget=240,
    )
    info = smc.sampled_response(make_tank_plant(), tuning.controller, 500, reference=4.5).step_info()
    assert tuning.met and info["Overshoot"] <= 2 and info["SettlingTime"] < 250


@pytest.mark.parametrize(
    "options, message",
    [
        ({"family": "pid"}, "specify one of"),
        ({"require": ["jitter"]}, "must map"),
        ({"require": {"peak": 1}}, "require contains the unknown metric 'peak'"),
        ({"minimize": lambda response: response.y}, "one real number"),
        ({"minimize": "overshoot"}, "require a reference step"),
        ({"minimize": "layer", "family": "lqg"}, "no sliding variable"),
        ({"band": True, "noise_level": 0}, "requires a nonzero noise_level"),
        ({"family": "lqr", "track": [0]}, "no integrators"),
        ({"disturbance": None, "noise_level": 0}, "no excitation"),
        ({"plants": 3}, "list of plants"),
        ({"plants": [AIRCRAFT]}, "same signals as sys"),
        ({"plants": [LAG + 1]}, "same feedthrough"),
        ({"plant": ct.ss(1, 1, 1, 0), "plants": [ct.ss(1, 0, 1, 0)]}, "no controller of family='sliding'"),
        ({"plant": ct.ss(-np.eye(61), np.ones((61, 1)), np.ones((1, 61)), 0)}, "at most 60"),
    ],
)
def test_invalid_arguments_raise_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        tune_scenario(budget=1, **options)


def test_too_many_time_points_raise_design_error():
    with pytest.raises(smc.DesignError, match="shorten timepts"):
        smc.tune(convert_to_nlsys(LAG), 1e-6, 1.1, 1)


@pytest.mark.parametrize(("denominator", "settling_time"), [([1, 1, 0], 2), ([1, 1], 2)])
def test_tuned_controller_leaves_no_lasting_offset_after_disturbance(denominator, settling_time):
    plant = ct.tf(1, denominator)
    tuning = smc.tune(plant, 0.05, track=[0], settling_time=settling_time, progress=False)
    error = abs(smc.sampled_response(plant, tuning.controller, 6 * settling_time, disturbance=1).y[0])
    assert error[-1] < 0.05 * error.max()
