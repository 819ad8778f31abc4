"""The seeded combinations of plants and options, simulated with the exported C."""

import numpy as np
import pytest
from combination_cases import compute_bound_ratios, make_combination_case
from compiled import CompiledController
from support import call_without_warnings


@pytest.mark.parametrize(
    "kind, seed",
    [("servo", 12), ("inverse_response", 14), ("pendulum", 11), ("coupled", 13), ("redundant_input", 10)],
)
def test_every_limit_holds_in_single_precision(kind, seed):
    combination = make_combination_case(kind, seed)
    model, step = (
        combination.setup.model.sample(combination.controller.dt),
        call_without_warnings(CompiledController, combination.controller, "float"),
    )
    r, dropouts = combination.signals["reference"], combination.signals.get("lost")
    d = combination.signals.get("disturbance", 0 * combination.times)
    x, rows = np.zeros(model.nstates), []
    for k in range(len(combination.times)):
        y = model.C @ x
        measurement = [
            None if dropouts is not None and dropouts[i, k] else value for i, value in enumerate(y)
        ]
        u = step(measurement, np.r_[r[..., k].ravel(), d[k : k + ("feedforward" in combination.options)]])
        rows.append(np.r_[y, u])
        x = model.A @ x + model.B @ np.r_[u, d[k]]
    y, u = np.split(np.transpose(rows), [model.noutputs])
    violations = {
        name: value for name, value in compute_bound_ratios(combination, y, u).items() if not value <= 1
    }
    assert not violations, combination.label
