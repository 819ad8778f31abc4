"""A tqdm progress display that appears only once a call has run for `DISPLAY_DELAY` seconds."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Self

from .warning_filters import suppress_warnings

with suppress_warnings():  # In a notebook without ipywidgets, the import warns and selects the text display.
    from tqdm.auto import tqdm

DISPLAY_DELAY = 2.0  # seconds
REFRESH_INTERVAL = 0.25  # seconds
FRACTION_FORMAT = "{l_bar}{bar}| {elapsed}"
ELAPSED_TIME_FORMAT = "{desc}: {elapsed}"

_is_nested = ContextVar("is_nested", default=False)


class Progress:
    """Context manager that displays the elapsed time, and the completed fraction once `update` reports one.

    Only the outermost instance displays anything, so a search controls the display for the designs in it.
    A thread refreshes the display, because most designs have no main loop that could.
    """

    def __init__(self, label: str, enabled: bool) -> None:
        self._label = label
        self._enabled = enabled
        self._fraction: float | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._enabled and not _is_nested.get():
            finished = threading.Event()
            thread = threading.Thread(target=self._refresh_until, args=(finished,), daemon=True)
            thread.start()
            self._cleanup.callback(thread.join)
            self._cleanup.callback(finished.set)
        self._cleanup.enter_context(_is_nested.set(True))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def update(self, fraction: float) -> None:
        self._fraction = fraction

    def _refresh_until(self, finished: threading.Event) -> None:
        start_time = time.time()
        if finished.wait(DISPLAY_DELAY):
            return
        with tqdm(desc=self._label, total=1, bar_format=ELAPSED_TIME_FORMAT, leave=False) as bar:
            bar.start_t = start_time
            while True:
                is_finished = finished.wait(REFRESH_INTERVAL)
                if self._fraction is not None:
                    bar.n = self._fraction
                    bar.bar_format = FRACTION_FORMAT
                bar.refresh()
                if is_finished:
                    return


@contextmanager
def show_progress(label: str) -> Iterator[None]:
    """Decorate a design function that has no `progress` argument."""
    with Progress(label, enabled=True):
        yield
