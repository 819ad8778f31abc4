"""No argument makes the extension read or write out of bounds. CONTRIBUTING.md runs this under sanitizers."""

import numpy as np
import pytest
from engines import find_element_classes, needs_engine

from control_smc.engine.extension_loader import native
from control_smc.law.box_saturation import Box

pytestmark = needs_engine
EXTREME_VALUES = [0, 1, -1, 0.5, 2, 3, 7, 26, 27, 1e9, -1e9, 1e300, 1e-300, np.inf, -np.inf, np.nan]
EYE, CANARY = np.eye(3), 12345.0


def get_element_index(name):
    classes = find_element_classes() | {"Box": Box}
    return native.ELEMENT_FUNCTIONS.index(classes[name].C_FUNCTION)


def run_steps(operations, memory, inputs=(), records=(), first=0, last=1, periods=None):
    periods = (1,) * len(operations) if periods is None else periods
    return native.run_steps(operations, periods, memory, tuple(inputs), tuple(records), first, last)


def make_read_only(array):
    array.flags.writeable = False
    return array


def draw_values(generator, count):
    return [generator.standard_normal(count), generator.choice(EXTREME_VALUES, count)][generator.integers(2)]


@pytest.mark.parametrize("name", find_element_classes())
def test_element_accesses_stay_within_declared_lengths(name):
    generator, element_class, element_index, accepted_count = (
        np.random.default_rng(0),
        find_element_classes()[name],
        get_element_index(name),
        0,
    )
    pool = np.r_[generator.standard_normal(10_000), generator.choice(EXTREME_VALUES, 10_000)]
    for _ in range(400):
        n, max_count = generator.integers(0, 40), generator.integers(2, 6)
        fields = [
            int(generator.integers(0, max_count)) if is_integer else pool[generator.integers(15_000) :]
            for is_integer in [field.is_count for field in element_class.get_c_function().attributes]
        ]
        try:
            operation = native.Operation(np.diag(draw_values(generator, n)), n, element_index, tuple(fields))
        except ValueError:
            continue
        memory = np.r_[np.ones(n), np.full(500, CANARY)]
        run_steps([operation], memory[:-1])
        accepted_count += 1
        assert memory[-1] == CANARY and (memory[:n] == 1).all()
    assert accepted_count > 10


def test_solver_terminates_for_any_argument():
    generator, fields = np.random.default_rng(0), (-np.ones(3), np.ones(3))
    for _ in range(12):  # SignalSelection maps [t; x; v] to one rate.
        operation = native.Operation(
            np.diag(draw_values(generator, 9)), 0, get_element_index("SignalSelection"), (1,), 1, 2
        )
        memory = np.r_[np.ones(9), CANARY]
        run_steps([operation], memory[:-1])
        assert memory[-1] == CANARY and (memory[5:9] == 1).all()
    for rows, states, terms in [(8, 2, 1), (9, 1, 3), (9, 1, 0), (9, -1, 1), (9, 2**62, 1), (9, 1, 2)]:
        with pytest.raises(ValueError, match="solver|one rate per state"):
            native.Operation(np.eye(rows), 0, get_element_index("Box"), fields, states, terms)


