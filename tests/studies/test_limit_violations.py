"""Studies report each violation of ``output_limits`` and its magnitude."""

import control as ct
import numpy as np
import pytest

import control_smc as smc

DT = 0.1


def build_oven(gain=1.0):
    """Return an oven whose operating point is 30 K below the output limit of 530 K."""
    model = ct.ss(-1, gain, 1, 0, inputs="power", outputs="heat")
    return smc.Plant(model, operating_point=([500], [20]))


@pytest.fixture(scope="module")
def controllers():
    surface = smc.output_sliding_surface(build_oven(), track=[0], settling_time=3)
    return {
        "limited": smc.sliding_mode_controller(
            surface, DT, limits=(15, 60), output_limits={"heat": (0, 530)}
        ),
        "baseline": smc.sliding_mode_controller(surface, DT),
    }


def compute_violation_percent(response):
    return max(100 * (response.y.max() - 530) / 30, 0)


def test_compare_reports_violation_caused_by_excessive_disturbance(controllers):
    with pytest.warns(smc.DesignWarning, match="under limited, heat reaches .* limit of 530") as caught:
        result = smc.compare(build_oven(), controllers, 10, disturbance=45)
    expected = compute_violation_percent(result.responses["limited"])
    assert len(caught) == 1 and expected > 30
    assert result.figures["limited"]["limit_excess"] == pytest.approx(expected)
    heading, limited, unlimited, _, note = str(result).splitlines()
    assert (
        heading.endswith("past limit (%)") and limited.endswith(f"{expected:.3g}") and unlimited.endswith("-")
    )
    assert "limit of 530" in note and "limit of 530" in result._repr_html_()
    assert result.to_pandas()["limit_excess"]["limited"] == pytest.approx(expected)
    assert len(result.metrics["limited"]) == 6


def test_limit_excess_is_zero_if_satisfied_and_absent_without_limits(controllers):
    assert smc.compare(build_oven(), controllers, 10, reference=520).figures["limited"]["limit_excess"] == 0
    unlimited = {"baseline": controllers["baseline"]}
    assert "limit_excess" not in smc.compare(build_oven(), unlimited, 1).figures["baseline"]
    assert "limit" not in str(smc.compare(build_oven(), unlimited, 1)) + str(
        smc.monte_carlo(build_oven(), unlimited, 1, runs=2)
    )


def test_compare_finds_violating_instance_that_lacks_largest_error(controllers):
    ovens, limited = (
        smc.UncertainPlant([build_oven(0.2), build_oven(), build_oven(1.3)]),
        {"limited": controllers["limited"]},
    )
    scenario = {"reference": 529, "disturbance": lambda t: 31.0 * (t > 8)}
    with pytest.warns(smc.DesignWarning, match="on the instance with index = 2, heat reaches"):
        result = smc.compare(ovens, limited, 10, **scenario)
    with pytest.warns(smc.DesignWarning):
        single_result = smc.compare(build_oven(1.3), limited, 10, **scenario)
    assert (
        result.worst["limited"] == {"index": 0}
        and compute_violation_percent(result.responses["limited"]) == 0
    )
    assert result.figures["limited"]["limit_excess"] == pytest.approx(
        single_result.figures["limited"]["limit_excess"]
    )


def test_monte_carlo_reports_single_violating_run(controllers):
    disturbances = iter([0.0] * 17 + [45.0] + [0.0] * 22)
    with pytest.warns(smc.DesignWarning, match="under limited in run 17, heat reaches") as caught:
        study = smc.monte_carlo(
            build_oven(),
            controllers,
            10,
            runs=40,
            keep_traces=True,
            draw=lambda _: {"disturbance": next(disturbances)},
        )
    expected = [compute_violation_percent(response) for response in study.responses["limited"]]
    assert len(caught) == 1 and study.metrics["limited"]["limit_excess"] == pytest.approx(expected)
    assert np.isnan(study.metrics["baseline"]["limit_excess"]).all()
    lines = str(study).splitlines()
    assert lines[0].endswith("past limit (%)") and lines[3].endswith(" 0")
    assert lines[-1] == f"(limited violates an output limit in 1 run, by up to {expected[17]:.0f}%)"
    assert study.to_pandas()["limit_excess"][17] == pytest.approx(expected[17])


def test_diverged_run_has_infinite_limit_excess(controllers):
    unstable_plant = smc.Plant(
        ct.ss(5, 1, 1, 0, inputs="power", outputs="heat"), operating_point=([500], [20])
    )
    result = smc.compare(unstable_plant, controllers, 20, disturbance=45)
    assert result.responses["limited"].diverged and result.figures["limited"]["limit_excess"] == np.inf
