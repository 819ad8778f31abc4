import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, assert_close

import control_smc as smc

LAG, PI, TIME = ct.tf(2, [3, 4, 1]), ct.tf([1.5, 0.5], [1, 0]), 0.05 * np.arange(800)
DERIVATIVE = ct.tf([0.4, -0.4], [0.05, 0], 0.05)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(
    "controller, sampled",
    [
        (PI, PI.sample(0.05, "bilinear")),
        (PI.sample(0.05), PI.sample(0.05)),
        (PI + ct.tf([0.4, 0], 1), PI.sample(0.05, "bilinear") + DERIVATIVE),
        (ct.tf(2, 1), ct.tf(2, 1, 0.05)),
    ],
)
def test_unconstrained_loop_matches_python_control(controller, sampled, delay):
    loop = ct.feedback(LAG.sample(0.05) * sampled * ct.tf(1, [1] + [0] * delay, 0.05))
    response = smc.sampled_response(
        LAG, smc.classical_baseline(controller, 0.05, delay=delay), TIME, reference=1
    )
    assert_close(response.y, ct.forced_response(loop, TIME, 1).y, 1e-6)


def test_anti_windup_removes_overshoot():
    def compute_saturated_output(t, integral, signals, params):
        return np.clip(1.5 * (signals[1] - signals[0]) + integral, -0.6, 0.6)

    no_anti_windup = ct.nlsys(
        lambda t, z, e, _: z + 0.025 * (e[1] - e[0]),
        compute_saturated_output,
        inputs=["y[0]", "r[0]"],
        outputs=1,
        states=1,
        dt=0.05,
    )
    result = smc.compare(
        LAG,
        {"baseline": smc.classical_baseline(PI, 0.05, limits=0.6), "naive": no_anti_windup},
        TIME,
        reference=1,
    )
    assert result.figures["baseline"]["overshoot"] < 3 and result.figures["naive"]["overshoot"] > 12


def test_track_selects_controlled_outputs():
    pi = smc.classical_baseline(ct.tf([[[1, 0.5]], [[0]]], [[[1, 0]], [[1]]]), 0.01, track=[2])
    response = smc.sampled_response(AIRCRAFT, pi, 60, reference=0.2)
    assert response.y[2, -1] == pytest.approx(0.2, abs=1e-3) and smc.analyze(AIRCRAFT, pi).stable
    assert np.array_equal(pi.stepper()([5, 6, 0.1], 0.2), pi.stepper()(0.1, 0.2))


@pytest.mark.parametrize(
    "C, options, message",
    [
        ([1, 2], {}, "must be a linear system"),
        (PI.sample(0.1), {}, "pass dt=None"),
        (ct.tf([1, 0, 0], 1), {}, "more zeros than poles"),
        (ct.tf(1, [1, -40]), {}, "Tustin"),
        (ct.ss(np.zeros((2, 2)), [[1], [1]], [[1, 0]], 1), {}, "minreal"),
        (PI, {"track": [None]}, "indices or labels"),
        (PI, {"sys": AIRCRAFT}, "3 tracked outputs and 2 inputs"),
    ],
)
def test_invalid_controller_raises(C, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.classical_baseline(C, 0.05, **options)


def test_permuted_track_warns_about_stepper_input_order():
    tanks = smc.examples.quadruple_tank(False)
    pi = ct.ss(np.zeros((2, 2)), np.eye(2), 0.002 * np.eye(2), np.diag([0.2, 0.3]))
    permuted = smc.classical_baseline(pi, 1, track=[1, 0], sys=tanks)
    response = smc.sampled_response(tanks, permuted, 3, [1, 0, 0, 0])
    with pytest.warns(smc.DesignWarning, match=r"pass y\[\[1, 0\]\]"):
        assert permuted.stepper()(response.y[[1, 0], 0]) == pytest.approx(response.u[:, 0])
