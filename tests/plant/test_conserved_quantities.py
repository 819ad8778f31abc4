"""Plants with a conserved quantity, compared with minimal models of the same dynamics."""

import control as ct
import numpy as np
import pytest
from support import assert_same_roots

import control_smc as smc
from control_smc.plant.description import get_linear_model

AREAS, STIFFNESS, MASS, FLOW_GAIN = np.array([2e-3, 1.2e-3]), 1e12, 200.0, 1e-3


def make_cylinder(leakage=0.0):
    """Return a cylinder with the states position, velocity and two chamber pressures, in SI units."""
    A = np.zeros((4, 4))
    A[0, 1] = 1
    A[1, 1:] = np.r_[-2e3, AREAS * [1, -1]] / MASS
    A[2:, 1] = STIFFNESS * AREAS * [-1, 1]
    A[2, 2] = -leakage
    return ct.ss(A, STIFFNESS * FLOW_GAIN * np.c_[[0, 0, 1, -1]], np.eye(4)[[0, 2, 3]], 0)


def compute_attitude_rates(t, x, torque, params):
    scalar, vector, rate = x[0], x[1:4], x[4:]
    inertia = params["scale"] * np.array([9.0, 10, 7])
    acceleration = (torque - np.cross(rate, inertia * rate)) / inertia
    return np.r_[-vector @ rate / 2, (scalar * rate + np.cross(vector, rate)) / 2, acceleration]


def make_rigid_body(quaternion=(1, 0, 0, 0), scale=1.0):
    sys = ct.nlsys(compute_attitude_rates, None, states=7, inputs=3, params={"scale": scale})
    return smc.Plant(sys, operating_point=(np.r_[quaternion, 0, 0, 0], 0))


def test_setpoint_range_of_quaternion_stays_on_unit_sphere():
    surface = smc.output_sliding_surface(make_rigid_body(), track=[1, 2, 3], settling_time=20)
    with pytest.warns(smc.DesignWarning, match=r"x\[1\] to the range from -0\.[789]\d* to 0\.[789]"):
        smc.sliding_mode_controller(surface, 0.1, limits=1)


def test_quaternion_slew_converges_with_inertia_error_and_noise():
    quaternion = (0.8, 0.2, -0.4, 0.4)
    output_limits = {1: (-0.2, 0.5), 2: (-0.6, 0.1), 3: (0, 0.6)}
    surface = smc.output_sliding_surface(make_rigid_body(quaternion), track=[1, 2, 3], settling_time=20)
    controller = smc.sliding_mode_controller(surface, 0.1, limits=1, output_limits=output_limits)
    noise = 1e-5 * np.random.default_rng(0).standard_normal((7, 801))
    initial_state = [0.9, 0.3, -0.1, 0.3, 0, 0, 0]
    plant, reference = make_rigid_body(quaternion, 1.2), quaternion[1:]
    response = smc.sampled_response(plant, controller, 80, initial_state, reference=reference, noise=noise)
    assert response.x[:4, -1] == pytest.approx(quaternion, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"dt": 1e-3, "dead_time": 1.5e-3}])
@pytest.mark.parametrize("design", ["sliding", "lqi"])
def test_pressure_offset_is_kept_and_leaves_no_position_error(design, options):
    plant = smc.Plant(make_cylinder(), **options)
    if design == "sliding":
        surface = smc.output_sliding_surface(plant, track=[0], settling_time=0.2)
        controller = smc.sliding_mode_controller(surface, 1e-3)
    else:
        weights = np.r_[1e3, np.zeros(plant.to_ss().nstates - 1), 1e5]
        controller = smc.lqr_baseline(plant, 1e-3, weights, kind="lqi", track=[0])
    initial_state = np.r_[0, 0, 3e6, 5e6, np.zeros(plant.to_ss().nstates - 4)]
    response = smc.sampled_response(plant, controller, 3, initial_state, reference=0.01)
    conserved = np.array([STIFFNESS * (AREAS[0] - AREAS[1]), 0, 1, 1]) @ response.x[:4]
    assert response.y[0, -1] == pytest.approx(0.01, rel=1e-5)
    assert conserved == pytest.approx(8e6, rel=1e-8)


def test_analysis_equals_that_of_minimal_realisation():
    plant = make_cylinder()
    level_set = np.vstack([np.eye(3), [-STIFFNESS * (AREAS[0] - AREAS[1]), 0, -1]])
    minimal = ct.ss(plant.A[:3] @ level_set, plant.B[:3], plant.C @ level_set, 0)
    surface = smc.output_sliding_surface(plant, [-20, -30, -40], track=[0], kind="observer")
    controller = smc.sliding_mode_controller(surface, 1e-3)
    actual, expected = smc.analyze(plant, controller), smc.analyze(minimal, controller)
    assert actual.stable
    assert actual.disk_margin == pytest.approx(expected.disk_margin, rel=1e-6)
    assert_same_roots(surface.poles, [-20, -30, -40])


def test_load_input_does_not_change_design():
    cylinder = make_cylinder()
    B = np.c_[cylinder.B, cylinder.B[:, 0] + [0, 1 / MASS, 0, 0]]
    loaded = smc.Plant(ct.ss(cylinder.A, B, cylinder.C, 0), inputs=[0])
    actual, expected = (
        smc.output_sliding_surface(plant, track=[0], settling_time=0.2) for plant in (loaded, cylinder)
    )
    assert_same_roots(actual.poles, expected.poles)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("leakage, expected_count", [(0, 1), (1e-6, 0)])
def test_detection_separates_conserved_from_slow_mode_in_any_units(seed, leakage, expected_count):
    plant, units = make_cylinder(leakage), 10 ** np.random.default_rng(seed).uniform(-2, 2, 4)
    rescaled = ct.ss(plant.A * units / units[:, None], plant.B / units[:, None], plant.C * units, 0)
    assert len(get_linear_model(rescaled).dependent_states) == expected_count


def test_public_model_and_zeros_keep_conserved_mode():
    plant = ct.ss([[-1, 1], [0, 0]], [[1], [0]], [[1, 0]], 0)
    assert np.array_equal(smc.Plant(plant).to_ss().A, plant.A)
    assert smc.invariant_zeros(plant) == pytest.approx([0], abs=1e-12)


MOMENTUM_WHEEL = ct.ss([[0, 1, 0], [0, 0, 0], [0, 0, 0]], [[0, 0], [-1, 1], [1, 0]], np.eye(3), 0)
DRIFTING_CENTRE_OF_MASS = ct.ss(np.kron(np.eye(2), np.eye(2, k=1)), np.c_[[0, 1, 0, -1]], np.eye(4), 0)


@pytest.mark.parametrize(
    "plant, track, message",
    [
        (make_rigid_body(), [0, 1, 2], "zero at the origin"),
        (make_cylinder(), None, r"not stabilisable.*conserved quantity.*track=\["),
        (smc.Plant(MOMENTUM_WHEEL, inputs=[0]), [0], "not stabilisable"),
        (DRIFTING_CENTRE_OF_MASS, [0], "not stabilisable"),
    ],
)
def test_mode_that_is_needed_or_not_constant_raises_design_error(plant, track, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(plant, track=track)


def test_regulator_of_nonlinear_model_warns():
    with pytest.warns(smc.DesignWarning, match=r"conserved quantity.*\['x\[0\]'\]"):
        smc.lqr_baseline(make_rigid_body(), 0.1)
