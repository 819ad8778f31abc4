"""A value for each signal may come in order, as a dict, or as a pandas object with the signals' labels."""

import control as ct
import numpy as np
import pytest

import control_smc as smc
from control_smc.arguments import (
    order_by_label,
    order_limits_by_label,
    order_weight_by_label,
    parse_signal_values,
    parse_vector,
)

pd = pytest.importorskip("pandas")
INPUTS, INF = ["heat", "fan"], np.inf


@pytest.mark.parametrize(
    "value",
    [
        [1, 100],
        {"fan": 100, "heat": 1},
        {1: 100, "heat": 1},
        pd.Series({"fan": 100, "heat": 1}),
        pd.Series([1, 100], index=[7, 3]),
        pd.Series({"first": 1, "second": 100}),
        pd.Series({"heat": 1, "fan (rpm)": 100}),
    ],
)
def test_labelled_and_positional_forms_are_equivalent(value):
    assert parse_signal_values(value, INPUTS, "u").tolist() == [1, 100]


@pytest.mark.parametrize(
    "value, message",
    [
        ({"heat": 1}, r"no value for \['fan'\]"),
        ({"heat": 1, "fna": 2}, "names 'fna'"),
        ({"heat": 1, 0: 2}, "'heat' twice"),
        ({"heat": 1, 2: 2}, "names 2"),
        (pd.Series({"fan": 1, "heater": 2}), "names 'heater'"),
        (pd.Series([1, 2], index=["fan", "fan"]), "'fan' twice"),
        (pd.Series({"heat": 1}), "no value for"),
    ],
)
def test_mismatched_labels_raise(value, message):
    with pytest.raises(smc.DesignError, match=message):
        parse_signal_values(value, INPUTS, "u")


def test_ordering_supports_defaults_aliases_and_unknown_labels():
    assert order_by_label({"fan": 2}, INPUTS, "u", None) == [None, 2]
    assert order_by_label({"heat": 2}, INPUTS, "u", np.array([8, 9])) == [2, 9]
    assert order_by_label({"r[1]": 2, "heat": 1}, INPUTS, "r", aliases=["r[0]", "r[1]"]) == [1, 2]
    assert order_by_label(pd.Series({"time": 0, "fan": 2, "heat": 1}), INPUTS, "y", ignore_unknown=True) == [
        1,
        2,
    ]


def test_dataframe_is_read_along_labelled_axis():
    log = pd.DataFrame({"fan": [4, 5, 6], "heat": [1, 2, 3]})
    for table in log, log.T, pd.DataFrame([[1, 2, 3], [4, 5, 6]]):
        assert np.array(order_by_label(table, INPUTS, "u")).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_covariance_is_reordered_on_both_axes():
    value = pd.DataFrame([[9, 2], [2, 1]], index=INPUTS[::-1], columns=INPUTS[::-1])
    assert np.array(order_weight_by_label(value, INPUTS, "R")).tolist() == [[1, 2], [2, 9]]


@pytest.mark.parametrize(
    "value, lower, upper",
    [
        ({"fan": 3, "heat": (0, 5)}, [0, -3], [5, 3]),
        ({"fan": 3}, [-INF, -3], [INF, 3]),
        (pd.Series({"heat": 5, "fan": 3}), [-5, -3], [5, 3]),
        (({"fan": -1}, pd.Series({"fan": 3, "heat": 5})), [-INF, -1], [5, 3]),
        (pd.DataFrame({"upper": [3, 5], "lower": [-1, 0]}, index=["fan", "heat"]), [0, -1], [5, 3]),
    ],
)
def test_labelled_limits_are_ordered(value, lower, upper):
    assert order_limits_by_label(value, INPUTS) == (lower, upper)


def test_limit_with_three_values_raises():
    with pytest.raises(smc.DesignError, match="'fan' has 3 values"):
        order_limits_by_label({"fan": [1, 2, 3]}, INPUTS)


def test_unused_labels_warn_or_raise():
    with pytest.warns(smc.DesignWarning, match="read by position"):
        parse_vector(pd.Series({"b": 1, "a": 2}), 2, "gain")
    with pytest.raises(smc.DesignError, match="not a dict"):
        parse_vector({"b": 1, "a": 2}, 2, "gain")


OUTPUTS, STATES = ["temp", "flow"], ["wall", "air"]
ROOM = ct.ss([[-1, 0.2], [0.1, -2]], np.eye(2), np.eye(2), 0, inputs=INPUTS, outputs=OUTPUTS, states=STATES)


def design_tracking_controller(**options):
    surface = smc.output_sliding_surface(ROOM, track=OUTPUTS, settling_time=2)
    return smc.sliding_mode_controller(surface, 0.02, **options)


def get_system_matrix(sys):
    linear = sys.to_ss() if hasattr(sys, "to_ss") else sys
    return np.block([[linear.A, linear.B], [linear.C, linear.D]])


def simulate_with_noise_band(band):
    fast = smc.KalmanFilter(1e-4, step_noise=2e-3)
    law = design_tracking_controller(
        estimator=smc.KalmanFilter(1e-4, step_noise=1e-3, band=band, outside=fast)
    )
    return smc.sampled_response(ROOM, law, 1, disturbance=30).u


