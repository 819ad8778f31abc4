"""Time and memory measurements shared by the benchmarks."""

import time
import tracemalloc
from collections.abc import Callable


def measure_seconds(function: Callable[[], object], repeat_count: int = 1) -> float:
    """Return the minimum wall time in seconds, which is the least affected by background load."""
    times = []
    for _ in range(repeat_count):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def measure_peak_bytes(function: Callable[[], object]) -> int:
    """Return the peak memory in bytes that Python and NumPy allocate for ``function``."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
