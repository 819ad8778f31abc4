"""The python-control block agrees with the stepper, the simulator and its own linear form."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_plants import SAMPLE_COUNT, make_random_case, option_combinations, simulate_explicit_loop
from support import (
    AIRCRAFT,
    KINDS,
    PERIODS,
    X0,
    assert_close,
    build_controller,
    call_without_warnings,
    design_surface,
    fit_convergence_order,
    make_example_design,
    make_paper_controller,
    make_random_plant,
    make_random_rotation,
    seeds,
    transform_states,
)

import control_smc as smc

options = st.fixed_dictionaries(
    {
        "predictor_order": st.integers(1, 3),
        "delay": st.integers(0, 2),
        "limits": st.sampled_from([None, 1.0, (-0.5, 2)]),
        "predictor_bandwidth": st.sampled_from([None, 30.0]),
    }
)
LOOP_STRATEGIES = (seeds, st.sampled_from(KINDS), st.booleans(), options)


def build_random_loop(seed, kind, tracking, options):
    """Return a stable random plant, a controller, its factory, an initial state and the input signals."""
    generator = np.random.default_rng(seed)
    m = int(generator.integers(1, 3))
    plant = make_random_plant(generator, m + 2, m, m + 1 + (kind == "static"))
    plant.A -= (plant.poles().real.max() + 0.5) * np.eye(m + 2)

    def design_for_model(model):
        return build_controller(design_surface(model, kind=kind, track=[0] if tracking else None), **options)

    try:
        controller = design_for_model(plant)
    except smc.DesignError:
        assume(False)
    f, noise, r = (generator.standard_normal((rows, SAMPLE_COUNT)) for rows in (m, plant.noutputs, 1))
    signals = {"disturbance": f, "noise": 1e-3 * noise, "reference": r if tracking else None}
    return plant, controller, design_for_model, generator.standard_normal(m + 2), signals


@settings(max_examples=35)
@given(option_combinations)
def test_block_stepper_and_simulator_agree(mix):
    case = make_random_case(**mix)
    plant, controller, (x0, u0, y0) = case.plant, case.controller, case.operating_point
    time, operating_point = controller.dt * np.arange(SAMPLE_COUNT), np.r_[y0, u0][:, None]
    signals = {"disturbance": case.f, "noise": case.noise, "reference": case.r}
    response = call_without_warnings(
        smc.sampled_response, plant, controller, time, x0 + case.initial_deviation, **signals
    )
    expected = np.vstack([response.y, response.u]) - operating_point

    inputs = np.vstack([signal for signal in signals.values() if signal is not None])
    start = np.r_[x0 + case.initial_deviation, np.zeros(controller.nstates)]
    block = ct.input_output_response(smc.closed_loop(plant, controller), time, inputs, start)
    assert_close(block.y - operating_point, expected)
    if hasattr(controller, "stepper"):
        assert_close(simulate_explicit_loop(case, controller.stepper()) - operating_point, expected)


@given(option_combinations)
def test_loop_stays_at_operating_point(mix):
    case = make_random_case(**mix | {"point": True})
    run = call_without_warnings(smc.sampled_response, case.plant, case.controller, 0.5)
    assert not (run.u.T - case.operating_point[1]).any() and not (run.y.T - case.operating_point[2]).any()


@given(*LOOP_STRATEGIES)
def test_lti_form_matches_block_after_startup(seed, kind, tracking, options):
    _, controller, *_ = build_random_loop(seed, kind, tracking, options | {"limits": None})
    time = controller.dt * np.arange(25)
    inputs = np.random.default_rng(seed).standard_normal((controller.ninputs, len(time)))
    block = ct.input_output_response(controller, time, inputs)
    state = np.delete(block.x[:-1, 5], controller._law.layout.get("dropout_observer", []))
    linear = ct.forced_response(controller.to_ss(), time[:-5], inputs[:, 5:], state)
    assert_close(linear.y, block.y[:, 5:])


@given(*LOOP_STRATEGIES)
def test_response_is_invariant_to_state_coordinates(seed, kind, tracking, options):
    plant, controller, build_controller, x0, signals = build_random_loop(seed, kind, tracking, options)
    generator = np.random.default_rng(seed)
    T = 10 ** generator.uniform(-2, 2, (len(x0), 1)) * make_random_rotation(generator, len(x0))
    other, time = transform_states(plant, T), controller.dt * np.arange(SAMPLE_COUNT)
    first = smc.sampled_response(plant, controller, time, x0, **signals)
    assert_close(
        smc.sampled_response(other, build_controller(other), time, T @ x0, **signals).y, first.y, 1e-4
    )


@given(*LOOP_STRATEGIES, st.sampled_from([copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]))
def test_response_is_unchanged_by_pickle_and_deepcopy(seed, kind, tracking, options, clone):
    plant, controller, _, x0, signals = build_random_loop(seed, kind, tracking, options)
    rebuilt = build_controller(clone(controller.surface), **options)
    time = controller.dt * np.arange(SAMPLE_COUNT)
    first, *others = (
        smc.sampled_response(plant, law, time, x0, **signals)
        for law in (controller, clone(controller), rebuilt)
    )
    for other in [*others, clone(first)]:
        assert_close(np.vstack([other.u, other.sliding]), np.vstack([first.u, first.sliding]))
        assert other.output_labels == first.output_labels


@pytest.mark.parametrize("name, peak_from_zero_state", [("MM1", 46), ("MM2", 91)])
def test_initial_state_removes_lti_startup_peak(name, peak_from_zero_state):
    def compute_peak_input(dt, started):
        controller = make_paper_controller(name, dt)
        loop = ct.interconnect(
            [AIRCRAFT.sample(dt), controller.to_ss()], inplist=[], outlist=AIRCRAFT.input_labels
        )
        start = controller.initial_state(AIRCRAFT.C @ X0) if started else 0
        return abs(ct.input_output_response(loop, np.arange(0, 1, dt), 0, [X0, start]).y).max()

    assert compute_peak_input(0.01, False) == pytest.approx(peak_from_zero_state, abs=0.5)
    assert fit_convergence_order([compute_peak_input(dt, True) for dt in PERIODS]) == pytest.approx(
        0, abs=0.1
    )


def test_linearize_matches_law_after_startup():
    controller = make_paper_controller("MM2", limits=1)
    assert_close(ct.linearize(controller, 0, 0)(0.5j), controller.to_ss()(0.5j), 1e-6)


@pytest.mark.parametrize("invalid_y", [[np.nan, 0, 0], [1, 2], np.ones((3, 3)), "y", [1e308] * 3])
def test_invalid_measurement_leaves_stepper_state_unchanged(invalid_y):
    faulted, reference_stepper = (
        make_paper_controller("MM2").stepper(),
        make_paper_controller("MM2").stepper(),
    )
    for y in np.random.default_rng(0).standard_normal((6, 3)):
        assert np.array_equal(faulted(y[:, None]), reference_stepper(y.tolist()))
    with pytest.raises(smc.DesignError, match="measurement"):
        faulted(invalid_y)
    assert np.array_equal(faulted([1, 2, 3]), reference_stepper((1, 2, 3)))


def test_reset_restarts_and_pending_lists_queued_inputs():
    _, surface = make_example_design("observer", tracking=True)
    step = build_controller(surface, delay=2).stepper()
    first = [step(0.1 * k, 1) for k in range(6)]
    step.reset()
    after_reset = [step(0.1 * k, 1) for k in range(4)]
    assert np.array_equal([*after_reset, *step.pending], first)


def test_changing_dt_raises():
    controller = smc.lqr_baseline(ct.ss(-1, 1, 1, 0), 0.1, kind="lqg")
    controller.dt = 0.1
    with pytest.raises(smc.DesignError, match="cannot be changed"):
        controller.dt = 0.05


def test_reference_model_needs_no_feedback_on_nominal_plant_with_feedthrough():
    plant = ct.ss([[-1, 1], [0, -4]], [[0], [4]], [[1, 0]], 0.5)
    controller = smc.sliding_mode_controller(
        smc.output_sliding_surface(plant, track=[0], settling_time=3), 0.02
    )
    run = smc.sampled_response(plant, controller, 4, reference=2)
    assert abs(run.sliding).max() < 1e-10 and abs(run.estimated_disturbance).max() < 1e-10


@pytest.fixture(scope="module")
def conical_tank():
    """Return a plant whose model divides by its output, and a nonlinear controller for it."""
    system = ct.nlsys(lambda t, x, u, params: (u - np.sqrt(x)) / x**2, None, inputs=1, states=1, outputs=1)
    plant = smc.Plant(system, operating_point=([1], [1]))
    surface = smc.output_sliding_surface(plant, kind="nonlinear", track=[0], settling_time=4)
    return plant, smc.sliding_mode_controller(surface, 0.05, limits=(0, 3), output_limits={0: (0.5, 2)})


def test_interconnection_runs_model_that_is_undefined_at_zero(conical_tank):
    plant, controller = conical_tank
    time = 0.05 * np.arange(20)
    response = ct.input_output_response(smc.closed_loop(plant, controller), time, [0, 0, 1.2], [1, 0])
    assert_close(response.y[0], smc.sampled_response(plant, controller, time, reference=1.2).y[0], 1e-6)


@pytest.mark.parametrize("y", [0, -1, 1e308, np.inf, np.nan])
def test_output_is_finite_for_any_input(conical_tank, y):
    for controller in (conical_tank[1], smc.lqr_baseline(ct.ss(-1, 1, 1, 0), 0.1, kind="lqi", track=[0])):
        assert np.isfinite(controller.output(0, np.zeros(controller.nstates), [y, 1])).all()


def test_update_outside_model_domain_raises(conical_tank):
    with pytest.raises(smc.DesignError, match="state is not finite at t = 0"):
        ct.input_output_response(conical_tank[1], 0.05 * np.arange(3), [0, 1])
