"""A progress bar under the running cell of a Jupyter notebook."""

from __future__ import annotations

import functools
import html
import sys
import threading
import time
from typing import Any

_QUIET = 0.5  # Seconds before the bar appears, and between its updates.


def show_in_notebook(stage: str, done: int, total: int) -> None:
    """Outside a notebook this does nothing."""
    ask = getattr(sys.modules.get("IPython"), "get_ipython", None)
    if ask is not None and hasattr(shell := ask(), "kernel"):
        _bar(shell).show(stage, done, total)


@functools.cache
def _bar(shell: Any) -> _Bar:
    return _Bar(shell)


class _Bar:
    """One line for all the stages of a cell. It goes when the cell ends."""

    def __init__(self, shell: Any) -> None:
        self._lock = threading.Lock()
        self._handle: Any = None
        self._last: float | None = None
        shell.events.register("post_run_cell", self._end)

    def show(self, stage: str, done: int, total: int) -> None:
        with self._lock:
            now = time.monotonic()
            if self._last is None:
                self._last = now
            if now - self._last < _QUIET:
                return
            self._last = now
            words = f"{stage}: {done} of {total}" if total > 1 else stage
            bar = f'<progress value="{done}" max="{max(total, 1)}"></progress> {html.escape(words)}'
            content = {"text/html": bar, "text/plain": words}
            if self._handle is None:
                display = sys.modules["IPython"].display.display
                self._handle = display(content, raw=True, display_id=True)
            else:
                self._handle.update(content, raw=True)

    def _end(self, *_: object) -> None:
        with self._lock:
            if self._handle is not None:
                self._handle.update({"text/plain": ""}, raw=True)
            self._handle = self._last = None
