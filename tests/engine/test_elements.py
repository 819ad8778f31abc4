"""Each element's C function computes the same values as its Python method."""

from functools import cache

import control as ct
import numpy as np
import pytest
from constrained_plants import OPPOSED, SERVO, build_servo_controller, build_tracking_controller
from engines import find_element_classes, needs_engine
from support import DT, PAPER, build_controller

import control_smc as smc
from control_smc.blocks.block import get_block_record
from control_smc.engine.law_operations import SignalSelection
from control_smc.engine.law_runner import LawRunner
from control_smc.engine.program import Operation, OperationList
from control_smc.law.constraints.coupled_limits import CoupledBox
from control_smc.law.constraints.setpoint_limits import SetpointSaturation
from control_smc.law.inversion.program_element import ProgramElement
from control_smc.law.measurement_completion import MeasurementCompletion
from control_smc.tracing.trace import trace_program

pytestmark = needs_engine
REDUNDANT_INPUT_PLANT = ct.ss([[-1, 0], [0, -3]], np.eye(2), [[1, 2]], 0)


def build_controllers():
    """Yield controllers that contain every element that `build_standalone_elements` lacks."""
    laws = [smc.Switching(1, layer=0), smc.UnitVector(1), smc.UnitVector(1, layer=0), smc.PowerRate(5, 0.5)]
    yield from (build_controller(PAPER, DT, reaching=law, beta=3) for law in laws)
    yield build_controller(
        PAPER, DT, reaching=smc.SuperTwisting(3, 4), limits=smc.NormLimit(2), rate_limit=20
    )
    yield build_controller(PAPER, DT, noise_level=0.01, beta=3)
    yield build_servo_controller(
        limits=12, rate_limit=300, output_limits={"amps": (-6, 6)}, reference_order=2
    )
    yield build_servo_controller(limits=12, wrap={"angle": 2 * np.pi})
    yield build_tracking_controller(OPPOSED, 4, 0.05, track=[0, 1], limits=1)
    yield build_tracking_controller(REDUNDANT_INPUT_PLANT, 2, 0.02, limits=([-1, -0.2], [1, 0.2]))
    plants = [ct.ss(SERVO.A, gain * SERVO.B, SERVO.C, 0) for gain in (1, 2, 3)]
    yield smc.scheduled_controller(
        [build_tracking_controller(plant, 0.4, 0.004) for plant in plants], [-1, 0, 1]
    )


def build_standalone_elements():
    """Yield further elements, each with the length of its argument."""

    def compute_rates(t, x, u, params):
        return [
            np.sin(x[0]) * t if u[0] > 0 else np.exp(-abs(x[1])),
            np.arctan2(x[0], u[0]) / (1 + x[1] ** 2),
        ]

    yield SignalSelection(2), 6
    covariance = np.eye(4) + np.outer([3, -1, 2, 5], [3, -1, 2, 5])
    yield MeasurementCompletion(covariance / covariance.diagonal(), np.array([0, 2.0, 0, 0]), 4), 12
    yield SetpointSaturation(np.array([-0.5, -np.inf]), np.array([0.5, 1]), 2), 6
    yield CoupledBox(-np.ones(3), np.ones(3), np.triu(np.full((3, 3), 0.4), 1), (2, 1, 0)), 3
    yield ProgramElement.from_program("rates", trace_program(compute_rates, 2, 1, {}, 2, np.ones(4))), 4


@cache
def collect_cases():
    """Return (element, argument) pairs by class name, from randomly excited laws or random arguments."""
    generator, cases_by_class = np.random.default_rng(0), {}
    for controller in build_controllers():
        law = get_block_record(controller).law
        runner, p = LawRunner(law), law.measurement_count
        for k in range(60):
            if k % 10 == 0:
                e = 10 ** generator.uniform(-4, 1.5) * generator.standard_normal(len(law.origin))
                e[:p] *= 10 ** generator.uniform(-3, 0)
            runner.step(e[:p], e[p:])
            evaluated_stages = [(stage, runner.signals) for stage in law.stages]
            evaluated_stages += [
                (stage, law.compute_initial_signals(e))
                for stage, _ in law.initialization.stages
                if k % 10 == 0
            ]
            for stage, signals in evaluated_stages:
                cases_by_class.setdefault(type(stage.element).__name__, []).append(
                    (stage.element, stage.rows @ signals)
                )
    for element, n in build_standalone_elements():
        cases_by_class.setdefault(type(element).__name__, []).extend(
            (element, 2 * generator.standard_normal(n)) for _ in range(50)
        )
    return cases_by_class


@pytest.mark.parametrize("class_name", find_element_classes())
def test_c_function_matches_python_method(class_name):
    assert class_name in collect_cases(), "add a controller that contains this element to build_controllers()"
    for element, argument in collect_cases()[class_name]:
        n = len(argument)
        expected = np.empty(element.get_array_length("out", n))
        element.apply(argument.copy(), expected)
        operation, memory = Operation(np.eye(n), n, element), np.r_[argument, 0 * expected]
        assert operation.native is not None, "the engine is stale; run python -m control_smc.engine.build"
        OperationList([operation]).run(memory, [], [], 0, 1)
        np.testing.assert_allclose(memory[n:], expected, rtol=1e-8, atol=1e-11 * abs(argument).max())
