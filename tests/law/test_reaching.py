"""The reaching laws, compared with published results on s' = u + f and tested on the example plants."""

import control as ct
import numpy as np
import pytest
from support import (
    AIRCRAFT,
    DT,
    KINDS,
    PAPER,
    PERIODS,
    X0,
    assert_close,
    build_controller,
    fit_convergence_order,
    make_example_design,
    make_paper_controller,
)

import control_smc as smc

SCALAR, PAIR = (
    smc.SlidingSurface(ct.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0), np.eye(m)) for m in (1, 2)
)
CONTINUOUS_LAWS = [smc.Switching(5), smc.UnitVector(5), smc.PowerRate(5, 0.5), smc.SuperTwisting(4, 5)]


def simulate_without_predictor(reaching, dt=DT, surface=SCALAR, start=1, f=None, final=20, **options):
    if not isinstance(reaching, smc.SuperTwisting):
        options.setdefault("beta", 0)
    controller = build_controller(surface, dt, predictor_order=0, reaching=reaching, **options)
    return smc.sampled_response(surface.plant, controller, final, start, disturbance=f)


@pytest.mark.parametrize("reaching, time", [(smc.Switching(4), 1 / 4), (smc.PowerRate(4, 0.5), 2 / 4)])
def test_reaching_time_matches_theory_without_chatter(reaching, time):
    response = simulate_without_predictor(reaching, 1e-3, final=1)
    reached = np.flatnonzero(abs(response.y[0]) > 1e-14)[-1] + 1
    assert response.t[reached] == pytest.approx(time, rel=0.02) and abs(response.u[0, reached:]).max() < 1e-10


def test_unit_vector_channels_converge_simultaneously():
    response = simulate_without_predictor(smc.UnitVector(2), surface=PAIR, start=[3, 4], final=3)
    np.testing.assert_allclose(
        response.y, np.outer([0.6, 0.8], np.maximum(5 - 2 * response.t, 0)), atol=1e-12
    )


def test_gain_and_beta_apply_per_channel():
    response = simulate_without_predictor(smc.Switching([1, 4]), surface=PAIR, final=2)
    np.testing.assert_allclose(response.y, np.maximum(1 - np.outer([1, 4], response.t), 0), atol=1e-12)
    surface = smc.SlidingSurface(PAIR.plant, [[1, 1], [0, 30]])
    s = smc.sampled_response(
        PAIR.plant, build_controller(surface, DT, beta=[2, 50], predictor_order=0), 0.2, 1
    ).sliding
    assert_close(s, s[:, :1] * np.array([[0.98], [0.5]]) ** np.arange(21))


@pytest.mark.parametrize("law", [smc.Switching, smc.UnitVector])
def test_discontinuous_sign_has_gao_limit_cycle(law):
    s = simulate_without_predictor(law(5, layer=0), beta=10).y[0, -2:]
    assert s[0] == pytest.approx(-s[1]) and abs(s[0]) == pytest.approx(0.0263158, rel=1e-5)


def test_super_twisting_matches_published_input_and_converges_in_finite_time():
    assert simulate_without_predictor(smc.SuperTwisting(2, 2), final=1).u[0, 0] == pytest.approx(
        -2.0198999975, abs=1e-10
    )
    assert abs(simulate_without_predictor(smc.SuperTwisting(2, 2), f=0.7).y[0, 500:]).max() < 1e-14


@pytest.mark.parametrize(
    "reaching, band",
    [
        (smc.Switching(2), lambda dt: dt),
        (smc.UnitVector(2), lambda dt: dt),
        (smc.Switching(20, layer=0.4), lambda dt: 0.02),
        (smc.PowerRate(2, 0.5), lambda dt: 0.25),
        (smc.SuperTwisting(2, 2), lambda dt: dt**2),
    ],
)
def test_boundary_layer_matches_theory(reaching, band):
    for dt in (0.02, 0.005):
        assert (
            0.85 * band(dt)
            < abs(simulate_without_predictor(reaching, dt, f=np.sin).y[0, round(10 / dt) :]).max()
            <= 1.001 * band(dt)
        )


def test_discontinuous_sign_boundary_layer_is_first_order_in_dt():
    bands = [
        abs(simulate_without_predictor(smc.Switching(2, layer=0), dt, f=np.sin).y[0, round(10 / dt) :]).max()
        for dt in PERIODS
    ]
    assert fit_convergence_order(bands) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("reaching", CONTINUOUS_LAWS, ids=repr)
