"""Reject a computation that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .errors import DesignError

UNCHECKED_BYTE_COUNT = 2**24  # Below this size, querying the system costs more than the computation.
MAX_MEMORY_FRACTION = 0.8


def get_available_memory() -> float:
    """Return the bytes available to the process under physical memory, cgroup and rlimit bounds."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    process = psutil.Process()
    usage = process.memory_info()
    limits = [limit - usage.rss for limit in limits]
    if hasattr(process, "rlimit"):
        for resource, used_bytes in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            soft_limit = process.rlimit(resource)[0]
            if soft_limit != psutil.RLIM_INFINITY:
                limits.append(soft_limit - used_bytes)
    return max(min(limits), 0)


def require_memory(float_count: float, suggestion: str) -> None:
    required_bytes = 8 * float_count
    if required_bytes > UNCHECKED_BYTE_COUNT and required_bytes > MAX_MEMORY_FRACTION * (
        available_bytes := get_available_memory()
    ):
        raise DesignError(
            f"the call requires about {required_bytes / 1e9:.3g} GB of memory, and "
            f"{available_bytes / 1e9:.3g} GB is available; {suggestion}"
        )


@contextmanager
def report_memory_error(suggestion: str) -> Iterator[None]:
    """Convert a MemoryError to a DesignError, for when `require_memory` was passed an underestimate."""
    try:
        yield
    except MemoryError:
        raise DesignError(f"the process ran out of memory; {suggestion}") from None
