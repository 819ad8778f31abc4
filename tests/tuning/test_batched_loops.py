"""The batched metrics of `tune`, tested against `analyze` and an explicit simulation loop."""

import control as ct
import numpy as np
import pytest
from support import call_without_warnings

import control_smc as smc
from control_smc.law.loop import PortGains, SampledPlant, close_loop
from control_smc.law.responses import compute_unit_step_metrics
from control_smc.tuning.batched_loops import LoopBatch, PlantBatch, build_angle_grid
from control_smc.tuning.unit_steps import UnitStepEvaluator

DT = 0.05
PAIR = ct.ss([[-1, 0.4], [-2, -0.5]], [[1, 0.5], [-0.4, 2]], [[1, 0], [0, 30]], 0)
LAG = ct.ss(-1, 1, 1, 0)
PLANT_SETS = {  # The plants of a set differ in order.
    "one input": ([LAG, 1.6 * LAG, 0.5 * ct.ss(ct.tf(1, [0.1, 1])) * LAG], 0),
    "feedthrough": ([LAG + 0.2, 1.3 * LAG - 0.05, LAG], 2),
    "two inputs": ([PAIR, PAIR * ct.ss(-20 * np.eye(2), np.diag([26, 14]), np.eye(2), 0)], 1),
    "resonance": ([LAG, LAG + ct.ss(ct.tf(0.3, [1, 0.04, 400]))], 0),
}


def build_loops(plants, controller, settling_samples):
    angles, batches = build_angle_grid(settling_samples), []
    for plant in plants:
        A, B, C, D = ct.ssdata(plant.sample(DT))
        batches.append(PlantBatch.from_sampled(SampledPlant(A, B, C, D), B[:, :0], D[:, :0], len(A), angles))
    return LoopBatch(PlantBatch.concatenate(batches), [controller._law.unconstrained], "near"), angles


def compute_step_metrics(loops, settling_time, scales):
    """Return the worst component of each metric of the first law."""
    return {
        name: item[0].max(axis=1)
        for name, item in UnitStepEvaluator(scales).compute_metrics(loops, settling_time, 1024).items()
    }


def simulate_outputs(plant, controller, sample_count, x, r, disturbance):
    (A, B, C, D), step, u, result = ct.ssdata(plant.sample(DT)), controller.stepper(), 0 * disturbance, []
    block, w = controller.to_ss(), np.zeros(controller.to_ss().nstates)
    for _ in range(sample_count):
        if D.any():  # With a delay, u depends only on the controller state.
            u = block.C @ w
        y = C @ x + D @ (u + disturbance)
        if D.any():
            w = block.A @ w + block.B @ np.r_[y, r]
        else:
            u = step(y) if r is None else step(y, r)
        x = A @ x + B @ (u + disturbance)
        result.append(y)
    return np.array(result)


