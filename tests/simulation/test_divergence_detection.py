"""Linear and nonlinear simulation distinguish divergence from forced growth and from a solver failure."""

import control as ct
import numpy as np
import pytest
from support import (
    DT,
    assert_close,
    build_controller,
    call_without_warnings,
    convert_to_nlsys,
    design_surface,
    make_static_gain,
    make_tank_plant,
)

import control_smc as smc

INTEGRATOR, LAG = ct.ss(0, 1, 1, 0), ct.ss(-1, 1, 1, 0)
for_both_plant_types = pytest.mark.parametrize(
    "convert_plant", [lambda plant: plant, convert_to_nlsys], ids=["linear", "nonlinear"]
)
FRICTION = ct.nlsys(lambda t, v, u, _: u - np.sign(v), None, inputs=1, states=1)


@for_both_plant_types
@pytest.mark.parametrize("width", [0.1, 0.8])
def test_pulse_of_tenth_of_sample_is_detected_at_any_offset(convert_plant, width):
    for start in DT * (3 + np.linspace(0, 1, 23)):
        run = smc.sampled_response(
            convert_plant(INTEGRATOR),
            make_static_gain(0),
            0.1,
            disturbance=lambda t, start=start: start <= t < start + width * DT,
        )
        assert run.y[0, -1] == pytest.approx(width * DT, rel=1e-6)


def test_finer_grid_detects_shorter_pulse():
    time = DT / 20 * np.arange(100)
    run = smc.sampled_response(
        INTEGRATOR, make_static_gain(0), time, disturbance=lambda t: (t > 0.0123) & (t < 0.01236)
    )
    assert run.y[0, -1] == pytest.approx(6e-5, rel=1e-6)


@for_both_plant_types
@pytest.mark.parametrize(
    "plant, controller, signals",
    [
        (LAG, make_static_gain(-1), {"disturbance": lambda t: t > 0.955}),
        (LAG, make_static_gain(-1), {"disturbance": lambda t: np.exp(20 * t)}),
        (
            ct.ss([[-0.1, 50], [0, -0.1]], [[0], [1]], [[0, 1]], 0),
            make_static_gain(-0.1),
            {"initial_state": [0, 1]},
        ),
        (
            INTEGRATOR,
            build_controller(design_surface(INTEGRATOR, track=[0]), DT, limits=0.1),
            {"reference": 100},
        ),
        (
            INTEGRATOR,
            build_controller(design_surface(INTEGRATOR, track=[0]), DT),
            {"reference": lambda t: t**3},
        ),
    ],
    ids=["late step", "growing input", "slow transient", "long saturation", "cubic reference"],
)
def test_forced_or_transient_growth_is_not_divergence(convert_plant, plant, controller, signals):
    run = smc.sampled_response(convert_plant(plant), controller, 1, **signals)
    assert run.success and abs(run.x[0, -1]) > 1.5 * abs(run.x[0, :50]).max()


@for_both_plant_types
@pytest.mark.parametrize(
    "plant, controller, final",
    [
        (ct.ss(1.3, 1, 1, 0), make_static_gain(-1), 1),
        (ct.ss([[0.1, 5], [-5, 0.1]], [[0], [1]], [[0, 1]], 0), make_static_gain(-0.05), 5),
        (ct.ss(0.5, 1, 1, 0), build_controller(design_surface(ct.ss(0.5, 1, 1, 0)), DT, limits=0.4), 2),
        (
            ct.ss(0.5, 1, 1, 0),
            build_controller(
                smc.SlidingSurface(INTEGRATOR, 1), DT, predictor_order=0, beta=0, reaching=smc.Switching(0.1)
            ),
            2,
        ),
    ],
    ids=["slow growth", "growing oscillation", "beyond the limit", "beyond a reaching term"],
)
def test_instability_is_detected_before_overflow(convert_plant, plant, controller, final):
    with pytest.warns(smc.DesignWarning, match="the run diverged"):
        run = smc.sampled_response(convert_plant(plant), controller, final, 1)
    assert run.diverged and abs(run.x).max() < 10


