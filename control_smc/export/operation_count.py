"""Upper bounds on the floating-point operations of an exported step.

An operation is an addition, a multiplication, a division, a comparison, or a call of a function of math.h.
The constants count the operations in templates/source.c.in.
"""

import re
from typing import NamedTuple

import numpy as np

from ..law.box_saturation import is_unbounded
from ..law.element import Element, Stage
from ..law.inversion.program_element import ProgramElement
from ..law.law import Law
from ..type_aliases import Array
from .coefficient_table import compute_update_rows, find_accumulating_states

OPERATION_BOUND = re.compile(r" *MAX_OPERATIONS(?P<expression>\([^;]*\));\n")


class ArithmeticCosts(NamedTuple):
    """The operations of one kind of arithmetic, for each item."""

    coefficient: int
    unit_coefficient: int  # A coefficient of exactly 1.
    accumulation: int
    stage_output: int


PLAIN_COSTS = ArithmeticCosts(coefficient=2, unit_coefficient=2, accumulation=4, stage_output=0)
DOUBLE_FLOAT_COSTS = ArithmeticCosts(coefficient=20, unit_coefficient=10, accumulation=11, stage_output=1)


class OperationCounts(NamedTuple):
    first_step: int  # The first step also initialises the state.
    later_step: int


def count_element_operations(element: Element, n: int) -> int:
    """Return the bound that the element's C function declares, for an argument of length `n`."""
    if is_unbounded(element):
        return 0
    if isinstance(element, ProgramElement):
        return element.program.count_operations()
    declaration = OPERATION_BOUND.search(element.get_c_function().source)
    if declaration is None:
        raise ValueError(f"{element.C_FUNCTION} does not declare its cost; add MAX_OPERATIONS(expression);")
    return element.evaluate_c_expression(declaration["expression"], n)


def count_step_operations(law: Law, *, double_float: bool) -> OperationCounts:
    """Return the bounds for one call of ``NAME_step`` or ``NAME_step_partial``."""
    costs = DOUBLE_FLOAT_COSTS if double_float else PLAIN_COSTS

    def count_rows(rows: Array) -> int:
        unit_count, nonzero_count = int((rows == 1).sum()), int(np.count_nonzero(rows))
        return costs.unit_coefficient * unit_count + costs.coefficient * (nonzero_count - unit_count)

    def count_stage(stage: Stage) -> int:
        element_count = count_element_operations(stage.element, len(stage.rows))
        return count_rows(stage.rows) + element_count + costs.stage_output * stage.size

    # Each signal is tested for finiteness, and each input and output is shifted by the operating point.
    overhead = law.update.shape[1] + 2 * len(law.origin) + law.input_count
    later_step = (
        overhead
        + sum(map(count_stage, law.stages))
        + sum(map(count_rows, (compute_update_rows(law), law.outputs["predicted_y"], law.prediction_on_r)))
        + (0 if law.completion is None else count_element_operations(law.completion, 0))
        + costs.accumulation * int(find_accumulating_states(law).sum())
    )
    start = law.initialization
    initialization = (
        law.order
        + sum(count_stage(stage) + law.input_count for stage, _ in start.stages)
        + max(count_rows(start.from_measurement), count_rows(start.at_equilibrium))
        + law.delay * count_element_operations(law.limit_element, law.input_count)
        + law.input_count
    )
    return OperationCounts(first_step=later_step + initialization, later_step=later_step)
