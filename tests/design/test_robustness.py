"""Designs are checked on the instances of an uncertain plant, and against actuator gain errors."""

import pickle
import re

import control as ct
import numpy as np
import pytest
from combination_cases import make_plant_setup
from support import build_controller, close_lti_loop, design_surface, measure_step_response

import control_smc as smc


def build_cart(mass):
    return ct.ss([[0, 1], [0, -1 / mass]], [[0], [1 / mass]], [[1, 0]], 0)


def build_blender(gains=(1, 1)):
    """Return a plant with two nearly collinear inputs and two outputs."""
    return ct.ss(-np.eye(2) / 20, np.array([[1, 0.97], [0.98, 1]]) * gains / 20, np.eye(2), 0)


def test_error_names_unstable_instance():
    surface = design_surface(smc.UncertainPlant(build_cart, {"mass": (0.1, 9)}), track=[0], settling_time=1)
    with pytest.raises(smc.DesignError, match="unstable on the plant instance with mass = .*tune") as caught:
        smc.sliding_mode_controller(surface)
    with pytest.warns(smc.DesignWarning, match="unstable on the plant instance"):
        controller = smc.sliding_mode_controller(surface, check=False)
    mass = float(re.search(r"mass = (\S+)\.", str(caught.value))[1])
    assert abs(close_lti_loop(build_cart(mass), controller).poles()).max() > 1


def test_warning_reports_settling_time_of_worst_instance():
    surface = design_surface(smc.UncertainPlant(build_cart, {"mass": (3, 6)}), track=[0], settling_time=1)
    assert "the nominal plant settles within" in repr(surface)
    with pytest.warns(smc.DesignWarning, match="settling_time=1 is missed.*tune") as caught:
        controller = smc.sliding_mode_controller(surface)
    mass, reported = map(float, re.search(r"mass = (\S+) takes (\S+) s", str(caught[0].message)).groups())
    assert (
        measure_step_response(build_cart(mass), controller, 10)[0] == pytest.approx(reported, rel=0.02)
        and reported > 1
    )


def test_narrow_uncertainty_does_not_warn_and_pickles():
    surface = design_surface(
        smc.UncertainPlant(build_cart, {"mass": (4.99, 5.01)}), track=[0], settling_time=1
    )
    controller = smc.sliding_mode_controller(pickle.loads(pickle.dumps(surface)))
    np.testing.assert_array_equal(surface.H, design_surface(build_cart(5), track=[0], settling_time=1).H)
    assert pickle.loads(pickle.dumps(controller)).dt == controller.dt


def test_user_surface_is_checked_on_instances_of_different_order():
    lag = ct.tf(1, [1, 1])
    plants = smc.UncertainPlant([lag, lag * ct.tf(1, [0.3, 1]) ** 2], nominal=0)
    surface = smc.SlidingSurface(plants, 1)
    with pytest.raises(smc.DesignError, match="unstable on the plant instance with index = 1"):
        smc.sliding_mode_controller(surface, 0.01, beta=20)
    smc.sliding_mode_controller(surface, 0.01, beta=1, predictor_bandwidth=0.5)


@pytest.mark.parametrize(
    "other, message",
    [(ct.tf([0.01, 1], [1, 1]), "needs delay=1"), (ct.tf(1, [1, 1]).sample(0.3), "index = 1: .*dt")],
)
def test_incompatible_instance_raises_design_error(other, message):
    with pytest.raises(smc.DesignError, match=message):
        build_controller(design_surface(smc.UncertainPlant([ct.tf(1, [1, 1]), other], nominal=0)), 0.01)


def test_ill_conditioned_plant_warns_about_coupling():
    surface = design_surface(build_blender(), track=[0, 1], settling_time=10)
    with pytest.warns(smc.DesignWarning, match=r"tune with UncertainPlant\(plant, input_gain") as caught:
        controller = smc.sliding_mode_controller(surface)
    reported = float(re.search(r"output by (\d+)%", str(caught[0].message))[1]) / 100
    run = smc.sampled_response(build_blender((1.2, 0.8)), controller, 40, reference=[1, 0])
    assert abs(run.y[1]).max() == pytest.approx(reported, rel=0.1)
    uncertain = smc.UncertainPlant(build_blender(), input_gain=(0.8, 1.2))
    with pytest.warns(smc.DesignWarning, match="input_gain_0 = .*moves another tracked output"):
        smc.sliding_mode_controller(design_surface(uncertain, track=[0, 1], settling_time=10))


def test_default_surface_unstable_on_instance_is_replaced():
    plants = smc.UncertainPlant(build_cart, {"mass": (1, 9)}, nominal={"mass": 5})
    nominal_only = build_controller(design_surface(build_cart(5), track=[0], settling_time=1))
    assert not smc.analyze(build_cart(1), nominal_only).stable
    controller = build_controller(design_surface(plants, track=[0], settling_time=1))
    assert smc.analyze(plants, controller).disk_margin > 0.15


def test_automatic_surface_with_small_margin_at_user_delay_is_replaced():
    setup = make_plant_setup("pendulum", 0)
    dt = setup.time / 30
    controller = smc.sliding_mode_controller(setup.surface, dt, delay=1)
    assert (setup.surface.kind, controller.surface.kind) == ("static", "observer")
    assert "replaces the static surface" in str(controller)
    assert smc.analyze(setup.plant, controller).disk_margin > 0.3
    static = design_surface(setup.plant, kind="static", track=[0], settling_time=setup.time)
    with pytest.warns(smc.DesignWarning, match="disk margin is only"):
        assert smc.sliding_mode_controller(static, dt, delay=1).surface is static


def test_surface_that_is_unstable_with_weak_actuator_is_replaced_or_warns():
    plant = ct.ss([[6, 3], [0, -20]], [[0], [20]], np.eye(2), 0)
    static = design_surface(plant, kind="static", track=[0], settling_time=1)
    with pytest.warns(smc.DesignWarning, match="20% weaker than the model's, the loop is unstable"):
        controller = smc.sliding_mode_controller(static, 0.05, delay=1)
    assert smc.analyze(plant, controller).disk_margin > 0.15
    assert not smc.analyze(0.8 * plant, controller).stable

    automatic = smc.sliding_mode_controller(design_surface(plant, track=[0], settling_time=1), 0.05, delay=1)
    assert smc.analyze(0.8 * plant, automatic).stable
