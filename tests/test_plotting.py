import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import AIRCRAFT, DT, X0, build_controller, design_surface, make_paper_controller, make_tank_plant

import control_smc as smc

MARKUP_LABEL = r"_<b>$\oops$ & co</b>"


def test_response_plot_draws_inputs_as_steps():
    run = smc.sampled_response(AIRCRAFT, make_paper_controller("MM1"), 1, X0)
    plot = run.plot()
    assert isinstance(plot, ct.ControlPlot)
    assert [axes.get_ylabel() for axes in plot.axes[:, 0]] == AIRCRAFT.output_labels
    (line,) = plot.lines[1, 1]
    assert line.get_drawstyle() == "steps-post" and np.array_equal(line.get_ydata(), run.u[1])


def test_plot_accepts_line_styles_and_python_control_options():
    run = smc.sampled_response(AIRCRAFT, make_paper_controller("MM1"), 1, X0)
    assert run.plot(lw=3, c="k").lines[0, 0][0].get_linewidth() == 3
    plot = run.plot(overlay_signals=True, ax=plt.subplots(2, squeeze=False)[1])
    assert [line.get_drawstyle() for line in plot.lines[1, 0]] == ["steps-post"] * 2


def test_sensitivity_plot_peak_equals_reported_gain():
    result = smc.analyze(AIRCRAFT, make_paper_controller("MM1"))
    noise, disturbance = (line.get_ydata().max() for line in result.plot().lines[1, 0])
    assert (noise, disturbance) == pytest.approx((result.peak_noise_gain, result.disturbance_gain), rel=0.02)


@pytest.mark.parametrize("study", [smc.compare, smc.monte_carlo])
def test_controller_names_are_not_parsed_as_markup(study):
    plant = ct.ss(-1, 1, 1, 0, outputs=[MARKUP_LABEL])
    result = study(
        plant, {MARKUP_LABEL: smc.lqr_baseline(plant, DT), "two\nlines": smc.lqr_baseline(plant, DT)}, 0.1, 1
    )
    assert MARKUP_LABEL in str(result) and "two lines" in str(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    plot = result.plot()
    plot.figure.canvas.draw()  # This would raise if the name were parsed as mathtext.
    assert plot.legend.get_texts()[0].get_text().startswith(MARKUP_LABEL)


@pytest.mark.parametrize("layout", [{}, {"overlay_signals": True}])
def test_titles_and_labels_are_not_parsed_as_mathtext(layout):
    plant = ct.ss(-1, 1, 1, 0, inputs=[r"$\nope$"], outputs=[MARKUP_LABEL])
    controller = smc.lqr_baseline(plant, DT)
    plots = [
        smc.sampled_response(plant, controller, 0.1, 1).plot(title=MARKUP_LABEL, **layout),
        smc.analyze(plant, controller).plot(title=MARKUP_LABEL),
    ]
    for plot in plots:
        plot.figure.canvas.draw()
        assert "oops" in plot.figure.get_suptitle()


def get_limit_levels(axes):
    return {line.get_ydata()[-1] for line in axes.get_lines() if line.get_linestyle() in ("--", ":")}


def test_limits_and_references_are_drawn():
    controller = build_controller(
        design_surface(make_tank_plant(), track=[0], settling_time=100), limits=(0, 0.05)
    )
    plot = smc.sampled_response(make_tank_plant(), controller, 200, reference=4.5).plot()
    assert (get_limit_levels(plot.axes[0, 0]), get_limit_levels(plot.axes[0, 1])) == ({4.5}, {0, 0.05})
    plot = smc.compare(AIRCRAFT, {"": make_paper_controller("MM1", limits=smc.NormLimit(2))}, 1, X0).plot()
    assert (plot.axes[2, 1].get_ylabel(), get_limit_levels(plot.axes[2, 1])) == ("norm of u", {2})


def get_axis_labels(plot):
    return [axes.get_ylabel() for axes in plot.figure.axes]


def test_sliding_variable_at_roundoff_level_has_no_subplot():
    controller = build_controller(design_surface(AIRCRAFT, track=[2], settling_time=3))
    run = smc.sampled_response(AIRCRAFT, controller, 5, reference=1)
    assert 0 < abs(run.sliding).max() < 1e-10
    assert get_axis_labels(run.plot()) == AIRCRAFT.output_labels + AIRCRAFT.input_labels
    disturbed = smc.sampled_response(AIRCRAFT, controller, 5, reference=1, disturbance=[1e-3, 0])
    assert get_axis_labels(disturbed.plot())[-1] == "largest |s|"


def test_all_zero_band_or_gain_is_omitted():
    plant = ct.ss(-1, 1, 1, 0)
    idle = ct.ss([], [], [], 0, DT)
    assert get_axis_labels(smc.monte_carlo(plant, {"idle": idle}, 1, 1, runs=2).plot()) == [
        "norm of the error"
    ]
    plot = smc.analyze(AIRCRAFT, smc.lqr_baseline(AIRCRAFT, DT)).plot()
    assert [text.get_text() for text in plot.legend.get_texts()][2:] == ["disturbance to y"]


def test_axis_labels_include_units():
    plant = ct.ss(-1, 1, 1, 0, inputs="force", outputs="speed")
    controllers = {"PI": smc.classical_baseline(ct.tf([1, 1], [1, 0]), DT)}
    uncertain, units = smc.UncertainPlant(plant, input_gain=(0.9, 1.1)), {"force": "N", "speed": "m/s"}
    run = smc.sampled_response(plant, controllers["PI"], 0.1, reference=1)
    assert get_axis_labels(run.plot(units=units, error=True)) == [
        "speed (m/s)",
        "speed - r (m/s)",
        "force (N)",
    ]
    for plot in (
        run.plot(units=units, overlay_traces=True),
        smc.compare(plant, controllers, 0.1).plot(units=units),
        smc.compare(uncertain, controllers, 0.1).plot(units=units),
        smc.monte_carlo(uncertain, controllers, 0.1, runs=2).plot(units=units),
    ):
        assert get_axis_labels(plot) == ["speed (m/s)", "force (N)"]
    with pytest.raises(smc.DesignError, match=r"names \['sped'\].*'speed'"):
        run.plot(units={"sped": "m/s"})
    with pytest.raises(smc.DesignError, match="must be a dict"):
        run.plot(units=["m/s"])
    with pytest.raises(smc.DesignError, match="units"):
        smc.monte_carlo(plant, controllers, 0.1, runs=2).plot(units=units)


def test_legend_fits_figure_and_omits_limit_outside_axes():
    names = [f"a controller with a long name, number {index}" for index in range(5)]
    plot = smc.compare(
        AIRCRAFT, dict.fromkeys(names, make_paper_controller("MM1", limits=1000)), 1, X0
    ).plot()
    plot.figure.canvas.draw()
    assert plot.legend.get_window_extent().width <= plot.figure.bbox.width
    assert [text.get_text() for text in plot.legend.get_texts()] == names
