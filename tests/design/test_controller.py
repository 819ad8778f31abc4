import re

import numpy as np
import pytest
from support import (
    AIRCRAFT,
    KINDS,
    PAPER,
    build_controller,
    close_lti_loop,
    design_surface,
    make_example_design,
)

import control_smc as smc


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dt": 0}, "positive"),
        ({"dt": -0.01}, "positive"),
        ({"dt": True}, "not True"),
        ({"dt": np.nan}, "NaN"),
        ({"alpha": 0.9, "beta": 3}, "not both"),
        ({"alpha": 1}, r"\|alpha\| < 1"),
        ({"alpha": -1.5}, r"\|alpha\| < 1"),
        ({"beta": 0}, "positive"),
        ({"dt": 0.01, "beta": 200, "check": False}, "lower beta"),
        ({"predictor_order": -1}, "from 0 to 10"),
        ({"predictor_order": 1.5}, "pass an integer"),
        ({"predictor_bandwidth": -1}, "positive"),
        ({"delay": 0.5}, "pass an integer"),
        ({"name": "a.b"}, "without dots"),
    ],
)
def test_invalid_options_raise_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.sliding_mode_controller(PAPER, **options)


def test_plant_passed_as_surface_raises_design_error():
    with pytest.raises(smc.DesignError, match="get one from output_sliding_surface"):
        smc.sliding_mode_controller(AIRCRAFT, 0.01)


def test_unstable_loop_error_suggests_stable_period():
    with pytest.raises(smc.DesignError, match="unstable at dt = 0.65") as caught:
        smc.sliding_mode_controller(PAPER, 0.65, beta=3)
    suggested_dt = float(re.search(r"such as dt = (\S+)\.", str(caught.value))[1])
    unchecked, working = (build_controller(PAPER, dt, beta=3, check=False) for dt in (0.65, suggested_dt))
    assert (
        abs(close_lti_loop(AIRCRAFT, working).poles()).max()
        < 1
        < abs(close_lti_loop(AIRCRAFT, unchecked).poles()).max()
    )


def test_default_beta_is_independent_of_dt():
    assert len({smc.sliding_mode_controller(PAPER, dt).beta for dt in (None, 0.01, 1e-4)}) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_default_period_is_within_bounds_of_max_period(kind):
    _, surface = make_example_design(kind)
    assert 2 < smc.max_sampling_period(surface) / smc.sliding_mode_controller(surface).dt < 30


def test_default_period_keeps_margin_with_nearly_collinear_inputs():
    plant = AIRCRAFT.copy()
    plant.B[:, 1] = plant.B[:, 0] + 0.002 * plant.B[:, 1]
    controller = smc.sliding_mode_controller(design_surface(plant))
    assert smc.analyze(plant, controller).disk_margin > 0.28


def test_dt_must_match_discrete_plant():
    with pytest.raises(smc.DesignError, match="use the plant's"):
        smc.sliding_mode_controller(smc.output_sliding_surface(AIRCRAFT.sample(0.02)), 0.01)