def compute_monte_carlo_effort(**options):
    return smc.monte_carlo(ROOM, {"ours": design_tracking_controller()}, 0.2, runs=2, **options).to_pandas()[
        "rms_effort"
    ]


def design_lqg_dob(**options):
    return get_system_matrix(smc.lqr_baseline(ROOM, 0.02, kind="lqg-dob", **options))


def design_with_reference_model(Q=1, R=1, **options):
    return design_lqg_dob(track=OUTPUTS, reference_model=smc.ReferenceModel(Q, R, **options))


ARGUMENTS = {
    "x0": (STATES, lambda v: smc.Plant(ROOM, operating_point=(v, 0)).operating_point.states),
    "u0": (INPUTS, lambda v: smc.Plant(ROOM, operating_point=(0, v)).operating_point.inputs),
    "y0": (OUTPUTS, lambda v: smc.Plant(ROOM, operating_point=(None, 0, v)).operating_point.outputs),
    "dead_time": (INPUTS, lambda v: get_system_matrix(smc.Plant(ROOM, dead_time=v, dt=0.1))),
    "dead_time of outputs": (
        OUTPUTS,
        lambda v: get_system_matrix(smc.Plant(ROOM[:, 0], dead_time=v, dt=0.1)),
    ),
    "H": (OUTPUTS, lambda v: smc.SlidingSurface(ROOM[:, 0], v).H),
    "surface Q": (STATES, lambda v: smc.output_sliding_surface(smc.Plant(ROOM, inputs="heat"), Q=v).H),
    "first y": (OUTPUTS, lambda v: design_tracking_controller().initial_state(v)),
    "noise_level": (OUTPUTS, lambda v: design_tracking_controller(noise_level=v).noise_level),
    "Q": (STATES, lambda v: design_lqg_dob(Q=v)),
    "R": (INPUTS, lambda v: design_lqg_dob(R=v)),
    "process_noise": (STATES, lambda v: design_lqg_dob(process_noise=v)),
    "measurement_noise": (OUTPUTS, lambda v: design_lqg_dob(measurement_noise=v)),
    "disturbance_noise": (INPUTS, lambda v: design_lqg_dob(disturbance_noise=v)),
    "filter": (OUTPUTS, lambda v: design_lqg_dob(estimator=smc.KalmanFilter(v, step_noise=1))),
    "step_noise": (INPUTS, lambda v: design_lqg_dob(estimator=smc.KalmanFilter(1, step_noise=v))),
    "band": (OUTPUTS, simulate_with_noise_band),
    "model Q": (OUTPUTS, lambda v: design_with_reference_model(Q=v)),
    "model R": (INPUTS, lambda v: design_with_reference_model(R=v)),
    "lag": (OUTPUTS, lambda v: design_with_reference_model(lag=v)),
    "state_spread": (STATES, lambda v: compute_monte_carlo_effort(state_spread=v)),
    "drawn noise": (OUTPUTS, lambda v: compute_monte_carlo_effort(noise_level=v)),
    "disturbance_rate": (
        INPUTS,
        lambda v: smc.analyze(ROOM, design_tracking_controller(), disturbance_rate=v).layer_bound,
    ),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_argument_is_matched_by_label(name):
    (first, second), compute_result = ARGUMENTS[name]
    expected, reversed_values = compute_result([0.1, 0.3]), {second: 0.3, first: 0.1}
    assert not np.array_equal(compute_result([0.3, 0.1]), expected)
    assert np.array_equal(compute_result(reversed_values), expected)
    assert np.array_equal(compute_result(pd.Series(reversed_values)), expected)


def test_dead_time_table_is_matched_on_both_axes():
    table = pd.DataFrame([[0.1, 0.2], [0.3, 0.5]], index=OUTPUTS, columns=INPUTS)
    expected = get_system_matrix(smc.Plant(ROOM, dead_time=table.to_numpy(), dt=0.1))
    for value in (table.iloc[::-1, ::-1], table.T):
        assert np.array_equal(get_system_matrix(smc.Plant(ROOM, dead_time=value, dt=0.1)), expected)


def test_input_gains_are_matched_by_label():
    ranges = smc.UncertainPlant(ROOM, input_gain={"fan": (0.5, 2), "heat": (0.9, 1.1)}).ranges
    assert list(ranges.values()) == [(0.9, 1.1), (0.5, 2)]


def test_labelled_weight_may_include_integrator_states():
    weight = pd.Series({"air": 2, "wall": 1, "sum of temp": 3, "sum of flow": 4})
    actual, expected = (smc.lqr_baseline(ROOM, 0.02, Q, kind="lqi") for Q in (weight, [1, 2, 3, 4]))
    assert np.array_equal(get_system_matrix(actual), get_system_matrix(expected))


def test_labelled_option_repr_is_valid_code():
    weights = smc.ReferenceModel(pd.Series({"flow": 2.0, "temp": 1.0}), 1)
    assert repr(weights) == "ReferenceModel({'flow': 2.0, 'temp': 1.0}, 1.0, derivative=0.0, lag=0.0)"