@pytest.mark.parametrize("name", PLANT_SETS)
def test_batched_metrics_match_single_plant_analysis(name):
    (plants, delay), settling_time = PLANT_SETS[name], 2.0
    m = plants[0].ninputs
    surface = call_without_warnings(
        smc.output_sliding_surface, plants[0], Q=1, kind="observer", track=list(range(m))
    )
    options = {
        "estimator": smc.KalmanFilter(1, step_noise=0.02),
        "reference_model": smc.ReferenceModel(1, 0.1),
    }
    controller = call_without_warnings(
        smc.sliding_mode_controller, surface, DT, beta=2, delay=delay, **options
    )
    loops, angles = build_loops(plants, controller, settling_time / DT)
    metrics = compute_step_metrics(loops, settling_time, np.ones(m))
    margins, gains = loops.compute_disk_margin(angles)[0].min(axis=1), loops.compute_noise_gain()[0, :, 0]

    for index, plant in enumerate(plants):
        analysis, equilibrium, units = smc.analyze(plant, controller), np.zeros(plant.nstates), np.eye(m)
        assert margins[index] == pytest.approx(analysis.disk_margin, rel=0.02)
        assert gains[index] == pytest.approx(analysis.noise_gain, rel=1e-6)
        errors = np.array(
            [simulate_outputs(plant, controller, 256, equilibrium, r, 0 * r) - r for r in units]
        )
        diagonal_errors = np.array([errors[i, :, i] for i in range(m)])
        disturbance_errors = np.array(
            [abs(simulate_outputs(plant, controller, 256, equilibrium, 0 * f, f)).max(axis=1) for f in units]
        )
        expected = {
            "overshoot": 100 * max(diagonal_errors.max(), 0),
            "coupling": (abs(errors).max(axis=1) * (1 - units)).max(),
            "settling_error": abs(diagonal_errors[:, 40:]).max(),
            "recovery": (disturbance_errors[:, 120:].max(axis=1) / disturbance_errors.max(axis=1)).max(),
        }
        assert {key: metrics[key][index] for key in expected} == pytest.approx(expected, rel=1e-6, abs=1e-9)
        last_unsettled = np.flatnonzero(abs(diagonal_errors).max(axis=0) > 0.02)[-1]
        assert last_unsettled < 255 and metrics["settling_time"][index] == pytest.approx(
            DT * (last_unsettled + 1)
        )


@pytest.mark.parametrize("name", PLANT_SETS)
def test_batched_matrices_and_steps_match_closed_loop(name):
    (plants, delay), rng = PLANT_SETS[name], np.random.default_rng(0)
    m, plant = plants[0].ninputs, SampledPlant(*ct.ssdata(plants[1].sample(DT)))
    law = smc.lqr_baseline(plants[0], DT, kind="lqg-dob", track=list(range(m)), delay=delay)._law
    E, F = rng.normal(size=(len(plant.Phi), 2)), rng.normal(size=(m, 2))
    loops = LoopBatch(PlantBatch.from_sampled(plant, E, F, len(E), build_angle_grid(40)), [law], "near")

    loop = close_loop(plant, law, "r", "input", "noise", f=PortGains(E, F))
    A, B, C, D = loop.to_state_space(np.vstack([loop.u, loop.y]))
    columns = np.r_[tuple(loop.ports[port] for port in ("r", "input", "f", "noise"))]
    batched = np.block([[loops.A[0, 0], loops.B[0, 0]], [loops.u[0, 0]], [loops.y[0, 0]]])
    assert batched == pytest.approx(np.block([[A, B[:, columns]], [C, D[:, columns]]]), rel=1e-10, abs=1e-10)

    metrics, steps = (
        compute_step_metrics(loops, 10.0, np.ones(m)),
        compute_unit_step_metrics(plant, law, "near", 50.0),
    )
    assert metrics["settling_time"][0] == pytest.approx(steps.settling.max())
    assert metrics["coupling"][0] == pytest.approx(steps.coupling.max())


def test_zero_padding_of_laws_preserves_metrics():
    plants, _ = PLANT_SETS["two inputs"]
    controllers = [
        call_without_warnings(smc.lqr_baseline, plant, DT, R=100, kind="lqi", process_noise=1e-6)
        for plant in plants
    ]
    single_loops = [build_loops(plants, controller, 60)[0] for controller in controllers]
    batch, angles = (
        LoopBatch(single_loops[0].plants, [loops.law for loops in single_loops], "near"),
        build_angle_grid(60),
    )
    assert single_loops[0].order < single_loops[1].order

    def compute_metrics(loops):
        steps = UnitStepEvaluator(np.ones(2)).compute_metrics(loops, 3.0, 256)
        return [loops.compute_noise_gain(), loops.compute_disk_margin(angles)[..., :-1], *steps.values()]

    for batched, *separate in zip(compute_metrics(batch), *map(compute_metrics, single_loops), strict=True):
        assert batched == pytest.approx(np.vstack(separate), rel=1e-6, abs=1e-9)


