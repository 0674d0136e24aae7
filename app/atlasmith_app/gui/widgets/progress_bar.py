"""What is running and how far it has come."""

from __future__ import annotations

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QProgressBar

from atlasmith_app.gui.model.tasks import Task, Tasks
from atlasmith_app.gui.widgets.basic import timer

_POLL_MS = 150  # looks continuous, and leaves the interpreter to the work


def describe(task: Task) -> str:
    stage, done, total = task.progress
    return (stage or task.title) + (f"  ·  {done:,} of {total:,}" if total > 1 else "…")


class ProgressBar(QProgressBar):
    """Shows a named task, or the foremost. It polls, so that no amount of reports floods it."""

    described = pyqtSignal(str)
    """The task's stage and count; empty when there is no task."""

    def __init__(self, tasks: Tasks, width: int, name: str | None = None) -> None:
        super().__init__()
        self._tasks, self._name, self._words = tasks, name, ""
        self.setFixedWidth(width)
        self.setTextVisible(False)
        self.hide()
        self._timer = timer(self, _POLL_MS, self._look)
        tasks.changed.connect(self._follow)

    @property
    def _task(self) -> Task | None:
        return self._tasks.get(self._name) if self._name else self._tasks.foremost

    def _follow(self) -> None:
        """A new value makes Qt paint at once, so while the bar runs it is left to the timer."""
        if self._task is None or not self._timer.isActive():
            self._look()

    def _look(self) -> None:
        task = self._task
        self.setVisible(task is not None)
        if task is None:
            self._timer.stop()
        else:
            _, done, total = task.progress
            self.setRange(0, max(total, 1))
            self.setValue(done)
            if not self._timer.isActive():
                self._timer.start()
        if (words := describe(task) if task else "") != self._words:
            self._words = words
            self.described.emit(words)