def test_solver_failure_is_not_reported_as_divergence():
    with pytest.warns(smc.DesignWarning, match="solver failed.*dry friction"):
        run = smc.sampled_response(FRICTION, make_static_gain(-0.5), 1, 0.3)
    assert not run.success and not run.diverged and "UNFINISHED" in repr(run)
    with pytest.warns(smc.DesignWarning, match="solver failed"):
        assert "solver failed" in str(smc.compare(FRICTION, {"": make_static_gain(-0.5)}, 1, 0.3))
    with pytest.warns(smc.DesignWarning, match="neither stable nor diverged"):
        assert smc.monte_carlo(FRICTION, {"": make_static_gain(-0.5)}, 1, 0.3, runs=1).gave_up[""].all()
    with pytest.raises(smc.DesignError, match="solver failed"):
        ct.input_output_response(
            smc.closed_loop(FRICTION, make_static_gain(-0.5)), DT * np.arange(50), 0, 0.3
        )


def test_stiff_nonlinear_plant_is_integrated_accurately():
    stiff = ct.ss([[-1, 1], [0, -1e6]], [[0], [1e6]], [[1, 0]], 0)
    nonlinear_run, linear_run = (
        smc.sampled_response(sys, make_static_gain(-3), 1, [1, 0], disturbance=np.cos)
        for sys in (convert_to_nlsys(stiff), stiff)
    )
    assert_close(nonlinear_run.x, linear_run.x, 1e-6)


@pytest.mark.parametrize(
    "controller", [make_static_gain(-1), ct.nlsys(None, lambda t, x, y, _: -y, inputs=1, outputs=1, dt=DT)]
)
def test_nonlinear_feedthrough_without_delay_raises_algebraic_loop(controller):
    with pytest.raises(smc.DesignError, match="algebraic loop"):
        smc.sampled_response(convert_to_nlsys(ct.ss(-1, 1, 1, 0.5)), controller, 1, 1)


def test_feedthrough_with_delay_matches_linear_simulation():
    plant = ct.ss(-1, 1, 1, 0.5)
    controller = build_controller(design_surface(plant), DT)
    nonlinear_run, linear_run = (
        smc.sampled_response(sys, controller, 1, 1, disturbance=np.cos)
        for sys in (convert_to_nlsys(plant), plant)
    )
    assert_close(nonlinear_run.y, linear_run.y, 1e-7)


@pytest.mark.parametrize("final, last", [(0.7, 0.7), (0.79, 0.7), (0.3, 0.3)])
def test_last_time_does_not_exceed_final_time(final, last):
    time = smc.sampled_response(LAG, make_static_gain(-1, 0.1), final).t
    assert time[-1] <= final and time[-1] == pytest.approx(last)


def test_rapidly_varying_disturbance_function_warns():
    with pytest.warns(smc.DesignWarning, match="varies too rapidly"):
        smc.sampled_response(LAG, make_static_gain(-1), 0.1, disturbance=lambda t: np.sin(1e12 * t))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_divergence_detection_is_invariant_to_state_units(unit):
    def compute_rates(t, x, u, params):
        return [unit * u[0] - 2 * x[0], 0.4 * x[1] + u[1]]

    plant = ct.nlsys(compute_rates, None, states=2, inputs=2, outputs=2)
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant), 0.1, limits=1)
    with pytest.warns(smc.DesignWarning, match="keeps growing"):
        assert smc.sampled_response(plant, controller, 10, [5 * unit, 3]).diverged
    assert smc.sampled_response(plant, controller, 10, [5 * unit, 2]).success


@pytest.mark.parametrize("weight", [1e9, 1e12])
def test_slow_convergence_is_not_divergence(weight):
    slow_controller = call_without_warnings(
        smc.lqr_baseline, make_tank_plant(), 2, None, weight, kind="lqg-dob", track=[0]
    )
    assert smc.sampled_response(make_tank_plant(), slow_controller, 100, reference=4.2).success
