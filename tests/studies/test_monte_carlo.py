import tracemalloc

import control as ct
import numpy as np
import pytest
from support import AIRCRAFT, DT, X0, convert_to_nlsys, make_paper_controller

import control_smc as smc
from control_smc import progress
from control_smc.studies import monte_carlo

MM1 = make_paper_controller("MM1", limits=2.5)
SAMPLING_OPTIONS = {"model_error": 0.2, "state_spread": 0.5, "noise_level": 0.005}


def simulate_errors(names="a", **options):
    study = smc.monte_carlo(AIRCRAFT, dict.fromkeys(names, MM1), 1, X0, **SAMPLING_OPTIONS, **options)
    return [study.metrics[name]["error"] for name in names]


def test_samples_are_seeded_and_shared_between_controllers():
    first, second = simulate_errors("ab", runs=20)
    assert np.array_equal(first, second) and len(set(first)) == 20
    np.testing.assert_allclose(simulate_errors(runs=3)[0], first[:3])
    assert not set(simulate_errors(runs=20, seed=1)[0]) & set(first)


def test_each_run_matches_compare_on_its_sample():
    samples = []

    def sample_scenario(generator):
        plant = ct.ss(AIRCRAFT.A * generator.uniform(0.8, 1.2), AIRCRAFT.B, AIRCRAFT.C, 0)
        samples.append(
            {"sys": plant, "initial_state": generator.random(4), "noise": generator.random((3, 101)) / 100}
        )
        return samples[-1]

    study = smc.monte_carlo(AIRCRAFT, {"a": MM1}, 1, runs=21, draw=sample_scenario)
    expected = [smc.compare(controllers={"a": MM1}, timepts=1, **sample).metrics["a"] for sample in samples]
    np.testing.assert_allclose(study.to_pandas().iloc[:, 3:], expected)
    assert study.percentile(50)["a"].error == pytest.approx(np.median([row.error for row in expected]))


def test_stable_share_counts_unstable_samples():
    # It is stable if b > a, in half of the runs.
    plant, gain = ct.ss(1, 1, 1, 0), ct.ss([], [], [], -1, DT)
    study = smc.monte_carlo(plant, {"a": gain}, 0.1, 1, runs=400, model_error=0.5)
    assert study.stable_share["a"] == pytest.approx(0.5, abs=0.08)
    assert np.isfinite(study.percentile(95)["a"].error)


def test_result_without_stable_runs_prints_and_plots():
    study = smc.monte_carlo(ct.ss(1, 1, 1, 0), {"a": ct.ss([], [], [], 1, DT)}, 1, 1, runs=3)
    assert "0.0%" in str(study)
    assert study.plot().legend.get_texts()[0].get_text() == "a (0.0% stable)"


def test_memory_does_not_grow_with_runs_times_steps(monkeypatch):
    monkeypatch.setattr(monte_carlo, "MIN_TASK_COUNT", 1)  # Both studies then have tasks of the maximum size.
    peaks = []
    for runs in (130, 520):
        tracemalloc.start()
        smc.monte_carlo(AIRCRAFT, {"a": MM1}, 20, runs=runs, state_spread=1, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_long_study_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DISPLAY_DELAY", 0)
    simulate_errors(runs=2)
    assert "Monte Carlo: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, message",
    [
        ({"runs": 0}, "runs"),
        ({"model_error": 20}, "0.2 is 20%"),
        ({"draw": lambda generator: {"plant": AIRCRAFT}}, "keys"),
        ({"draw": AIRCRAFT.A}, "must be a function"),
        ({"draw": lambda generator: {"sys": ct.ss(-1, 1, 1, 0)}}, "same states"),
        ({"draw": lambda generator: {"sys": AIRCRAFT.sample(0.02)}}, "must be equal"),
        ({"runs": 10**6, "keep_traces": True}, "omit keep_traces"),
    ],
)
def test_invalid_study_raises_design_error(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.monte_carlo(AIRCRAFT, {"a": MM1}, 1000, **options)


def test_discrete_plant_from_draw_is_simulated_in_discrete_time():
    studies = (
        smc.monte_carlo(
            AIRCRAFT, {"a": MM1}, 1, X0, runs=1, disturbance=1, draw=lambda _, sys=sys: {"sys": sys}
        )
        for sys in (AIRCRAFT, AIRCRAFT.sample(DT), convert_to_nlsys(AIRCRAFT.sample(DT)))
    )
    first, *others = (study.metrics["a"]["error"][0] for study in studies)
    assert others == pytest.approx([first, first])


def test_nonlinear_model_error_and_invalid_percentile_raise_design_error():
    with pytest.raises(smc.DesignError, match="through draw"):
        smc.monte_carlo(convert_to_nlsys(AIRCRAFT), {"a": MM1}, 1, model_error=0.1)
    with pytest.raises(smc.DesignError, match="from 0 to 100"):
        smc.monte_carlo(AIRCRAFT, {"a": MM1}, 1, runs=1).percentile(101)
