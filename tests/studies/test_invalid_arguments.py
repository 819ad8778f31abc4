"""Invalid or infeasible arguments of the simulation and analysis functions."""

import control as ct
import pytest
from support import AIRCRAFT

import control_smc as smc

LAG, TWO_LAGS = ct.ss(-1, 1, 1, 0), ct.append(ct.ss(-1, 1, 1, 0), ct.ss(-2, 1, 1, 0))


def design_controller(plant, dt=0.01, **options):
    return smc.sliding_mode_controller(smc.output_sliding_surface(plant, **options), dt)


def test_negative_disturbance_rate_raises_design_error():
    with pytest.raises(smc.DesignError, match="disturbance_rate is negative"):
        smc.analyze(LAG, design_controller(LAG), disturbance_rate=-1)


def test_max_sampling_period_rejects_discrete_plant_and_invalid_options():
    surface = smc.output_sliding_surface(AIRCRAFT, [-2])
    with pytest.raises(smc.DesignError, match="dt is not an option of"):
        smc.max_sampling_period(surface, dt=0.1)
    with pytest.raises(smc.DesignError, match="the plant is discrete"):
        smc.max_sampling_period(smc.output_sliding_surface(LAG.sample(0.1)))
    coupled = smc.SlidingSurface(ct.ss([[-1, 3], [3, -1]], [[0], [1]], [[0, 1]], 0), 1)
    with pytest.raises(smc.DesignError, match="no sampling period gives a stable loop"):
        smc.max_sampling_period(coupled, predictor_order=0, beta=1)
    with pytest.raises(smc.DesignError, match="no sampling period gives a clearly stable loop"):
        smc.sliding_mode_controller(coupled, predictor_order=0, beta=1)


def test_ambiguous_tracked_outputs_raise_design_error():
    first, second = design_controller(TWO_LAGS, track=[0]), design_controller(TWO_LAGS, track=[1])
    with pytest.raises(smc.DesignError, match="track different outputs"):
        smc.compare(TWO_LAGS, {1: first, 2: second}, 1, reference=1)
    with pytest.raises(smc.DesignError, match="unclear which outputs"):
        smc.compare(TWO_LAGS, {1: first}, 1, reference=1, track=[1])
    with pytest.raises(smc.DesignError, match="unclear which outputs"):
        smc.matched_baseline(TWO_LAGS, first, 1, reference=1, track=[0, 1])


def test_unreachable_peak_effort_raises_design_error():
    # No LQ gain exceeds the deadbeat gain, which is about 1 / dt.
    high_gain = ct.ss([], [], [], -150, 0.01)
    with pytest.raises(smc.DesignError, match="no multiple of R gives the peak"):
        smc.matched_baseline(LAG, high_gain, 1, 1, kind="lqr")


def test_incompatible_periods_and_times_raise_design_error():
    with pytest.raises(smc.DesignError, match="less than one sample"):
        smc.sampled_response(LAG, design_controller(LAG), 0.005)
    with pytest.raises(smc.DesignError, match="no practical common divisor"):
        smc.compare(LAG, {1: design_controller(LAG), 2: design_controller(LAG, 0.01 * 2**0.5)}, 1)
    with pytest.raises(smc.DesignError, match="must share one period"):
        smc.compare(
            ct.ss(0.9, 0.1, 1, 0, True), {1: design_controller(LAG), 2: design_controller(LAG, 0.02)}, 1
        )


def test_disturbance_matrix_on_sampled_plant_raises_design_error():
    with pytest.raises(smc.DesignError, match="this Plant is sampled"):
        smc.sampled_response(
            smc.Plant(LAG, dt=0.01), design_controller(LAG), 1, disturbance=1, disturbance_matrix=1
        )


def test_tune_warns_about_low_margin_on_listed_plant():
    # The unstable zero is so near the unstable pole that no stable loop has a large margin.
    plant = ct.tf([1, -1.02], [1, 1, -2])
    with pytest.warns(smc.DesignWarning) as caught:
        tuning = smc.tune(plant, 0.01, 1, [1, 0], plants=[plant], family="lqg", budget=48, progress=False)
    assert not tuning.met and any(
        "the minimum disk margin over plants" in str(warning.message) for warning in caught
    )


def test_tune_warns_about_diverging_run():
    # The limited input cannot stabilise x' = x + u from x = 2.
    options = {"limits": 1, "family": "lqr", "budget": 24, "progress": False}
    with pytest.warns(smc.DesignWarning, match="the simulation diverges"):
        assert not smc.tune(ct.ss(1, 1, 1, 0), 0.1, 5, 2, **options).met
