"""Operation lists match NumPy, and long runs handle overflow, interrupts and threads."""

import _thread
import signal
import threading

import numpy as np
import pytest
from engines import needs_engine
from hypothesis import given
from support import seeds

from control_smc.engine import extension_loader
from control_smc.engine.program import Callback, Operation, OperationList

COUNTER_ROWS = [[1.0, 1.0]]  # This adds the second entry to the first.


@given(seeds)
def test_operations_match_numpy_recursion(seed):
    generator = np.random.default_rng(seed)
    n, m, period = generator.integers(1, 12, 3).tolist()
    rows = generator.standard_normal((n, n + m)) * (generator.random((n, n + m)) < 0.5) / n
    u, x, expected = generator.standard_normal((100, m)).T[::-1], np.zeros(n), []
    for k in range(100):
        x = rows @ np.r_[x, u[:, k]] if k % period == 0 else x
        expected.append(x)
    for extra in ([], [Callback(lambda memory: None)]):
        record, program = (
            np.empty((n, 100)),
            OperationList([Operation(rows, 0), *extra], [period] * (1 + len(extra))),
        )
        assert program.run(np.zeros(n + m), [(n, u)], [(0, record)], 0, 100) == 100
        np.testing.assert_allclose(record.T, expected, atol=1e-12 * np.abs(expected).max())


def test_run_stops_soon_after_overflow():
    with np.errstate(over="ignore"):
        assert (
            308 < OperationList([Operation(np.array([[10.0]]), 0)]).run(np.ones(1), [], [], 0, 10**6) < 10**4
        )


@pytest.fixture
def default_sigint_handler():
    """Install the default handler, because a background job of a shell inherits SIG_IGN."""
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous_handler)


def test_keyboard_interrupt_stops_long_run(default_sigint_handler):
    memory, timer = np.array([0.0, 1.0]), threading.Timer(0.05, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        OperationList([Operation(np.array(COUNTER_ROWS), 0)]).run(memory, [], [], 0, 10**14)
    timer.join()


@needs_engine
def test_native_run_releases_the_gil():
    memory, steps, observations = np.array([0.0, 1.0]), 10**7, set()
    arguments = [Operation(np.array(COUNTER_ROWS), 0).native], (1,), memory, (), (), 0, steps
    thread = threading.Thread(target=extension_loader.native.run_steps, args=arguments)
    thread.start()
    while thread.is_alive():
        observations.add(0 < memory[0] < steps)
    assert True in observations and memory[0] == steps


@needs_engine
def test_decaying_state_is_flushed_before_becoming_subnormal():
    record = np.empty((1, 8000))
    OperationList([Operation(np.array([[0.9]]), 0)]).run(np.ones(1), [], [(0, record)], 0, 8000)
    assert record[0, -1] == 0 and np.finfo(float).tiny < record[record > 0].min() < 1e-200
