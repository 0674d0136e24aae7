"""Work off the caller's thread: urgent work goes first, and newer work replaces older."""

from __future__ import annotations

import enum
import os
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from typing import Any

from atlasmith.errors import Cancelled
from atlasmith.progress import Monitor, checkpoint, monitored


class Priority(enum.IntEnum):
    """While a job runs, those of later priorities wait at their next checkpoint."""

    INTERACTIVE = 0
    """What an edit or a click is waiting for: clusters, previews, a picture."""
    REQUESTED = 1
    """Long work that the user asked for: the map, an export."""
    BACKGROUND = 2
    """Refining atlases."""


_AT_ONCE = {Priority.INTERACTIVE: 3, Priority.REQUESTED: 2, Priority.BACKGROUND: 1}
_NICENESS = 10


def _stand_back() -> None:
    """Let this thread, and those it starts, yield the cores to a window. Only Linux can."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


class Job:
    """A piece of work, with the revision of the state that it started from.

    Callbacks run on the job's thread. Once it is cancelled only `on_finished` is still called, but
    a result may already be on its way: a receiver on another thread checks `cancelled` again.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[], Any],
        priority: Priority,
        revision: int,
        on_result: Callable[[Job, Any], None] | None,
        on_progress: Callable[[Job, str, int, int], None] | None,
        on_finished: Callable[[Job], None] | None,
    ) -> None:
        self.name, self.priority, self.revision = name, priority, revision
        self.error: Exception | None = None
        self._work = work
        self._on_result, self._on_progress, self._on_finished = on_result, on_progress, on_finished
        self._monitor = Monitor(self._report)

    @property
    def cancelled(self) -> bool:
        return self._monitor.cancelled

    def cancel(self) -> None:
        self._monitor.cancel()

    def _report(self, stage: str, done: int, total: int) -> None:
        if self._on_progress and not self.cancelled:
            self._on_progress(self, stage, done, total)

    def _deliver(self, result: Any) -> None:
        if self._on_result and not self.cancelled:
            self._on_result(self, result)

    def _run(self) -> None:
        if self.priority != Priority.INTERACTIVE:
            _stand_back()
        try:
            with monitored(self._monitor):
                checkpoint()
                outcome = self._work()
                if isinstance(outcome, Generator):
                    with closing(outcome):
                        for result in outcome:
                            self._deliver(result)
                            checkpoint()
                else:
                    self._deliver(outcome)
        except Cancelled:
            self.cancel()
        except Exception as error:
            self.error = None if self.cancelled else error
        if self._on_finished:
            self._on_finished(self)


class Jobs:
    """Runs jobs on threads of their own. Its methods return at once, but for `wait` and `close`."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[Job] = []
        self._running: list[Job] = []
        self._threads: list[threading.Thread] = []
        self._closed = False

    def submit(
        self,
        name: str,
        work: Callable[[], Any],
        *,
        priority: Priority = Priority.INTERACTIVE,
        revision: int = 0,
        on_result: Callable[[Job, Any], None] | None = None,
        on_progress: Callable[[Job, str, int, int], None] | None = None,
        on_finished: Callable[[Job], None] | None = None,
    ) -> Job:
        """Queue `work`, and cancel the job of the same name unless that is of a later revision.

        `on_result` gets what `work` returns, or each value if that is a generator. `on_finished`
        is always called, last; `job.error` then holds what went wrong, if anything.
        """
        job = Job(name, work, priority, revision, on_result, on_progress, on_finished)
        with self._changed:
            for other in self.active:
                if other.name == name:
                    (job if other.revision > revision else other).cancel()
            if self._closed:
                job.cancel()
            self._waiting.append(job)
            self._schedule()
        return job

    @property
    def active(self) -> list[Job]:
        """The jobs that run or wait, and are not cancelled."""
        with self._changed:
            return [job for job in (*self._running, *self._waiting) if not job.cancelled]

    def cancel(self, name: str | None = None) -> None:
        """Cancel the job of that name, or all."""
        with self._changed:
            for job in self.active:
                if name in (None, job.name):
                    job.cancel()
            self._schedule()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until no job is left. False if the time ran out first."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._running and not self._waiting, timeout)

    def close(self) -> None:
        """Cancel everything, and wait for the threads to end."""
        with self._changed:
            self._closed = True
            self.cancel()
        self.wait()
        for thread in self._threads:
            thread.join()

    def _schedule(self) -> None:
        urgent = min((job.priority for job in self.active), default=Priority.BACKGROUND)
        for job in self._running:
            if job.priority > urgent:
                job._monitor.pause()
            else:
                job._monitor.resume()
        for job in list(self._waiting):
            peers = [other for other in self._running if other.priority == job.priority]
            if job.cancelled or (job.priority == urgent and len(peers) < _AT_ONCE[job.priority]):
                self._waiting.remove(job)
                self._running.append(job)
                thread = threading.Thread(target=self._run, args=[job], name="atlasmith-job")
                self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
                thread.start()

    def _run(self, job: Job) -> None:
        try:
            job._run()
        finally:
            with self._changed:
                self._running.remove(job)
                self._schedule()
                self._changed.notify_all()