def test_coupling_is_relative_to_output_scales():
    controller = smc.lqr_baseline(PAIR, DT, kind="lqi")
    loops, scales = build_loops([PAIR], controller, 60)[0], np.array([1.0, 30.0])
    expected = max(
        abs(simulate_outputs(PAIR, controller, 256, np.zeros(2), r, np.zeros(2))[:, 1 - i]).max()
        / scales[1 - i]
        for i, r in enumerate(np.diag(scales))
    )
    assert compute_step_metrics(loops, 3.0, scales)["coupling"] == pytest.approx(expected, rel=1e-6)


def test_step_variation_includes_ringing_that_the_grid_aliases():
    # With a low input weight, the reference model cancels the sampling zero near -1, so u alternates.
    plant, reference_model = ct.ss(ct.tf(1, [1, 1, 0])), smc.ReferenceModel(1, 1e-12)
    surface = call_without_warnings(smc.output_sliding_surface, plant, Q=1, kind="observer", track=[0])
    controller = call_without_warnings(
        smc.sliding_mode_controller, surface, DT, reference_model=reference_model
    )
    u = smc.sampled_response(plant, controller, 40, reference=1).u[0]
    loops = build_loops([plant], controller, 128)[0]
    metrics = UnitStepEvaluator(np.ones(1)).compute_metrics(loops, 128 * DT, 256)  # The stride is 2.
    assert metrics["step_variation"].item() == pytest.approx(abs(np.diff(u, prepend=0)).sum(), rel=0.1)
    assert metrics["step_variation"].item() > 10 * metrics["step_effort"].item()


def test_three_input_disk_margin_is_tight_lower_bound():
    plant = ct.ss(-np.diag([1, 0.5, 2]), [[1, 0.4, 0], [30, 100, 50], [0, 0.6, 1]], np.eye(3), 0)
    controller = call_without_warnings(smc.lqr_baseline, plant, DT, kind="lqg-dob")
    loops, angles = build_loops([plant], controller, 60)
    assert 0.9 < loops.compute_disk_margin(angles).min() / smc.analyze(plant, controller).disk_margin < 1.02


def test_regulator_settling_time_uses_worst_initial_state():
    plants = [PAIR, 1.3 * PAIR]
    controller = smc.lqr_baseline(PAIR, DT, kind="lqg-dob")
    result = compute_step_metrics(build_loops(plants, controller, 60)[0], 3.0, np.array([1, 30]))[
        "settling_time"
    ]
    for plant, settling_time in zip(plants, result, strict=True):
        runs = [simulate_outputs(plant, controller, 256, x, None, np.zeros(2)) / [1, 30] for x in np.eye(2)]
        sizes = np.linalg.norm(runs, axis=2)
        last = np.flatnonzero((sizes > 0.02 * sizes.max(axis=1, keepdims=True)).any(axis=0))[-1]
        assert settling_time == pytest.approx(DT * (last + 1))


def test_settling_error_includes_slow_tail():
    # With negligible feedback, the slow mode peaks only after many settling times.
    slow = LAG + ct.ss(ct.tf([0.002, 0, 0], np.poly([-0.05] * 4)))
    open_loop = smc.sliding_mode_controller(
        call_without_warnings(smc.output_sliding_surface, LAG, Q=[1, 1e-12], kind="observer", track=[0]),
        DT,
        beta=1e-3,
        estimator=smc.KalmanFilter(1, input_noise=1e-6),
        reference_model=smc.ReferenceModel(1, 0.01),
    )
    settling_error = compute_step_metrics(build_loops([slow], open_loop, 10)[0], 0.5, np.ones(1))[
        "settling_error"
    ]
    error = abs(simulate_outputs(slow, open_loop, 700, np.zeros(slow.nstates), np.ones(1), np.zeros(1)) - 1)
    assert error[10:64].max() < 0.5 * error[64:].max() and settling_error == pytest.approx(
        error[10:].max(), rel=0.01
    )
