"""The operation counts in the header bound those of a build whose number type counts its operations."""

from pathlib import Path

import control as ct
import numpy as np
import pytest
from compiled import find_executable, run_command
from engines import find_element_classes

import control_smc as smc
from control_smc.export.operation_count import OPERATION_BOUND

# It prints the count and the bound for the first step, and the same for the worst later step.
MAIN = """
#include "law.c"
#include <stdlib.h>
int main() {
    static law_state state;
    Counted y[LAW_MEASUREMENTS], r[LAW_REFERENCES], u[LAW_INPUTS];
    long first = 0, worst = 0;
    law_init(&state);
    for (int k = 0; k < 400; ++k) {
        for (Counted &value : y) { value = 1e-3 * (rand() % 201 - 100); }
        for (Counted &value : r) { value = k % 20 ? value : Counted(0.1 * (rand() % 201 - 100)); }
        operation_count = 0;
        const unsigned char missing[LAW_MEASUREMENTS] = {k % 3 == 2};
        law_step_partial(&state, k % 7 == 6 ? 0 : y, missing, r, u);
        if (k == 0) { first = operation_count; }
        if (k > 0 && operation_count > worst) { worst = operation_count; }
    }
    printf("%ld %ld ", first, (long)LAW_MAX_FIRST_STEP_OPERATIONS);
    printf("%ld %ld", worst, (long)LAW_MAX_STEP_OPERATIONS);
}
"""
SERVO = ct.ss([[0, 1], [0, -2]], [[0], [3]], np.eye(2), 0)
TWO_LAGS = ct.ss([[-1, 0.5], [0.2, -3]], [[1, 0.8], [-0.6, 1]], np.eye(2), 0)
PENDULUM = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - np.sin(x[0])], None, states=2, inputs=1)


def design_tracker(plant, *, kind="auto", **options):
    surface = smc.output_sliding_surface(plant, kind=kind, track=list(range(plant.ninputs)), settling_time=2)
    return smc.sliding_mode_controller(surface, 0.02, **options)


# Each case has a controller, a dtype, and the largest accepted ratio of the bound to the observed count.
CASES = {
    "linear": (lambda: design_tracker(SERVO, reaching=smc.SuperTwisting(3, 4), delay=1), "double", 1.2),
    "pairs of floats": (lambda: smc.classical_baseline(ct.tf([2, 1], [1, 0]), 0.02, limits=1), "float", 1.2),
    "scalar governor": (lambda: design_tracker(SERVO, limits=1, rate_limit=20, wrap={0: 7}), "double", 2),
    "trajectory": (
        lambda: design_tracker(SERVO, limits=1, output_limits={1: (-1, 1)}, reference_order=1),
        "double",
        4,
    ),
    "vector governor": (lambda: design_tracker(TWO_LAGS, limits=smc.NormLimit(1)), "double", 10),
    "nonlinear": (lambda: design_tracker(PENDULUM, kind="nonlinear", limits=3), "double", 4),
}


def test_every_element_declares_its_operation_count():
    sources = {name: item.get_c_function().source for name, item in find_element_classes().items()}
    assert [name for name, source in sources.items() if not OPERATION_BOUND.search(source)] == [
        "ProgramElement"
    ]


@pytest.mark.parametrize("case", CASES)
def test_header_bounds_counted_operations(case, tmp_path):
    build_controller, dtype, max_ratio = CASES[case]
    smc.export_c(build_controller(), tmp_path, "law", dtype)
    (tmp_path / "main.cpp").write_text(MAIN)
    counting_header = Path(__file__).with_name("counting_real.hpp")
    program = tmp_path / "main"
    run_command(
        find_executable("c++"), "-w", "-include", counting_header, tmp_path / "main.cpp", "-o", program
    )
    first_count, first_bound, later_count, later_bound = map(int, run_command(program).split())
    assert first_count <= first_bound
    assert later_count <= later_bound <= max_ratio * later_count
