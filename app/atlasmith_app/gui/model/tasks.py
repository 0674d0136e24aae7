"""Work off the interface thread: tasks, the most urgent first, and the saving of each state."""

from __future__ import annotations

import enum
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from PyQt6.QtCore import QObject, Qt, QTimer, pyqtSignal

from atlasmith.api.study import Study
from atlasmith.core.errors import AtlasmithError, Cancelled
from atlasmith.core.progress import Monitor, checkpoint, monitored
from atlasmith.core.threads import threads
from atlasmith.study.state import State

_NICENESS = 10  # Linux then gives the window about nine tenths of a core that both want


class Priority(enum.IntEnum):
    """While a task runs, those of later priorities wait at their next checkpoint."""

    INTERACTIVE = 0
    """What an edit or a click is waiting for: clusters, previews, a picture."""
    REQUESTED = 1
    """Long work that the user asked for: the map, an export."""
    BACKGROUND = 2
    """Refining atlases."""


# Short tasks must not queue behind one another; one long task already fills the cores.
_AT_ONCE = {Priority.INTERACTIVE: 3, Priority.REQUESTED: 2, Priority.BACKGROUND: 1}


@dataclass(eq=False)
class Task:
    """A piece of work. One with a title is shown, and can be cancelled."""

    name: str
    work: Callable[[], Any]
    title: str
    priority: Priority
    on_result: Callable[[Any], object] | None
    on_error: Callable[[Exception], object] | None
    on_failure: Callable[[], object] | None
    on_cancel: Callable[[], object] | None
    held: bool = False
    progress: tuple[str, int, int] = ("", 0, 0)
    """The stage, and how much of it is done. The task's thread writes it; views poll it."""

    def __post_init__(self) -> None:
        self.monitor = Monitor(lambda *progress: setattr(self, "progress", progress))

    def results(self) -> Generator[Any]:
        checkpoint()
        outcome = self.work()
        yield from outcome if isinstance(outcome, Generator) else [outcome]


class Tasks(QObject):
    """Runs each task on a thread of its own. Only `stop_all` blocks."""

    changed = pyqtSignal()
    failed = pyqtSignal(object)
    """An exception that is to be shown to the user."""

    _produced = pyqtSignal(object, object)
    _finished = pyqtSignal(object, object)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.threads: int | None = None
        self._tasks: dict[str, Task] = {}
        """Those whose results are wanted. Only the interface thread uses it."""
        self._lock = threading.RLock()
        self._held = False
        self._waiting: list[Task] = []
        self._running: list[Task] = []
        self._threads: list[threading.Thread] = []
        self._produced.connect(self._deliver, Qt.ConnectionType.QueuedConnection)
        self._finished.connect(self._finish, Qt.ConnectionType.QueuedConnection)

    def run(
        self,
        name: str,
        work: Callable[[], Any],
        on_result: Callable[[Any], object] | None = None,
        *,
        title: str = "",
        priority: Priority | None = None,
        after_events: bool = False,
        on_error: Callable[[Exception], object] | None = None,
        on_failure: Callable[[], object] | None = None,
        on_cancel: Callable[[], object] | None = None,
    ) -> Task:
        """Start `work`. `on_result` gets what it returns, or each value that it yields.

        An exception calls `on_failure` and is shown, unless it is an `AtlasmithError` and there is
        an `on_error` to explain it in its view. Callbacks run on the interface thread, and never
        once the work is replaced or cancelled; `on_cancel` alone hears that the user stopped it.
        With `after_events` the task pauses less urgent work at once, but starts only when the
        pending events, painting among them, have been handled. Unless its `priority` is given,
        work with a title is `REQUESTED`, and other work is `INTERACTIVE`.
        """
        if priority is None:
            priority = Priority.REQUESTED if title else Priority.INTERACTIVE
        task = Task(name, work, title, priority, on_result, on_error, on_failure, on_cancel)
        task.held = after_events
        if (replaced := self._tasks.pop(name, None)) is not None:
            replaced.monitor.cancel()
        self._tasks[name] = task
        with self._lock:
            self._waiting.append(task)
            self._schedule()
        if after_events:
            QTimer.singleShot(0, lambda: self._release(task))
        self.changed.emit()
        return task

    def get(self, name: str) -> Task | None:
        return self._tasks.get(name)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks.values())

    @property
    def idle(self) -> bool:
        return not self._tasks

    @property
    def foremost(self) -> Task | None:
        """The titled task that has the cores."""
        titled = (task for task in self if task.title)
        return min(titled, key=lambda task: task.priority, default=None)

    def cancel(self, *names: str) -> None:
        dropped = [self._tasks.pop(name) for name in names if name in self._tasks]
        with self._lock:  # or the first, on ending, might start the next before that is cancelled
            for task in dropped:
                task.monitor.cancel()
        if dropped:
            self._schedule()
            self.changed.emit()

    def cancel_foremost(self) -> None:
        """Stop what the status bar shows, on the user's word."""
        if (task := self.foremost) is not None:
            self.cancel(task.name)
            if task.on_cancel is not None:
                task.on_cancel()

    def hold(self, held: bool) -> None:
        """Pause all but interactive work, as while a stroke is being drawn."""
        self._held = held
        self._schedule()

    def stop_all(self) -> None:
        """Cancel everything, and wait until the threads have ended."""
        self.cancel(*self._tasks)
        with self._lock:
            started = self._threads
        for thread in started:
            thread.join()

    def _release(self, task: Task) -> None:
        task.held = False
        self._schedule()

    def _schedule(self) -> None:
        with self._lock:
            self._waiting = [task for task in self._waiting if not task.monitor.cancelled]
            wanted = (t for t in (*self._running, *self._waiting) if not t.monitor.cancelled)
            urgent = min((task.priority for task in wanted), default=Priority.BACKGROUND)
            urgent = Priority.INTERACTIVE if self._held else urgent
            for task in self._running:
                (task.monitor.pause if task.priority > urgent else task.monitor.resume)()
            room = _AT_ONCE[urgent] - sum(task.priority == urgent for task in self._running)
            for task in [t for t in self._waiting if t.priority == urgent and not t.held][:room]:
                self._waiting.remove(task)
                self._running.append(task)
                thread = threading.Thread(target=self._work, args=[task], name="atlasmith-task")
                self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
                thread.start()

    def _work(self, task: Task) -> None:
        if task.priority != Priority.INTERACTIVE and sys.platform == "linux":
            with suppress(OSError):
                os.nice(_NICENESS)  # only on Linux does this apply to one thread
        try:
            with monitored(task.monitor), threads(self.threads), closing(task.results()) as results:
                for result in results:
                    self._produced.emit(task, result)
                    checkpoint()
        except Exception as error:
            self._finished.emit(task, None if isinstance(error, Cancelled) else error)
        else:
            self._finished.emit(task, None)
        finally:
            with self._lock:
                self._running.remove(task)
                self._schedule()

    def _deliver(self, task: Task, result: Any) -> None:
        if self._tasks.get(task.name) is task and task.on_result is not None:
            task.on_result(result)

    def _finish(self, task: Task, error: Exception | None) -> None:
        if self._tasks.get(task.name) is not task:
            return
        del self._tasks[task.name]
        if error is not None:
            if task.on_failure is not None:
                task.on_failure()
            if task.on_error is not None:
                task.on_error(error)
            if task.on_error is None or not isinstance(error, AtlasmithError):
                self.failed.emit(error)
        self.changed.emit()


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
