"""Suppress warnings in the calling thread only.

Unless ``sys.flags.context_aware_warnings`` is set, ``warnings.catch_warnings`` saves and restores the
process-wide filters, so overlapping calls from several threads leave one another's filters installed.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import cast


class _ThreadPattern:
    """Replaces a filter's message pattern, and matches every message from one thread."""

    def __init__(self) -> None:
        self.thread_id: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread_id


def suppress_warnings(category: type[Warning] = Warning) -> AbstractContextManager[None]:
    """Return a context manager that ignores the calling thread's warnings of `category`."""
    if sys.flags.context_aware_warnings:
        return warnings.catch_warnings(action="ignore", category=category)
    return _install_thread_filter(category)


@contextmanager
def _install_thread_filter(category: type[Warning]) -> Iterator[None]:
    pattern = _ThreadPattern()
    filters = cast(list[object], warnings.filters)
    entry = ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread_id = None  # Disables any copy of the filter that another thread has made.
        with suppress(ValueError):
            filters.remove(entry)
