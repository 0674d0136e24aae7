"""Saves each state as it is made, on a thread of its own."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor

from PyQt6.QtCore import QObject, pyqtSignal

from atlasmith.api.study import Study
from atlasmith.study.state import State


class Autosave(QObject):
    """Saves are never cancelled and never wait for a task. Of a burst, the last is written."""

    changed = pyqtSignal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._writer: ThreadPoolExecutor | None = None
        self._latest: Future[None] | None = None

    def save(self, study: Study, state: State) -> None:
        self._writer = self._writer or ThreadPoolExecutor(1, thread_name_prefix="atlasmith-save")
        replaced, self._latest = self._latest, self._writer.submit(study.apply, state)
        if replaced is not None:
            replaced.cancel()
        self._latest.add_done_callback(lambda _: self.changed.emit())
        self.changed.emit()

    @property
    def saving(self) -> bool:
        return self._latest is not None and not self._latest.done()

    @property
    def error(self) -> BaseException | None:
        """Why the latest state is not on the disk."""
        return self._latest.exception() if self._latest and self._latest.done() else None

    def flush(self) -> None:
        """Wait, on any thread, until what was handed over has been written or has failed."""
        if self._writer is not None:
            self._writer.submit(int).result()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.shutdown()
        self._writer = self._latest = None
        self.changed.emit()
