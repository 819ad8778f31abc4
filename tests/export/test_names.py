"""The identifiers and comments of the exported C agree with the design's coefficients."""

import re
from pathlib import Path

import control as ct
import numpy as np
import pytest
from compiled import find_executable, run_command
from support import assert_close

import control_smc as smc
from control_smc.blocks.block import get_block_record
from control_smc.export.signal_names import make_unique_identifier

NUMBER = r"-?[\d.]+(?:e[-+]\d+)?"


def export_texts(controller, directory, name="law", dtype="double"):
    return [path.read_text() for path in smc.export_c(controller, directory, name, dtype)[:2]]


def test_commented_coefficients_match_state_space_matrices(tmp_path):
    system = ct.ss([[0.25, 0], [0.25, 0.75]], [[1], [0]], [[3, 7]], 2, 0.1)
    controller = smc.classical_baseline(system, 0.1)
    source, linear = export_texts(controller, tmp_path)[1], controller.to_ss()

    def parse_row(label):
        terms = re.search(rf"/\* {re.escape(label)}: \*/((?:\s*{NUMBER} /\* \S+ \*/,)+)", source)[1]
        coefficients = {name: float(value) for value, name in re.findall(rf"({NUMBER}) /\* (\S+) \*/", terms)}
        return [coefficients.get(name, 0) for name in ("state[0]", "state[1]", "y[0]", "r[0]")]

    assert_close(parse_row("a[0] of command"), np.c_[linear.C, linear.D][0])
    # Only the slow second state is updated in delta form.
    updates = [parse_row("next state[0]"), parse_row("change in state[1]")]
    # The tolerance covers the small anti-windup term.
    assert_close(updates, np.c_[linear.A - np.diag([0, 1]), linear.B], 1e-6)


def test_named_state_fields_match_python_state(tmp_path):
    surface = smc.output_sliding_surface(ct.tf(1, [1, 1, 0]), track=[0], settling_time=2)
    controller = smc.sliding_mode_controller(surface, 0.02, delay=1)
    export_texts(controller, tmp_path)
    (tmp_path / "main.c").write_text(
        '#include "law.c"\n#include <stdio.h>\n'
        "int main(void) { law_state s; double y = 1, r = 3, u; law_init(&s);\n"
        "for (int k = 0; k < 9; ++k) { law_step(&s, &y, &r, &u); }\n"
        'printf("%.17g %.17g", s.w.integrators[0].value, s.w.model[1].value); }\n'
    )
    run_command(find_executable("cc"), tmp_path / "main.c", "-lm", "-o", tmp_path / "main")
    state, at = np.zeros(controller.nstates), get_block_record(controller).law.layout
    for _ in range(9):
        state = controller.dynamics(0, state, [1, 3])
    assert_close(
        np.array(run_command(tmp_path / "main").split(), float), [state[at["z"]][0], state[at["x_model"]][1]]
    )


def test_manual_excerpt_matches_generated_source(tmp_path):
    surface = smc.output_sliding_surface(ct.tf(1, [1, 1]), track=[0], settling_time=2)
    source = export_texts(
        smc.sliding_mode_controller(surface, 0.01, limits=2.5, delay=1), tmp_path, "heater"
    )[1]
    manual = (Path(__file__).parents[2] / "docs" / "deploying.md").read_text("utf-8")
    assert re.search(r"```c\n(    /\* command.*?)```", manual, re.DOTALL)[1] in source
    assert "heater_command_upper[1] = {2.5};" in source


def build_schedule(points):
    surfaces = [smc.output_sliding_surface(ct.ss(-1, k, 1, 0), track=[0], settling_time=2) for k in (1, 2)]
    return smc.scheduled_controller(
        [smc.sliding_mode_controller(surface, 0.02) for surface in surfaces], points
    )


def test_schedule_state_fields_are_named_per_point(tmp_path):
    header = export_texts(build_schedule([1, 2]), tmp_path)[0]
    assert "point0_integrators[1];" in header and "point1_model[1];" in header


def test_schedule_points_equal_in_float_raise(tmp_path):
    with pytest.raises(smc.DesignError, match="points are equal in single precision"):
        export_texts(build_schedule([1e9, 1e9 + 1]), tmp_path, dtype="float")


def test_identifiers_are_unique_and_not_keywords():
    assert [make_unique_identifier(name, {"load", "load_2"}) for name in ("load", "switch", "A b")] == [
        "load_3",
        "switch_2",
        "a_b",
    ]
