"""The demo: design H for the paper's aircraft, and compare its four laws with LQR."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np

from . import (
    DesignWarning,
    compare,
    examples,
    lqr_baseline,
    matched_baseline,
    output_sliding_surface,
    sliding_mode_controller,
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m control_smc", description=__doc__)
    parser.add_argument(
        "--figure", type=Path, default=Path("control_smc_demo.png"), help="where to save the figure"
    )
    path = parser.parse_args(arguments).figure
    matplotlib.use("Agg")

    plant, x0, dt, timepts = examples.aircraft(), examples.AIRCRAFT_X0, 0.01, 0.01 * np.arange(3000)
    surface = output_sliding_surface(plant, poles=[-2])
    print(surface)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        m2_controller = sliding_mode_controller(surface, dt, alpha=0, predictor_order=2)
    for warning in caught:
        print(f"\nOf the paper's M2, the package warns: {warning.message}")
    controllers = {
        "M1": sliding_mode_controller(surface, dt, alpha=0),
        "M2": m2_controller,
        "MM1": sliding_mode_controller(surface, dt, beta=3),
        "MM2": sliding_mode_controller(surface, dt, beta=3, predictor_order=2),
        "LQR": lqr_baseline(plant, dt),
    }
    noise = np.random.default_rng(0).uniform(-0.005, 0.005, (3, len(timepts)))
    controllers["LQG-DOB"] = matched_baseline(
        plant,
        controllers["MM1"],
        5,
        x0,
        process_noise=1e-8,
        disturbance_noise=1e-2,
        measurement_noise=0.005**2 / 3,
    )
    noise_free, noisy = (
        compare(
            plant,
            controllers,
            timepts,
            x0,
            disturbance=examples.aircraft_disturbance,
            noise=signal,
            window=(22, 30),
        )
        for signal in (None, noise)
    )
    print(f"\nWithout noise\n{noise_free}\n\nWith uniform noise of +/-0.005 on y\n{noisy}")
    print("\nLQR reads the exact state but does not reject the disturbance.")
    print("LQG-DOB, with a disturbance observer and MM1's peak effort, is the fair baseline.")

    plot = noise_free.plot(title="Aircraft without noise: the disturbance starts at 10 s")
    for axes in plot.axes[:2, 1]:  # A symlog axis shows both the deadbeat peaks and the small inputs.
        axes.set_yscale("symlog", linthresh=1)
        axes.set_yticks([-10, -1, 0, 1, 10], ["-10", "-1", "0", "1", "10"])
        axes.set_ylabel(axes.get_ylabel() + " (log above 1)")
    try:
        plot.figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        parser.error(f"cannot save {path} ({error}); choose another file with --figure")
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
