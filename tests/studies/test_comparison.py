import sys

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, DT, NOISE, PAPER_F, TIME, X0, make_paper_controller

import control_smc as smc

MM1 = make_paper_controller("MM1")


def test_metrics_match_their_definitions():
    result = smc.compare(AIRCRAFT, {"MM1": MM1}, TIME, X0, noise=NOISE, window=(20, 25))
    run, noise_free = (smc.sampled_response(AIRCRAFT, MM1, TIME, X0, noise=noise) for noise in (NOISE, None))
    window, error_norm = slice(2000, 2501), np.linalg.norm(run.x, axis=0)
    assert result.metrics["MM1"]._asdict() == pytest.approx(
        {
            "peak_effort": abs(run.u).max(),
            "rms_effort": np.sqrt((run.u**2).sum(axis=0).mean()),
            "error": np.sqrt((error_norm[window] ** 2).mean()),
            "settling_time": TIME[error_norm > 0.02 * error_norm.max()][-1] + DT,
            "layer": abs(run.sliding[:, window]).max(),
            "jitter": np.sqrt(((run.u - noise_free.u)[:, window] ** 2).mean()),
        }
    )


def test_compare_accepts_user_blocks_and_different_periods():
    K = -smc.lqr_baseline(AIRCRAFT, DT).D @ AIRCRAFT.C.T
    controllers = {
        "linear": ct.ss([], [], [], -K, DT),
        "nonlinear": ct.nlsys(None, lambda t, x, y, _: -K @ y, inputs=3, outputs=2, dt=DT),
        "slower": make_paper_controller("MM1", 0.025),
    }
    result = smc.compare(AIRCRAFT, controllers, 2, X0, disturbance=[1, 0], noise=0.01)
    assert result.metrics["nonlinear"] == pytest.approx(result.metrics["linear"], nan_ok=True)
    single_run = smc.sampled_response(AIRCRAFT, controllers["slower"], 2, X0, disturbance=[1, 0], noise=0.01)
    np.testing.assert_allclose(result.responses["slower"].x[:, ::5], single_run.x, atol=1e-10)


def test_tracking_error_uses_tracked_outputs():
    controller = smc.sliding_mode_controller(smc.output_sliding_surface(AIRCRAFT, track=[2]), DT)
    baselines = {
        "lqi": smc.lqr_baseline(AIRCRAFT, DT, kind="lqi", track=[2]),
        "lqr": smc.lqr_baseline(AIRCRAFT, DT),
    }
    errors = smc.compare(AIRCRAFT, {"ours": controller, **baselines}, 100, reference=2).to_pandas()["error"]
    assert list(errors) == pytest.approx([0, 0, 2], abs=1e-3)


def test_diverged_run_is_marked_in_table_frame_and_plot():
    result = smc.compare(
        AIRCRAFT, {"good": MM1, "bad": make_paper_controller("MM1", 0.65, check=False)}, 13, X0
    )
    assert "diverged" in str(result).splitlines()[2] and "<td>diverged</td>" in result._repr_html_()
    assert list(result.to_pandas()["diverged"]) == [False, True]
    assert [text.get_text() for text in result.plot().legend.get_texts()] == ["good", "bad (diverged)"]


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        smc.compare(AIRCRAFT, {"MM1": MM1}, 1).to_pandas()


@pytest.mark.parametrize(
    "controllers, options, message",
    [
        ([MM1], {}, "must be a dict"),
        ({"odd": 3}, {}, "controller 'odd'"),
        ({"": MM1}, {"window": (5, 6)}, "window"),
    ],
)
def test_invalid_comparison_raises_design_error(controllers, options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.compare(AIRCRAFT, controllers, 1, **options)


@pytest.mark.parametrize("kind", ["lqr", "lqg", "lqg-dob"])
def test_matched_baseline_has_same_peak_effort(kind):
    baseline = smc.matched_baseline(AIRCRAFT, MM1, TIME, X0, kind=kind, disturbance=PAPER_F)
    assert abs(
        smc.sampled_response(AIRCRAFT, baseline, TIME, X0, disturbance=PAPER_F).u
    ).max() == pytest.approx(2.715, abs=1e-3)


def test_matched_baseline_copies_limits_and_delay():
    with pytest.warns(smc.DesignWarning, match="hold each other on their limits"):
        baseline = smc.matched_baseline(AIRCRAFT, make_paper_controller("MM1", limits=1, delay=2), 3, X0)
    u = smc.sampled_response(AIRCRAFT, baseline, 3, X0).u
    assert abs(u).max() == 1 and not u[:, :2].any()


def test_matching_zero_effort_raises_design_error():
    with pytest.raises(smc.DesignError, match="no peak to match"):
        smc.matched_baseline(AIRCRAFT, MM1, 3)


def test_matched_baseline_copies_feedforward():
    model = ct.ss([[-1, 1], [0, -4]], [[0, 0, 1], [4, 1, 0]], [[1, 0]], 0, inputs=["valve", "leak", "load"])
    plant = smc.Plant(model, inputs=["valve"])
    surface = smc.output_sliding_surface(plant, track=[0], settling_time=2)
    controller = smc.sliding_mode_controller(surface, 0.02, feedforward=["load"])
    assert smc.matched_baseline(plant, controller, 4, reference=1).input_labels == controller.input_labels
    assert smc.max_sampling_period(surface, feedforward=["load"]) == smc.max_sampling_period(surface)
