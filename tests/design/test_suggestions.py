"""Every suggestion in a message works when it is applied."""

import re
import warnings

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, build_controller, design_surface, measure_step_response

import control_smc as smc

PENDULUM = ct.ss([[0, 1], [12, 0]], [[0], [2]], np.eye(2), 0)
LAG = ct.ss(ct.tf(1, [1, 1]))
CASES = {
    "a long period": (AIRCRAFT, {"poles": [-2]}, {"dt": 0.7}),
    "a beta beyond deadbeat": (AIRCRAFT, {}, {"dt": 0.01, "beta": 300}),
    "a high order": (AIRCRAFT, {}, {"dt": 0.02, "predictor_order": 5}),
    "deadbeat": (AIRCRAFT, {}, {"dt": 0.01, "alpha": -0.9}),
    "a long delay": (AIRCRAFT, {}, {"dt": 0.01, "delay": 90}),
    "a reaching law": (AIRCRAFT, {}, {"dt": 0.01, "reaching": smc.Switching(2), "predictor_order": 2}),
    "no predictor": (
        ct.ss([[-1, 3], [3, -1]], [[0], [1]], [[0, 1]], 0),
        {},
        {"predictor_order": 0, "beta": 1},
    ),
    "a decay at a long period": (PENDULUM, {"settling_time": 0.4}, {"dt": 0.05}),
    "a decay with a low beta": (LAG, {"settling_time": 1}, {"beta": 0.5}),
    "a step at a long period": (ct.tf(50, [1, 15, 50]), {"track": [0], "settling_time": 30}, {"dt": 2}),
}


def capture_diagnostic(plant, request, options):
    # With an explicit kind, the controller does not replace a failing surface.
    surface = design_surface(plant, **{"kind": design_surface(plant, **request).kind} | request)
    with warnings.catch_warnings():
        warnings.simplefilter("error", smc.DesignWarning)
        try:
            smc.sliding_mode_controller(surface, **options)
        except (smc.DesignError, smc.DesignWarning) as diagnostic:
            return diagnostic
    return None


def apply_suggestion(suggestion, plant, request, options):
    """Return the plant, request and options with the change that ``suggestion`` describes."""
    if match := re.search(r"Plant\(sys, dt=(\S+)\)", suggestion):
        return smc.Plant(plant, dt=float(match[1])), request, options
    if 'kind="observer"' in suggestion:
        return plant, {"kind": "observer"}, options
    if "is the cause" in suggestion:
        return plant, request, options | {"delay": 0}
    if match := re.search(r"omit (\w+)", suggestion):
        return plant, request, options | {match[1]: None}
    name, value = re.search(r"(\w+)(?:=| = | to )([\d.e+-]*\d)", suggestion).groups()
    value = int(value) if name == "predictor_order" else float(value)
    return plant, request, options | {name: value} | ({"alpha": None} if "of alpha" in suggestion else {})


@pytest.mark.parametrize("name", CASES)
def test_every_suggestion_fixes_its_diagnostic(name):
    diagnostic = capture_diagnostic(*CASES[name])
    for suggestion in str(diagnostic).rpartition("; ")[2].split(", or "):
        remaining = capture_diagnostic(*apply_suggestion(suggestion, *CASES[name]))
        assert remaining is None or (
            isinstance(diagnostic, smc.DesignError) and "margin is only" in str(remaining)
        )


def test_no_fix_is_suggested_when_none_works():
    assert "no change of one option" in str(capture_diagnostic(ct.tf([1, -1.3], [1, 1, -2]), {}, {}))


@pytest.mark.parametrize("options", [{"dt": 0.1, "delay": 10}, {"dt": 0.5}, {"dt": 0.25, "delay": 2}])
@pytest.mark.parametrize("plant", [LAG, ct.tf(1, [1, 1, 0])])
def test_suggested_settling_time_is_met_with_dt_and_delay(plant, options):
    diagnostic = capture_diagnostic(plant, {"track": [0], "settling_time": 0.9}, options)
    match = re.search(r"settling_time=(\S+) can be met", str(diagnostic))
    if match is None:
        arguments = apply_suggestion(
            str(diagnostic).rpartition("; ")[2].split(", or ")[0],
            plant,
            {"track": [0], "settling_time": 0.9},
            options,
        )
        assert not isinstance(capture_diagnostic(*arguments), smc.DesignError)
    else:
        time = float(match[1])
        assert (
            measure_step_response(
                plant,
                build_controller(design_surface(plant, track=[0], settling_time=time), **options),
                4 * time,
            )[0]
            <= time
        )


def test_both_suggestions_for_slow_regulator_poles_work():
    with pytest.raises(smc.DesignError, match="Omit them") as caught:
        design_surface(PENDULUM, [-1], settling_time=1)
    build_controller(design_surface(PENDULUM, settling_time=1))
    build_controller(
        design_surface(
            PENDULUM, [-1], settling_time=float(re.search(r"=(\S+) can be met", str(caught.value))[1])
        )
    )


def test_settling_time_claim_excludes_uncontrollable_mode():
    def build_plant(rate):
        return smc.Plant(ct.ss([[-1, 1], [0, -rate]], [[1], [0]], np.eye(2), 0), time_unit="min")

    with pytest.warns(smc.DesignWarning, match="modes at -0.02 are uncontrollable"):
        surface = smc.output_sliding_surface(build_plant(0.02), settling_time=3)
    assert "of 3 min, but for the modes at -0.02" in repr(surface)
    smc.output_sliding_surface(build_plant(20), settling_time=3)


@pytest.mark.parametrize(
    "request_, formula",
    [
        ({}, "s = H y\n"),
        ({"track": [0]}, "s = H [y; integral of y - r]"),
        ({"track": [0], "frequencies": [2]}, "s = H [y; internal model of y - r]"),
        ({"track": [0], "kind": "observer"}, "s = H [estimated state; integral of y - r]"),
    ],
)
def test_printed_formula_names_every_column_of_h(request_, formula):
    assert formula in repr(design_surface(LAG, **request_))


def test_longer_settling_time_reduces_undershoot():
    plant = ct.tf([-1, 1], [1, 20, 100])
    with pytest.warns(smc.DesignWarning, match="a longer settling_time reduces that"):
        smc.output_sliding_surface(plant, track=[0], settling_time=4)
    longer = build_controller(smc.output_sliding_surface(plant, track=[0], settling_time=8))
    assert smc.sampled_response(plant, longer, 8, reference=1).y.min() > -0.4


def test_observer_increases_decay_rate_of_marginal_surface():
    plant = ct.tf([1, 2e-4, 1], [1, 3, 3, 1])
    with pytest.warns(smc.DesignWarning, match='barely stable.*kind="observer"'):
        smc.output_sliding_surface(plant)
    assert smc.output_sliding_surface(plant, kind="observer").poles.real.max() < -0.01
