"""The compiled C, compared with the stepper."""

import control as ct
import numpy as np
import pytest
from compiled import CompiledController, find_executable, run_command
from hypothesis import given
from random_plants import make_random_case, option_combinations, simulate_explicit_loop
from support import (
    AIRCRAFT,
    DT,
    PAPER,
    assert_close,
    build_controller,
    call_without_warnings,
    make_example_design,
    make_paper_controller,
)

import control_smc as smc

MEASUREMENTS = np.random.default_rng(0).standard_normal((12, 3))
UNOPTIMISED = ("-O0",)  # Optimised compilation would dominate the time of the random cases.


def create_python_step(controller):
    return controller.stepper() if hasattr(controller, "stepper") else lambda y, r: controller.D @ y


@given(option_combinations)
def test_both_precisions_match_stepper_in_closed_loop(mix):
    case = make_random_case(**mix)
    operating_point = np.r_[case.operating_point[2], case.operating_point[1]][:, None]
    expected, outputs = (
        simulate_explicit_loop(case, create_python_step(case.controller)) - operating_point,
        len(case.noise),
    )
    assert_close(
        simulate_explicit_loop(case, CompiledController(case.controller, flags=UNOPTIMISED))
        - operating_point,
        expected,
    )
    single = (
        simulate_explicit_loop(
            case, call_without_warnings(CompiledController, case.controller, "float", UNOPTIMISED)
        )
        - operating_point
    )
    assert_close(single[:outputs], expected[:outputs], 1e-3)


@pytest.mark.parametrize("reaching", [smc.Switching(2, layer=0), smc.UnitVector(2, layer=0)])
def test_sign_functions_match_stepper_and_warn_in_single_precision(reaching):
    controller = make_paper_controller("MM1", reaching=reaching)
    step, compiled = controller.stepper(), CompiledController(controller)
    assert_close([compiled(y) for y in MEASUREMENTS], [step(y) for y in MEASUREMENTS])
    with pytest.warns(smc.DesignWarning, match="result of a sign function"):
        CompiledController(controller, "float")


def test_coupled_limits_match_stepper():
    controller = smc.lqr_baseline(AIRCRAFT, DT, kind="lqg", limits=smc.CoupledLimits(-1, 1))
    step, compiled = controller.stepper(), CompiledController(controller)
    assert "coupling" in compiled.source
    assert_close([compiled(y) for y in MEASUREMENTS], [step(y) for y in MEASUREMENTS])


@pytest.mark.parametrize("dtype", ["double", "float"])
def test_non_finite_input_is_rejected_without_changing_state(dtype):
    controller = build_controller(make_example_design("static", tracking=True)[1], DT, delay=1, limits=5)
    compiled, max_value = (
        CompiledController(controller, dtype),
        np.finfo(dtype.replace("float", "float32")).max,
    )
    status, u = compiled.step([np.nan, 0, 0])
    assert status and not u.any()
    for y in MEASUREMENTS:
        last, before = compiled(y, [0.1, 0]), bytes(compiled.state)
        for invalid_y, r in (
            ([0, np.nan, 0], None),
            ([0, 0, -np.inf], None),
            (y, [np.nan, 0]),
            ([max_value] * 3, None),
        ):
            status, u = compiled.step(invalid_y, r)
            assert status and np.array_equal(u, last) and bytes(compiled.state) == before
        assert compiled.report([np.nan, 0]) and bytes(compiled.state) == before


@pytest.mark.parametrize("delay", [0, 2])
def test_applied_and_newest_match_stepper(delay):
    controller = build_controller(make_example_design("static", tracking=True)[1], DT, delay=delay)
    step, compiled, applied = controller.stepper(), CompiledController(controller), None
    for y in MEASUREMENTS:
        u = step(y, applied=applied)
        np.testing.assert_allclose(compiled(y, applied=applied), u, atol=1e-9)
        np.testing.assert_allclose(compiled.pending[-1], step.pending[-1] if delay else u, atol=1e-9)
        applied = u / 3


def test_null_reference_selects_operating_point():
    plant = smc.Plant(ct.ss(-1, 1, 1, 0), operating_point=(0, 7, 300))
    compiled = CompiledController(
        build_controller(smc.output_sliding_surface(plant, track=[0]), 0.1), "float"
    )
    assert [compiled([300])[0] for _ in range(5)] == [7] * 5


@pytest.mark.parametrize("limits", [(0.1, 100.7), smc.NormLimit(100.7)])
def test_rounding_never_violates_input_limits(limits):
    plant = smc.Plant(AIRCRAFT, operating_point=(0, [33.3, 70.1]))
    compiled = CompiledController(
        build_controller(smc.SlidingSurface(plant, PAPER.H), DT, beta=3, limits=limits), "float"
    )
    u = np.array([compiled(y) for y in 1e3 * np.random.default_rng(0).standard_normal((300, 3))])
    sizes = np.linalg.norm(u, axis=1) if isinstance(limits, smc.NormLimit) else u
    assert 100.6999 < sizes.max() <= 100.7 and sizes.min() >= 0.1


def test_symbols_are_prefixed_read_only_and_link_with_cpp(tmp_path):
    controller = build_controller(PAPER, DT, reaching=smc.SuperTwisting(2, 2), limits=3, delay=1)
    objects = []
    for name, dtype in (("first", "float"), ("second", "double")):
        source = smc.export_c(controller, tmp_path, name, dtype)[1]
        objects.append(tmp_path / f"{name}.o")
        run_command(find_executable("cc"), "-std=c99", "-c", source, "-o", objects[-1])
        for kind, symbol in (
            line.split()[-2:] for line in run_command(find_executable("nm"), objects[-1]).splitlines()
        ):
            if kind == "U":
                assert not any(word in symbol for word in ("alloc", "print", "put"))
            # These are the assembler's local labels.
            elif not symbol.startswith((".", "$", "l")):
                assert kind in "TtRrs" and symbol.lstrip("_").startswith(f"{name}_")
    (tmp_path / "main.cpp").write_text(
        '#include "first.h"\n#include "second.h"\n'
        "int main() { first_state a; second_state b; first_init(&a); second_init(&b); }\n"
    )
    run_command(find_executable("c++"), tmp_path / "main.cpp", *objects, "-o", tmp_path / "main")
    assert not any("double" in path.read_text() for path in tmp_path.glob("first*.[ch]"))
