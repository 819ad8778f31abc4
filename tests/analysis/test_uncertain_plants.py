"""`analyze`, `compare` and `monte_carlo` on uncertain plants, against single runs on their instances."""

import control as ct
import numpy as np
import pytest
from support import build_controller, design_surface, make_static_gain

import control_smc as smc


def build_cart(mass):
    return ct.ss([[0, 1], [0, -2 / mass]], [[0], [1 / mass]], [[1, 0]], 0, outputs="travel")


def compute_tank_rate(t, level, inflow, params):
    return inflow - params["valve"] * np.sqrt(level)


CART = smc.UncertainPlant(build_cart, {"mass": (3, 8)})
CONTROLLER = build_controller(design_surface(build_cart(5), track=[0], settling_time=2), 0.01, limits=40)
MASSES = np.linspace(3, 8, 11)
TANK = smc.Plant(
    ct.nlsys(compute_tank_rate, None, states=1, inputs=1, params={"valve": 0.5}),
    operating_point=(4, 1),
    time_unit="$min$",
)
PI = smc.classical_baseline(ct.tf([1, 0.5], [1, 0]), 0.2, limits=(0, 3))


def get_line_data(axes):
    return [line.get_xydata() for line in axes.lines]


def test_worst_case_metrics_match_parameter_grid():
    result = smc.analyze(CART, CONTROLLER, disturbance_rate=1)
    instance_results = [smc.analyze(build_cart(mass), CONTROLLER, disturbance_rate=1) for mass in MASSES]
    for metric in ("disk_margin", "delay_margin"):
        assert getattr(result, metric) == pytest.approx(
            min(getattr(single, metric) for single in instance_results), rel=1e-3
        )
    for metric in ("noise_gain", "peak_noise_gain", "disturbance_gain", "layer_bound"):
        assert getattr(result, metric) == pytest.approx(
            max(getattr(single, metric) for single in instance_results), rel=1e-3
        )
    assert abs(result.poles[0]) == pytest.approx(max(abs(single.poles[0]) for single in instance_results))
    assert smc.analyze(CART.member(**result.worst), CONTROLLER).disk_margin == result.disk_margin
    assert instance_results[0].worst is None and "search" not in str(instance_results[0])
    assert "for mass = " in str(result) and "plant instances; it proves nothing about the others" in str(
        result
    )
    band = result.plot().axes[0, 0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(
        max(single._gains[1].max() for single in instance_results), rel=0.01
    )


@pytest.mark.parametrize("depth", [0.002, -0.002])
def test_search_finds_small_unstable_region_despite_slower_mode(depth):
    def build_model(p, q):
        damping = (p - 0.31) ** 2 + 2 * (q - 0.64) ** 2 - depth
        return ct.tf(1, [1, damping, 1]) * ct.tf([1, 1e-6], [1, 1e-6]) + ct.tf(1e-9, [1, 1e-5])

    result = smc.analyze(smc.UncertainPlant(build_model, {"p": (0, 1), "q": (0, 1)}), make_static_gain(-1e-2))
    assert result.stable == (depth < 0) and ("UNSTABLE" in str(result)) == (depth > 0)
    assert list(result.worst.values()) == pytest.approx([0.31, 0.64], abs=0.05)


def test_search_of_twelve_parameters_evaluates_fewer_instances_than_vertices():
    built_instances = []

    def build_model(**values):
        built_instances.append(values)
        return ct.ss(
            -1, np.prod([value ** (-1) ** index for index, value in enumerate(values.values())]), 1, 0
        )

    plant = smc.UncertainPlant(build_model, {f"p{index}": (0.9, 1.1) for index in range(12)})
    result = smc.analyze(plant, make_static_gain(-20))
    assert list(result.worst.values()) == [1.1, 0.9] * 6 and len(built_instances) < 2**12 / 3
    assert "worst instance    p0 = 1.1, p1 = 0.9" in str(result)


def test_compare_reports_worst_instance_and_worst_metrics():
    result = smc.compare(CART, {"ours": CONTROLLER}, 6, reference=0.5)
    instance_results = [smc.compare(build_cart(mass), {"": CONTROLLER}, 6, reference=0.5) for mass in MASSES]
    errors = [np.linalg.norm(single.responses[""].y - 0.5) for single in instance_results]
    assert result.worst["ours"]["mass"] == pytest.approx(MASSES[np.argmax(errors)], abs=0.3)
    assert np.linalg.norm(result.responses["ours"].y - 0.5) >= max(errors)
    for metric in ("peak_effort", "error", "overshoot"):
        assert result.figures["ours"][metric] == pytest.approx(
            max(single.figures[""][metric] for single in instance_results), rel=0.02
        )
    assert "worst instance for ours: mass = " in str(result) and instance_results[0].worst is None


def test_compare_reports_diverging_instance():
    plants = smc.UncertainPlant([build_cart(5), -build_cart(5), build_cart(4)], nominal=0)
    result = smc.compare(plants, {"<b>": build_controller(CONTROLLER.surface, 0.01)}, 20, reference=1)
    assert (
        result.worst == {"<b>": {"index": 1}}
        and "diverged" in str(result)
        and "<b>" not in result._repr_html_()
    )
    assert result.plot().legend.get_texts()[0].get_text() == "<b> (failed on an instance)"


def test_controller_keeps_nominal_operating_point_on_all_instances():
    plant = smc.UncertainPlant(TANK, {"valve": (0.3, 0.7)})
    for controller in (PI, make_static_gain(-1, 0.2)):
        study = smc.monte_carlo(plant, {"": controller}, 1, runs=3, keep_traces=True)
        assert [run.u[0, 0] for run in study.responses[""]] == pytest.approx([1, 1, 1])
        assert all(abs(run.y[0, -1] - 4) > 1e-3 for run in study.responses[""])


def test_monte_carlo_samples_ranges_and_plots_envelope():
    study = smc.monte_carlo(
        CART, {"ours": CONTROLLER}, 4, runs=40, reference=lambda t: -0.5 * (t >= 1), keep_traces=True
    )
    masses = study.parameters["mass"]
    assert 3 <= masses.min() < 3.5 and 7.5 < masses.max() <= 8
    single_run = smc.sampled_response(
        build_cart(masses[7]), CONTROLLER, 4, reference=lambda t: -0.5 * (t >= 1)
    )
    np.testing.assert_allclose(study.responses["ours"][7].y, single_run.y, atol=1e-9)
    outputs, inputs = study.plot().axes[0]
    for axes, signal in ((outputs, "y"), (inputs, "u")):
        signals, band = (
            [getattr(run, signal) for run in study.responses["ours"]],
            axes.collections[0].get_paths()[0],
        )
        assert (band.vertices[:, 1].min(), band.vertices[:, 1].max()) == (np.min(signals), np.max(signals))
    corners = get_line_data(outputs)[-1]
    expected = [(1, -0.525), (3, -0.525), (4, -0.49), (3, -0.49), (3, -0.51), (4, -0.51)]
    np.testing.assert_allclose(corners[~np.isnan(corners[:, 0])], expected)
    assert sorted(line[0, 1] for line in get_line_data(inputs)[1:]) == [-40, 40]


def test_instances_of_different_orders_share_one_study():
    plants = smc.UncertainPlant(
        [ct.tf(1, [1, 1]), ct.tf(1, [0.1, 1.1, 1]), smc.Plant(ct.tf(1, [1, 1]), dead_time=0.3, dt=0.2)]
    )
    pi = smc.classical_baseline(ct.tf([1, 1], [1, 0]), 0.2)
    signals = {"reference": 1, "disturbance": np.sin}
    study = smc.monte_carlo(plants, {"": pi}, 10, runs=12, **signals)
    errors = [
        smc.compare(plants.member(index=index), {"": pi}, 10, **signals).metrics[""].error
        for index in range(3)
    ]
    assert study.metrics[""]["error"] == pytest.approx(np.take(errors, study.parameters["index"]))
    assert "whole list of 3 plants" in str(smc.compare(plants, {"": pi}, 10, **signals))
    with pytest.raises(smc.DesignError, match="one number for state_spread"):
        smc.monte_carlo(plants, {"": pi}, 10, state_spread=[1, 2])
    with pytest.raises(smc.DesignError, match="index = 0: initial_state"):
        smc.compare(plants, {"": pi}, 10, [1, 2])
    with pytest.raises(smc.DesignError, match="sampled from its own ranges"):
        smc.monte_carlo(plants, {"": pi}, 10, draw=lambda generator: {"sys": plants.member()})


def test_outputs_use_time_unit_and_label_efforts_as_deviations():
    for plant in (TANK, smc.UncertainPlant(TANK, input_gain=(0.9, 1.1))):
        results = [
            smc.compare(plant, {"PI": PI}, 2, reference=4.1),
            smc.monte_carlo(plant, {"PI": PI}, 2, runs=2, reference=4.1),
            smc.analyze(plant, PI),
        ]
        for result in results:
            labels = [axes.xaxis.label for axes in result.plot().figure.axes if axes.get_xlabel()]
            assert labels and all(
                "$min$" in label.get_text() and not label.get_parse_math() for label in labels
            )
            assert "$min$" in str(result) and "(s)" not in str(result) and "/s" not in str(result)
        assert all("peak |u - u0|" in str(result) for result in results[:2])


@pytest.mark.parametrize("ripple", [0, 0.01])
def test_overshoot_excludes_response_to_later_disturbance(ripple):
    def measure_overshoot(amplitude, start):
        def f(t):
            return ripple * np.sin(5 * t) + amplitude * (t >= start)

        result = smc.compare(build_cart(5), {"": CONTROLLER}, 8, reference=0.01, disturbance=f)
        return result.figures[""]["overshoot"], 1e4 * (result.responses[""].y.max() - 0.01)

    undisturbed, (reported, peak) = measure_overshoot(0, 5)[0], measure_overshoot(20, 5)
    assert reported == pytest.approx(undisturbed, abs=0.05) and peak > undisturbed + 10
    # This disturbance starts during the step response.
    assert measure_overshoot(20, 1)[0] == pytest.approx(measure_overshoot(20, 1)[1])


def test_wrapped_angle_error_uses_shortest_rotation():
    wrapping_controller = build_controller(CONTROLLER.surface, 0.01, wrap={0: 2 * np.pi})
    actual, expected = (
        smc.compare(CART, {"": wrapping_controller}, 6, reference=r) for r in (2 * np.pi - 0.2, -0.2)
    )
    assert actual.figures[""] == pytest.approx(expected.figures[""], rel=1e-6)


def test_instances_track_ramp_and_plot_shows_output_limits():
    tracking_controller = build_controller(CONTROLLER.surface, 0.01, reference_order=1)
    ramp = {"runs": 2, "reference": lambda t: 0.1 * t, "draw": lambda generator: {"disturbance": 0}}
    assert smc.monte_carlo(CART, {"": tracking_controller}, 20, **ramp).metrics[""]["error"].max() < 1e-4
    limited_controller = build_controller(CONTROLLER.surface, 0.01, output_limits={0: (-1, 0.6)})
    levels = [
        line[0, 1]
        for line in get_line_data(
            smc.compare(CART, {"": limited_controller}, 3, reference=0.5).plot().axes[0, 0]
        )
    ]
    assert levels[-2:] == [-1, 0.6]
