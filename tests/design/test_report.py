import control as ct
import numpy as np
import pytest
from support import AIRCRAFT

import control_smc as smc


@pytest.mark.parametrize(
    "plant, failing, kinds",
    [
        (AIRCRAFT, [], 3),
        (smc.examples.two_mass_drive(), ["relative degree one"], 1),
        (smc.examples.quadruple_tank(False), ["stable invariant zeros"], 1),
        (
            ct.ss(-np.eye(2) + np.eye(2, k=1), np.eye(2), [[1, 0]], 0),
            ["enough outputs", "relative degree one"],
            1,
        ),
        (ct.ss(-1, 1, 1, 1), ["no feedthrough"], 1),
        (ct.ss(np.diag([-1, 2]), [[1], [0]], np.eye(2), 0), ["stabilisable"], 0),
    ],
)
def test_report_lists_failed_checks_with_suggestions(plant, failing, kinds):
    report = smc.check_plant(plant)
    assert [check.name for check in report.checks if not check.holds] == failing
    assert (report.ok, len(report.kinds)) == (not failing, kinds)
    assert str(report).count("FAILS") == str(report).count("->") == len(failing)
