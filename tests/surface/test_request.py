import numpy as np
import pytest
from support import AIRCRAFT, assert_same_roots

import control_smc as smc


@pytest.mark.parametrize(
    "options, message",
    [
        ({"poles": [-1, -2]}, "1 movable pole .fixed: -0.17956"),
        ({"poles": [0]}, "unstable pole"),
        ({"poles": [-1 + 1j]}, "without its conjugate"),
        ({"poles": [np.nan]}, "NaN"),
        ({"poles": "fast"}, "must contain numbers"),
        ({"poles": [-1], "Q": 1}, "not both"),
        ({"Q": np.eye(3)}, "4 by 4"),
        ({"Q": -np.eye(4)}, "not positive semidefinite"),
        ({"Q": np.triu(np.ones((4, 4)))}, "not symmetric"),
        ({"Q": [0, 0, 0, 1]}, "infinite gain"),
        ({"kind": "dynamic"}, "kind is 'dynamic'"),
        ({"kind": "static", "observer_poles": [-1]}, "no observer"),
        ({"track": [0, 1, 2]}, "track at most 2"),
        ({"track": [0, 1]}, "zero at the origin"),
        ({"track": ["pitch"]}, "not an output"),
        ({"track": [1, "yaw_rate"]}, "twice"),
    ],
)
def test_invalid_request_error_names_cause(options, message):
    with pytest.raises(smc.DesignError, match=message):
        smc.output_sliding_surface(AIRCRAFT, **options)


def test_discrete_plant_takes_poles_in_z_plane():
    plant = AIRCRAFT.sample(0.01)
    with pytest.raises(smc.DesignError, match="sampling has blurred a zero"):
        smc.output_sliding_surface(plant, [0.98])
    surface = smc.output_sliding_surface(plant, [0.98], tol=1e-4)
    assert_same_roots(surface.poles, [0.98, np.exp(-0.17956 * 0.01)], rtol=1e-5)
    with pytest.raises(smc.DesignError, match="inside the unit circle"):
        smc.output_sliding_surface(plant, [-2])


def test_track_accepts_labels_and_indices():
    by_label = smc.output_sliding_surface(AIRCRAFT, track=["yaw_rate", "bank_angle"])
    assert np.array_equal(by_label.H, smc.output_sliding_surface(AIRCRAFT, track=np.array([1, 2])).H)


def test_roundoff_asymmetry_in_q_is_accepted():
    Q = np.eye(4) + 1e-15 * np.eye(4, k=1)
    assert smc.output_sliding_surface(AIRCRAFT, Q=Q).cost == pytest.approx(
        smc.output_sliding_surface(AIRCRAFT, Q=1).cost
    )