INVALID_CALLS = {
    "rows of integers": lambda: native.Operation(np.eye(3, dtype=int), 0),
    "rows with one axis": lambda: native.Operation(np.ones(3), 0),
    "rows in another byte order": lambda: native.Operation(EYE.astype(EYE.dtype.newbyteorder()), 0),
    "too many rows": lambda: native.Operation(np.empty((2**40, 0)), 0),
    "a negative offset": lambda: native.Operation(EYE, -1),
    "a huge offset": lambda: native.Operation(EYE, 2**63 - 1),
    "an unknown element index": lambda: native.Operation(EYE, 0, len(native.ELEMENT_FUNCTIONS)),
    "a solver without an element": lambda: native.Operation(np.eye(9), 0, -1, (), 1, 2),
    "too few fields": lambda: native.Operation(EYE, 0, get_element_index("Box"), (np.ones(3),)),
    "a short field": lambda: native.Operation(EYE, 0, get_element_index("Box"), (np.ones(3), np.ones(2))),
    "a strided field": lambda: native.Operation(
        EYE, 0, get_element_index("Box"), (np.ones(3), np.ones(6)[::2])
    ),
    "a negative count": lambda: native.Operation(EYE, 0, get_element_index("SignalSelection"), (-1,)),
    "a huge count": lambda: native.Operation(EYE, 0, get_element_index("SignalSelection"), (10**8,)),
    "a short argument": lambda: native.Operation(EYE, 0, get_element_index("SignalSelection"), (2,)),
    "reading beyond the memory": lambda: run_steps([native.Operation(np.ones((1, 4)), 0)], np.ones(3)),
    "writing beyond the memory": lambda: run_steps([native.Operation(EYE, 1)], np.ones(3)),
    "a memory that is read-only": lambda: run_steps([], make_read_only(np.ones(3))),
    "a memory that is strided": lambda: run_steps([], np.ones(6)[::2]),
    "a memory that is not aligned": lambda: run_steps([], np.zeros(25, np.uint8)[1:].view(float)),
    "an array as an operation": lambda: run_steps([EYE], np.ones(3)),
    "too few periods": lambda: run_steps([native.Operation(EYE, 0)], np.ones(3), periods=()),
    "a period of zero": lambda: run_steps([native.Operation(EYE, 0)], np.ones(3), periods=(0,)),
    "an input beyond the memory": lambda: run_steps([], np.ones(3), inputs=[(1, EYE)]),
    "an input before the memory": lambda: run_steps([], np.ones(3), inputs=[(-1, EYE[:1])]),
    "a short input": lambda: run_steps([], np.ones(3), inputs=[(0, EYE)], last=4),
    "a short record": lambda: run_steps([], np.ones(3), records=[(0, EYE.copy())], last=4),
    "a record that is read-only": lambda: run_steps(
        [], np.ones(3), records=[(0, make_read_only(EYE.copy()))]
    ),
    "a negative step": lambda: run_steps([], np.ones(3), inputs=[(0, EYE)], first=-1),
    "a call beyond the memory": lambda: native.StepCall(
        [native.Operation(EYE, 1)], np.ones(3), (), np.ndarray
    ),
    "a port beyond the memory": lambda: native.StepCall([], np.ones(3), ((0, 1, 2, 0),), np.ndarray),
    "a port that overflows": lambda: native.StepCall([], np.ones(3), ((0, 2**32, 2**32, 0),), np.ndarray),
    "a negative port": lambda: native.StepCall([], np.ones(3), ((0, -1, -1, 0),), np.ndarray),
    "too few values": lambda: native.StepCall([], np.ones(3), ((0, 1, 1, 0),), np.ndarray).step(),
}


@pytest.mark.parametrize("case", INVALID_CALLS)
def test_invalid_argument_raises_value_error(case):
    with pytest.raises(ValueError):
        INVALID_CALLS[case]()


def test_step_call_rejects_unsupported_values_without_side_effects():
    memory = np.arange(12.0)
    step, valid = native.StepCall([], memory, ((0, 2, 3, 0),), np.ndarray).step, np.ones((2, 3))
    arrays = [
        valid.T,
        valid.ravel(),
        valid[None],
        valid.astype("f2"),
        np.ma.array(valid),
        np.array(1.0),
        np.inf * valid,
    ]
    lists = [
        [[1, 2, 3]],
        [[1, 2, 3], [4, 5]],
        [[1, 2, 3], [4, 5, None]],
        [[1, 2, 3], [4, 5, 10**400]],
        [1] * 6,
    ]
    for value in [*arrays, *lists, None, 1.0, "abc", [[1, 2, 3], [4, 5, True]]]:
        assert not step(value) and np.array_equal(memory, np.arange(12.0))
    assert step(np.arange(12.0).reshape(3, 4).T[::-2]) and memory.tolist() == [3, 7, 11, 1, 5, 9] + [0] * 6
