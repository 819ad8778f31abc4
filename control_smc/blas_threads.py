"""Run linear algebra on one thread.

The wheels of NumPy, SciPy and slycot each bundle a BLAS. Our loops alternate between them, and the idle
threads of one busy-wait while the next runs, which doubles the time of a large design or a long simulation.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_get_controller = cache(ThreadpoolController)  # Created on first use, when every BLAS has been loaded.
_limit_lock = threading.Lock()


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit every BLAS to one thread.

    The limit is process-wide, and threadpoolctl lets only the thread that set it restore it. The first of
    any nested or overlapping calls therefore does both, and the others do neither.
    """
    with ExitStack() as cleanup:
        if _limit_lock.acquire(blocking=False):
            cleanup.callback(_limit_lock.release)
            cleanup.enter_context(_get_controller().limit(limits=1, user_api="blas"))
        yield
