"""The engine's jobs, with their results handed to the interface thread."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

from PyQt6.QtCore import QObject, Qt, pyqtSignal

from atlasmith.parallel import threads
from atlasmith_app.gui.jobs import Job, Jobs, Priority


@dataclass
class Task:
    """A job as the window knows it. One with a title is shown, and can be cancelled."""

    name: str
    title: str
    priority: Priority
    on_result: Callable[[Any], object] | None
    on_error: Callable[[Exception], object] | None
    on_cancel: Callable[[], object] | None
    progress: tuple[str, int, int] = ("", 0, 0)
    """The stage, and how much of it is done. The job's thread writes it; views poll it."""
    job: Job | None = None


class Tasks(QObject):
    """Runs work off the interface thread. Newer work replaces older work of the same name."""

    changed = pyqtSignal()
    failed = pyqtSignal(object)
    """An exception from work that was given no `on_error`."""

    _produced = pyqtSignal(object, object)
    _finished = pyqtSignal(object, object)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.threads: int | None = None
        self._jobs = Jobs()
        self._tasks: dict[str, Task] = {}
        queued = Qt.ConnectionType.QueuedConnection
        self._produced.connect(self._deliver, queued)
        self._finished.connect(self._finish, queued)

    def run(
        self,
        name: str,
        work: Callable[[], Any],
        on_result: Callable[[Any], object] | None = None,
        *,
        title: str = "",
        priority: Priority = Priority.INTERACTIVE,
        on_error: Callable[[Exception], object] | None = None,
        on_cancel: Callable[[], object] | None = None,
    ) -> Task:
        """Start `work`. `on_result` gets what it returns, or each value that it yields.

        Callbacks run on the interface thread, and never once the work is replaced or cancelled;
        `on_cancel` alone hears that the user stopped it.
        """
        self._drop(name)
        task = self._tasks[name] = Task(name, title, priority, on_result, on_error, on_cancel)

        def results() -> Iterator[Any]:
            with threads(self.threads):
                outcome = work()
                yield from outcome if isinstance(outcome, Generator) else [outcome]

        def note_progress(job: Job, stage: str, done: int, total: int) -> None:
            task.progress = stage, done, total

        task.job = self._jobs.submit(
            name,
            results,
            priority=priority,
            on_result=lambda job, result: self._produced.emit(task, result),
            on_progress=note_progress,
            on_finished=lambda job: self._finished.emit(task, job.error),
        )
        self.changed.emit()
        return task

    def get(self, name: str) -> Task | None:
        return self._tasks.get(name)

    @property
    def idle(self) -> bool:
        return not self._tasks

    @property
    def foremost(self) -> Task | None:
        """The titled task that has the cores."""
        titled = (task for task in self._tasks.values() if task.title)
        return min(titled, key=lambda task: task.priority, default=None)

    def cancel(self, name: str) -> None:
        if self._drop(name):
            self.changed.emit()

    def cancel_foremost(self) -> None:
        """Stop what the status bar shows, on the user's word."""
        if (task := self.foremost) is not None:
            self.cancel(task.name)
            if task.on_cancel is not None:
                task.on_cancel()

    def stop_all(self) -> None:
        """Cancel everything, and wait until the threads have ended."""
        self._tasks.clear()
        self._jobs.close()
        self._jobs = Jobs()
        self.changed.emit()

    def _drop(self, name: str) -> bool:
        task = self._tasks.pop(name, None)
        if task is not None and task.job is not None:
            task.job.cancel()
            self._jobs.cancel(name)
        return task is not None

    def _deliver(self, task: Task, result: Any) -> None:
        if self._tasks.get(task.name) is task and task.on_result is not None:
            task.on_result(result)

    def _finish(self, task: Task, error: Exception | None) -> None:
        if self._tasks.get(task.name) is not task:
            return
        del self._tasks[task.name]
        if error is not None:
            (task.on_error or self.failed.emit)(error)
        self.changed.emit()