@pytest.mark.parametrize("kind", KINDS)
def test_reaching_laws_track_with_limits_and_delay(kind, reaching):
    plant, surface = make_example_design(kind, tracking=True)
    options = {} if kind == "observer" else {"predictor_bandwidth": 80}
    controller = build_controller(surface, 0.002, reaching=reaching, limits=30, delay=1, **options)
    reference = [0.01, -0.03][: len(surface.track)]
    response = smc.sampled_response(plant, controller, 60, disturbance=0.1, reference=reference)
    np.testing.assert_allclose(response.y[list(surface.track), -1], reference, atol=1e-5)
    assert abs(np.diff(response.u[:, -100:])).max() < 1e-6


def test_super_twisting_has_no_windup():
    response = simulate_without_predictor(smc.SuperTwisting(2, 2), start=10, limits=1)
    assert abs(response.u).max() == 1 and response.y.min() > -0.15 and abs(response.y[0, -1]) < 1e-12


def test_compare_reports_chatter():
    laws = {
        layer: make_paper_controller("MM1", predictor_order=0, reaching=smc.Switching(2, layer))
        for layer in (0, None)
    }
    result = smc.compare(AIRCRAFT, laws, 20, X0)
    assert "chatter" in str(result).splitlines()[0] and "chatter" in result.to_pandas()
    assert result.figures[0]["chatter"] > 1 and result.figures[None]["chatter"] < 1e-4


def test_linear_analysis_of_nonlinear_law_warns_or_raises():
    controller, sign = (make_paper_controller("MM1", reaching=smc.Switching(2, layer)) for layer in (None, 0))
    assert "nonlinear: the stability check covers only" in repr(controller)
    for call in (
        controller.to_ss,
        lambda: smc.analyze(AIRCRAFT, controller),
        lambda: controller.linearize(0),
    ):
        with pytest.warns(smc.DesignWarning, match="this law is nonlinear"):
            call()
    for region, name in (("near", "M1"), ("far", "MM1")):
        assert_close(controller.to_ss(region)(0.5j), make_paper_controller(name).to_ss()(0.5j))
    assert str(smc.analyze(AIRCRAFT, sign, region="far")).startswith("NONLINEAR LAW")
    for call, message in (
        (sign.to_ss, "plain sign"),
        (lambda: smc.analyze(AIRCRAFT, sign), "plain sign"),
        (lambda: controller.to_ss("between"), "'near' or 'far'"),
        (
            lambda: smc.analyze(AIRCRAFT, controller, region="near", disturbance_rate=1),
            "only for a linear law",
        ),
        (lambda: smc.max_sampling_period(PAPER, reaching=smc.Switching(2)), "covers linear laws"),
    ):
        with pytest.raises(smc.DesignError, match=message):
            call()


def test_locally_stable_law_warns():
    with pytest.warns(smc.DesignWarning, match="stable only near s = 0"):
        surface = smc.SlidingSurface(ct.ss([[-1, 3], [3, -1]], [[0], [1]], [[0, 1]], 0), 1)
        smc.sliding_mode_controller(surface, DT, predictor_order=0, beta=0, reaching=smc.Switching(1))


@pytest.mark.parametrize(
    "options, message",
    [
        (lambda: {"reaching": "sign"}, "pass Switching"),
        (lambda: {"reaching": smc.Switching(0)}, "positive"),
        (lambda: {"reaching": smc.Switching([1, 2, 3])}, "pass one, or 2"),
        (lambda: {"reaching": smc.Switching(1, layer=[0, 1])}, "0 alone"),
        (lambda: {"reaching": smc.Switching(5, layer=0.01)}, "widen the layer"),
        (lambda: {"reaching": smc.PowerRate(1, 1)}, "power below 1"),
        (lambda: {"reaching": smc.SuperTwisting(1, 1), "beta": 3}, "no linear term"),
        (lambda: {"predictor_order": 0, "predictor_bandwidth": 5}, "turns the predictor off"),
    ],
)
def test_invalid_reaching_law_raises(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.sliding_mode_controller(PAPER, DT, **options())


def test_boundary_layer_is_rejected_at_stability_limit():
    surface = smc.SlidingSurface(ct.ss(0, 1, 1, 0), [[1]])

    def build_with_layer(width):  # (beta + gain / layer) dt equals 2 at a width of 1 / 30.
        return build_controller(
            surface, 0.02, beta=10, predictor_order=0, reaching=smc.Switching(3, layer=width)
        )

    assert abs(smc.sampled_response(surface.plant, build_with_layer(1.01 / 30), 20, 0.01).y[0, -1]) < 1e-8
    with pytest.raises(smc.DesignError, match="the layer is unstable"):
        build_with_layer(0.99 / 30)
