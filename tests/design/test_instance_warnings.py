"""Designs warn about plant instances that violate a declared requirement although their loops are stable."""

import re

import control as ct
import pytest
from support import call_without_warnings, design_surface
from uncertain_plants import make_cart, make_magnet, make_tank, measure_first_step, simulate_loop

import control_smc as smc

TANKS = smc.UncertainPlant(make_tank, {"valve": (0.3, 0.7)})
MODEL = smc.ReferenceModel(1, 0.01)
CALLS = {
    "sliding": lambda plant, **options: smc.sliding_mode_controller(
        design_surface(plant, track=[0]), 0.05, **options
    ),
    "lq": lambda plant, **options: smc.lqr_baseline(plant, 0.05, kind="lqi", track=[0], **options),
    "classical": lambda plant, **options: smc.classical_baseline(
        ct.tf([6, 3, 0.5], [0.05, 1, 0]), 0.05, track=[0], sys=plant, **options
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_equilibrium_input_outside_limits_warns(call):
    with pytest.warns(smc.DesignWarning, match=r"valve = 0.7 needs a steady input of .*0\.7.*outside limits"):
        CALLS[call](TANKS, limits=(0, 0.6))
    CALLS[call](TANKS, limits=(0, 0.7))


@pytest.mark.parametrize(
    "u_equilibrium, y_equilibrium, cause",
    [(3, 0, "steady input is .*3"), (2, 5, "equilibrium is at y = .*5")],
)
def test_slow_first_step_warning_reports_settling_time(u_equilibrium, y_equilibrium, cause):
    lag = ct.ss(-1, 1, 1, 0)
    plants = [
        smc.Plant(lag, operating_point=([0], [u], [y])) for u, y in ((u_equilibrium, y_equilibrium), (2, 0))
    ]
    surface = design_surface(smc.UncertainPlant(plants), track=[0], settling_time=2, kind="observer")
    with pytest.warns(
        smc.DesignWarning, match=f"missed at the start: the plant instance with index = 0.*{cause}"
    ) as caught:
        controller = smc.sliding_mode_controller(surface, 0.02, beta=1, predictor_bandwidth=1)
    reported_time = float(re.search(r"takes (\S+) s", str(caught[0].message))[1])
    assert reported_time == pytest.approx(
        measure_first_step(lag, controller, 1000, u_equilibrium, y_equilibrium)[0], rel=0.02
    )


def test_small_equilibrium_input_offset_does_not_warn():
    plants = [smc.Plant(ct.ss(-1, 1, 1, 0), operating_point=([0], [u])) for u in (2, 2.001)]
    surface = design_surface(smc.UncertainPlant(plants), track=[0], settling_time=2, kind="observer")
    assert smc.sliding_mode_controller(surface, 0.02, beta=1, predictor_bandwidth=1).dt == 0.02


@pytest.mark.parametrize("call", CALLS)
def test_large_signal_output_limit_violation_warns(call):
    options = {"output_limits": {"speed": (-1, 1)}, "reference_model": MODEL, "limits": 50}
    CALLS[call](smc.UncertainPlant([make_cart(1), make_cart(1.01)]), **options)
    with pytest.warns(smc.DesignWarning, match="the plant instance with index = 0, speed reaches") as caught:
        controller = CALLS[call](smc.UncertainPlant([make_cart(3), make_cart(1)]), **options)
    reported_peak = float(re.search(r"reaches (\S+),", str(caught[0].message))[1])
    y, _ = simulate_loop(make_cart(3), controller, lambda t: 100 if t < 30 else -100, 1200)
    assert abs(reported_peak) == pytest.approx(abs(y[:, 1]).max(), rel=0.03)


def test_skipped_large_signal_check_warns():
    plants = smc.UncertainPlant([ct.ss(-1, gain, 1, 0) for gain in (1, 1.01)])
    with pytest.warns(smc.DesignWarning, match="not checked in large-signal steps"):
        smc.sliding_mode_controller(
            design_surface(plants, track=[0], settling_time=2), 1e-5, output_limits={0: (-1, 1)}
        )


def test_headroom_applies_only_to_untracked_output_limits():
    model = smc.ReferenceModel(1, 0.01, headroom=0.25)
    limits = {"speed": (-1, 2), "position": (-9, 9)}
    y, _ = simulate_loop(
        make_cart(1), CALLS["sliding"](make_cart(1), output_limits=limits, reference_model=model), 8.8, 400
    )
    assert y[:, 1].max() == pytest.approx(1.5, rel=0.03)
    assert y[-1, 0] == pytest.approx(8.8, rel=1e-3)
    with pytest.raises(smc.DesignError, match="from 0 to below 1"):
        smc.ReferenceModel(1, 1, headroom=1)


def test_diverging_instance_warns_and_output_limits_fix_it():
    magnets, options = (
        smc.UncertainPlant([make_magnet(3.3), make_magnet(1)]),
        {"limits": 1, "reference_model": MODEL},
    )
    with pytest.warns(smc.DesignWarning, match="index = 0, a step .* diverges. Specify output_limits"):
        controller = smc.lqr_baseline(magnets, 0.05, 1000, kind="lqg-dob", track=[0], **options)
    assert abs(simulate_loop(make_magnet(3.3), controller, 5, 300)[0]).max() > 100
    controller = call_without_warnings(
        smc.lqr_baseline,
        magnets,
        0.05,
        1000,
        kind="lqg-dob",
        track=[0],
        output_limits={0: (-0.1, 0.1)},
        **options,
    )
    assert abs(simulate_loop(make_magnet(3.3), controller, 5, 300)[0]).max() < 0.11
