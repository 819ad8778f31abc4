"""Candidate selection, and the metrics that it compares."""

from dataclasses import replace
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, PAPER, build_controller, close_lti_loop, design_surface, measure_step_response

import control_smc as smc
from control_smc.design.assessment import assess_design
from control_smc.design.candidate_selection import select_candidate
from control_smc.design.reference_model import attach_reference_model
from control_smc.design.settings import parse_settings
from control_smc.design.surface import unwrap_surface
from control_smc.surface.request import InfeasibleError


def evaluate_margin(margin):
    if margin is None:
        raise InfeasibleError("it has no design")
    return SimpleNamespace(margin=margin)


@pytest.mark.parametrize(
    "margins, expected_margin, trial_count",
    [
        ([None, 0.6, 0.9], 0.6, 2),
        ([0.2, 0.22, 0.1], 0.2, 3),
        ([0.2, 0.3, 0.32], 0.3, 3),
        ([0.1, 0.5, 1], 0.5, 2),
    ],
)
def test_selection_stops_at_sufficient_margin_and_requires_improvement(margins, expected_margin, trial_count):
    selection = select_candidate(margins, evaluate_margin, lambda item: item.margin >= 0.5)
    assert selection.best.margin == expected_margin
    assert [trial.candidate for trial in selection.trials] == margins[:trial_count]
    assert [trial.error is not None for trial in selection.trials] == [
        item is None for item in margins[:trial_count]
    ]


@pytest.mark.parametrize("gains", [1.0, np.array([0.7, 1.2])])
def test_assessment_matches_python_control_and_analyze(gains):
    plant = ct.ss(AIRCRAFT.A, AIRCRAFT.B * gains, AIRCRAFT.C, 0)
    assessment, controller = (
        assess_design(parse_settings(unwrap_surface(PAPER)), 0.01).with_plant(gains=gains),
        build_controller(PAPER, 0.01),
    )
    assert np.exp(-0.01 * assessment.decay_rate) == pytest.approx(
        abs(close_lti_loop(plant, controller).poles()).max()
    )
    assert 0.9 < assessment.margin / smc.analyze(plant, controller).disk_margin < 1.01


def test_overshooting_reference_model_is_replaced():
    plant = ct.tf(1, [1, 0, 0, 0])
    record = unwrap_surface(design_surface(plant, track=[0], settling_time=10))
    underdamped = record.reference._replace(effort=0.02, derivative=0.0, lags=np.zeros(1))
    settings = parse_settings(record)
    step = assess_design(settings, record.period, underdamped).compute_response_metrics(40)
    assert step.settling_time < 10 and step.overshoot > 0.06
    feedback = assess_design(parse_settings(replace(record, reference=underdamped)), record.period)
    replaced, error = attach_reference_model(feedback)
    assert error is None and replaced.compute_response_metrics(40).overshoot < 0.05


def test_discrete_plant_meets_settling_time_of_continuous_design():
    motor = ct.ss(ct.tf(3, [1, 2, 0]))
    build_controller(design_surface(motor, settling_time=0.51), 0.05)
    controller = build_controller(design_surface(motor.sample(0.05), settling_time=0.51))
    for x0 in np.eye(2):
        run = smc.sampled_response(motor, controller, 3, x0)
        assert abs(run.y[:, run.t > 0.51]).max() <= 0.02 * abs(run.y).max()


@pytest.mark.parametrize("dt, delay", [(0.2, 0), (0.05, 3)])
def test_passing_one_default_keeps_the_other_default(dt, delay):
    surface = design_surface(ct.tf(2, [1, 1]), track=[0], settling_time=1)
    default = build_controller(surface, dt, delay=delay, check=False)
    assert default.beta < build_controller(surface).beta
    for restated in ({"beta": default.beta}, {"predictor_bandwidth": default.predictor_bandwidth}):
        other = build_controller(surface, dt, delay=delay, check=False, **restated)
        assert (other.beta, other.predictor_bandwidth) == (default.beta, default.predictor_bandwidth)


@pytest.mark.parametrize("frequency", [0.5, 1, 2, 3])
def test_undamped_mode_at_round_frequency_is_stabilised(frequency):
    plant = ct.ss([[0, frequency], [-frequency, 0]], np.eye(2), np.eye(2), 0)
    assert abs(close_lti_loop(plant, build_controller(design_surface(plant))).poles()).max() < 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("request_", [{}, {"track": [0]}, {"track": [0], "settling_time": 3}])
def test_selection_is_invariant_to_unit_scaling(request_, seed):
    A, B, C = [[-1, 2, 0], [0, -4, 1], [1, 0, -6]], [[0, 0], [1, 0], [0, 2]], [[1, 0, 0], [0, 1, 0]]
    generator = np.random.default_rng(seed)
    x, u, y, (time,) = (10 ** generator.uniform(-9, 9, size) for size in (3, 2, 2, 1))
    original = ct.ss(A, B, C, 0)
    rescaled_plant = ct.ss(
        original.A * x / x[:, None] / time, original.B * u / x[:, None] / time, original.C * x * y[:, None], 0
    )
    scaled = {name: value * time if name == "settling_time" else value for name, value in request_.items()}
    first, second = design_surface(original, **request_), design_surface(rescaled_plant, **scaled)
    assert (first.kind, first.H.shape) == (second.kind, second.H.shape)
    np.testing.assert_allclose(np.sort(abs(second.poles)) * time, np.sort(abs(first.poles)), rtol=1e-3)
    if request_:
        controller = build_controller(second, 0.02 * time)
        assert measure_step_response(rescaled_plant, controller, 30 * time)[0] / time == pytest.approx(
            measure_step_response(original, build_controller(first, 0.02), 30)[0], rel=0.05
        )
