import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, PLANTS, assert_close, assert_same_roots, build_controller, design_surface

import control_smc as smc
from control_smc.plant.description import get_linear_model

INTEGRATOR_CHAIN = ct.ss(np.eye(3, k=1), np.eye(3)[:, 2:], np.eye(1, 3), 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("plant", [*PLANTS.values(), INTEGRATOR_CHAIN, smc.examples.quadruple_tank()])
def test_roundoff_entries_do_not_change_design(plant, seed):
    generator = np.random.default_rng(seed)
    perturbed = ct.ss(*(M + 1e-16 * generator.standard_normal(M.shape) * (M == 0) for M in ct.ssdata(plant)))
    clean, actual = (build_controller(design_surface(model)) for model in (plant, perturbed))
    assert (actual.surface.kind, actual.dt, actual.delay) == (clean.surface.kind, clean.dt, 0)
    assert_close(actual.surface.H, clean.surface.H, 1e-6)
    assert_same_roots(smc.invariant_zeros(perturbed), smc.invariant_zeros(plant))


@pytest.mark.parametrize("seed", range(6))
def test_units_spanning_eight_decades_are_not_roundoff(seed):
    x, u, y = (10 ** np.random.default_rng([seed, size]).uniform(-4, 4, size) for size in (4, 2, 3))
    plant = ct.ss(AIRCRAFT.A * x / x[:, None], AIRCRAFT.B * u / x[:, None], AIRCRAFT.C * x * y[:, None], 0)
    assert np.array_equal(design_surface(plant).plant.A, plant.A)
    assert_same_roots(design_surface(plant).poles, design_surface(AIRCRAFT).poles, rtol=1e-4)


def test_small_companion_form_entries_are_kept():
    poles = -1e-3 * np.arange(1, 7)
    assert_same_roots(smc.Plant(ct.zpk([], poles, 1)).to_ss().poles(), poles, rtol=1e-6)


def test_output_in_small_units_is_simulated_and_tracked():
    stage = ct.ss(-50, 2e-7, [[1], [3e15]], 0)  # The outputs are a position in m and a frequency in Hz.
    run = smc.sampled_response(stage, build_controller(design_surface(stage, track=[0])), 1, reference=1e-8)
    assert run.y[0, -1] == pytest.approx(1e-8) and np.array_equal(run.y[0], run.x[0])


def test_roundoff_is_removed_for_design_but_not_simulation():
    plant = ct.ss(np.diag([-1.0, -2]), np.eye(2), [[1, 6e-17], [0, 1]], [[1e-17, 0], [0, 0]])
    controller = build_controller(design_surface(plant))
    assert controller.surface.plant.C[0, 1] == 0 and controller.delay == 0
    assert smc.sampled_response(plant, controller, 1, [0, 1]).y[0, 0] == 6e-17


def test_small_coupling_of_hidden_state_is_kept():
    plant = ct.ss([[-1, 1e-14], [0, -2]], [[1e4], [0]], [[1e-4, 0]], 0)
    assert design_surface(plant).plant.A[0, 1] == 1e-14


def test_small_stiffness_is_kept_at_low_bandwidth():
    orbit = ct.ss([[0, 1], [-4e-14, 0]], [[0], [1]], [[1, 0]], 0)
    controller = build_controller(design_surface(orbit, track=[0], settling_time=3e7))
    assert smc.sampled_response(orbit, controller, 9e7, reference=1).step_info()["SettlingTime"] <= 3e7


def test_roundoff_removal_keeps_real_entries_in_any_units():
    generator, plant = np.random.default_rng(0), smc.examples.quadruple_tank()
    A, B, C, _ = (M + 1e-16 * generator.standard_normal(M.shape) * (M == 0) for M in ct.ssdata(plant))
    for _ in range(40):
        x, u, y = (10 ** generator.uniform(-9, 9, size) for size in (4, 2, 2))
        cleaned = get_linear_model(
            ct.ss(A * x / x[:, None], B * u / x[:, None], C * x * y[:, None], 0)
        ).remove_roundoff()
        assert all(getattr(cleaned, part)[getattr(plant, part) != 0].all() for part in "ABC")


def make_vented_plant(vent_gain, unit=1.0):
    B = np.array([[vent_gain * unit, -2], [0, 1]])
    return ct.ss([[3, 1], [0, -1]], B, np.eye(2), 0, inputs=["vent", "pump"])


@pytest.mark.parametrize(
    "action",
    [
        smc.output_sliding_surface,
        lambda plant: smc.output_sliding_surface(plant.sample(0.01)),
        lambda plant: smc.SlidingSurface(plant, np.eye(2)),
        lambda plant: smc.lqr_baseline(plant, 0.01),
        lambda plant: smc.tune(plant, 0.01, track=[0], settling_time=2),
    ],
)
def test_warning_names_input_with_only_roundoff_entries(action):
    with pytest.raises(smc.DesignWarning, match=r"the input 'vent' has no entry above 3.*e-1\d in B"):
        action(make_vented_plant(3e-16))


@pytest.mark.parametrize(
    "B, C, named",
    [
        (1, [[1], [6e-17]], r"the output 'y\[1\]'"),
        (1, [[1e-16], [1], [2e-16]], r"each of the outputs \['y\[0\]', 'y\[2\]'\]"),
        (1e-16, 1, r"the input 'u\[0\]'"),
    ],
)
def test_warning_names_negligible_outputs_and_single_input(B, C, named):
    with pytest.warns(smc.DesignWarning, match=named):
        smc.output_sliding_surface(ct.ss(-1, B, C, 0))


def test_suggested_fixes_for_negligible_input_give_bounded_gain():
    assert abs(build_controller(smc.output_sliding_surface(make_vented_plant(0))).to_ss().D).max() < 1e3
    assert (
        abs(
            build_controller(smc.output_sliding_surface(smc.Plant(make_vented_plant(3e-16), inputs="pump")))
            .to_ss()
            .D
        ).max()
        < 1e3
    )
    assert (
        abs(build_controller(smc.output_sliding_surface(make_vented_plant(3e-16, unit=1e15))).to_ss().D).max()
        < 1e3
    )


def test_small_output_matrix_of_slow_process_is_not_negligible():
    process = ct.ss(np.eye(5, k=1) - 1e-3 * np.eye(5), np.eye(5)[:, 4:], 1e-15 * np.eye(1, 5), 0)
    assert process.dcgain() == pytest.approx(1) and smc.output_sliding_surface(process).kind == "observer"
