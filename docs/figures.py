"""Redraw every figure of the manual."""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pages
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import control_smc as smc
from control_smc import examples

PLANT, X0, F, DT = examples.aircraft(), examples.AIRCRAFT_X0, examples.aircraft_disturbance, 0.01
SURFACE = smc.output_sliding_surface(PLANT, poles=[-2])
ERROR, JITTER = "error (RMS of \N{DOUBLE VERTICAL LINE}x\N{DOUBLE VERTICAL LINE})", "jitter (RMS of u)"
PEAK, MARGIN = "peak |u|", "disk margin"


def design_controller(dt: float = DT, beta: float = 3, **options: object) -> smc.SlidingModeController:
    # The sweeps deliberately include designs with small margins.
    with warnings.catch_warnings(action="ignore", category=smc.DesignWarning):
        return smc.sliding_mode_controller(SURFACE, dt, beta=beta, **options)


def generate_sensor_noise(sample_count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.005, 0.005, (3, sample_count))


def measure_controller(controller: smc.SlidingModeController) -> dict[str, float]:
    noise_free = smc.compare(PLANT, {"": controller}, 30, X0, disturbance=F, window=(22, 30))
    noise = generate_sensor_noise(len(noise_free.responses[""].time))
    noisy = smc.compare(PLANT, {"": controller}, 30, disturbance=F, noise=noise, window=(10, 30)).metrics[""]
    return {
        PEAK: noise_free.metrics[""].peak_effort,
        ERROR: noisy.error,
        JITTER: noisy.jitter,
        MARGIN: smc.analyze(PLANT, controller).disk_margin,
    }


def plot_sweep(
    parameter_label: str, values: object, curves: Mapping[str, Callable], panels: list[str]
) -> Figure:
    """Plot the trade-off of one option, with a subplot for each metric and a curve for each variant."""
    figure, row = plt.subplots(1, len(panels), figsize=(3.2 * len(panels), 3.1), layout="constrained")
    for name, make in curves.items():
        results = [measure_controller(make(value)) for value in values]
        for axes, panel in zip(row, panels, strict=True):
            axes.plot(values, [result[panel] for result in results], marker="o", markersize=3, label=name)
    for axes, panel in zip(row, panels, strict=True):
        axes.set(xlabel=parameter_label, ylabel=panel, xscale="log")
        low, high = axes.dataLim.intervaly
        axes.set(**{"yscale": "log"} if high > 20 * low and panel != MARGIN else {"ylim": (0, 1.1 * high)})
        axes.grid(alpha=0.3)
        if 20 * low < high < 200 * low and panel != MARGIN:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def make_curves_by_order(make: Callable) -> dict[str, Callable]:
    return {
        f"order {order}": lambda value, order=order: make(value, predictor_order=order) for order in (1, 2)
    }


def plot_beta() -> Figure:
    curves = make_curves_by_order(lambda value, **options: design_controller(beta=value, **options))
    return plot_sweep(
        "beta (1/s); 100 is deadbeat", np.geomspace(0.5, 100, 12), curves, [ERROR, PEAK, JITTER]
    )


def plot_bandwidth() -> Figure:
    curves = make_curves_by_order(
        lambda value, **options: design_controller(predictor_bandwidth=value, **options)
    )
    return plot_sweep(
        "predictor_bandwidth (rad/s)", np.geomspace(8, 500, 12), curves, [ERROR, JITTER, MARGIN]
    )


def plot_period() -> Figure:
    curves = {
        "deadbeat predictor": design_controller,
        "bandwidth 40 rad/s": lambda dt: design_controller(dt, predictor_bandwidth=40),
    }
    return plot_sweep("dt (s)", [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1], curves, [ERROR, JITTER, MARGIN])


SWEEPS = {"beta.png": plot_beta, "bandwidth.png": plot_bandwidth, "period.png": plot_period}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output-directory", type=Path, default=Path(__file__).parent / "figures")
    parser.add_argument("--no-study", action="store_true", help="omit the one figure that takes minutes")
    arguments = parser.parse_args()
    plt.switch_backend("Agg")
    arguments.output_directory.mkdir(parents=True, exist_ok=True)
    for page in pages.PAGES:
        list(pages.run_page(page, arguments.output_directory))
    for file_name, plot_figure in SWEEPS.items():
        plot_figure().savefig(arguments.output_directory / file_name, dpi=pages.DPI)
        plt.close("all")
    if not arguments.no_study:
        study = Path(__file__).parent.parent / "benchmarks" / "study.py"
        subprocess.run(
            [sys.executable, study, "--figure", arguments.output_directory / "study.png"], check=True
        )
