"""Shares a wave of small steps between this thread and child processes.

A step on a slice is half Python, so threads would spend their gain queueing for the GIL. The
children only fill the cache. Whatever one of them fails to make, for any reason, the calling thread
makes itself, and so errors are raised where they would be without children.
"""

from __future__ import annotations

import pickle
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from subprocess import DEVNULL, PIPE
from typing import IO, Any, cast

from atlasmith.core.child import start_child
from atlasmith.core.memory import worker_count
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import threads
from atlasmith.run import helper
from atlasmith.run.cache import Cache
from atlasmith.run.executor import Outcomes, Threads, attempt
from atlasmith.run.steps import Step

_BYTES_EACH = 400 << 20
"""The memory that a child takes."""
_STEPS_A_CHILD = 16
"""Fewer steps than this do not repay handing them to another process."""
_IDLE_SECONDS = 30
"""A child outlives the pauses between a build's waves, and most of those between labels."""
_BATCH_SECONDS = 0.04
"""Long enough to hide the pipe's delay, and short enough for a cancel to feel immediate."""


class Processes:
    """An executor for many small steps. When it is closed, no child is at work on them any more."""

    def run(self, cache: Cache, steps: Sequence[Step[Any]]) -> Outcomes:
        if len(steps) < _STEPS_A_CHILD:
            yield from Threads().run(cache, steps)
            return
        cores = min(worker_count(_BYTES_EACH), 1 + len(steps) // _STEPS_A_CHILD)
        wave = _Wave(cache, steps, cores)
        _Child.offer(wave, cores - 1)
        try:
            for _ in steps:
                step = wave.next()
                with threads(1):
                    outcome = attempt(cache, step)
                yield outcome
        finally:
            wave.close()


class _Wave:
    def __init__(self, cache: Cache, steps: Sequence[Step[Any]], cores: int) -> None:
        self.folders = [folder and folder.absolute() for folder in (cache.folder, cache.fallback)]
        self.context = copy_context()
        self.module = steps[0].stage.function.__module__
        self._todo, self._back = deque(steps), deque[Step[Any]]()
        self._cores, self._described_by = cores, 0
        self._changed = threading.Condition()

    def next(self) -> Step[Any]:
        while True:
            checkpoint()
            with self._changed:
                if self._changed.wait_for(lambda: self._back or self._todo, 0.05):
                    return (self._back or self._todo).popleft()

    def lend(self, most: int) -> list[Step[Any]]:
        """Batches shrink toward the end, so that all cores finish together."""
        with self._changed:
            count = min(most, -(-len(self._todo) // (3 * self._cores)))
            self._described_by += count
            return [self._todo.popleft() for _ in range(count)]

    def take_back(self, batch: list[Step[Any]]) -> None:
        with self._changed:
            self._described_by -= len(batch)
            self._back += batch
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._todo.clear()
            self._changed.wait_for(lambda: not self._described_by)


class _Child:
    """A child process, and the thread that feeds it until it has been idle for a while."""

    _offers: SimpleQueue[_Wave] = SimpleQueue()
    _lock = threading.Lock()
    _count = 0

    @classmethod
    def offer(cls, wave: _Wave, children: int) -> None:
        with cls._lock:
            while cls._count < children:
                threading.Thread(
                    target=cls._serve, args=[wave.module], name="atlasmith-child", daemon=True
                ).start()
                cls._count += 1
        for _ in range(children):
            cls._offers.put(wave)

    @classmethod
    def _serve(cls, module: str) -> None:
        pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL}
        try:
            with (
                suppress(OSError, EOFError, Empty),
                start_child(helper.__name__, module, **pipes) as process,
            ):
                requests, answers = cast(tuple[IO[bytes], ...], (process.stdin, process.stdout))
                _wait(answers)
                while True:
                    _feed(cls._offers.get(timeout=_IDLE_SECONDS), requests, answers)
        finally:
            with cls._lock:
                cls._count -= 1
                while not cls._count and not cls._offers.empty():
                    cls._offers.get()


def _feed(wave: _Wave, requests: IO[bytes], answers: IO[bytes]) -> None:
    """Keep a second batch in the pipe, so that the child never waits for this thread."""
    sent: deque[list[Step[Any]]] = deque()
    context, size, start = wave.context.copy(), 1, time.perf_counter()
    try:
        while True:
            while len(sent) < 2 and (batch := wave.lend(size)):
                sent.append(batch)
                pickle.dump((wave.folders, [step.shallow() for step in batch]), requests)
                requests.flush()
            if not sent:
                return
            _wait(answers)
            last, start = start, time.perf_counter()
            size = min(int(_BATCH_SECONDS * len(sent[0]) / (start - last)) + 1, 2 * size)
            wave.take_back(sent.popleft())
            with suppress(Exception):  # This is to pause. A cancelled wave is closed by its owner.
                context.run(checkpoint)
    finally:
        for batch in sent:
            wave.take_back(batch)


def _wait(answers: IO[bytes]) -> None:
    if not answers.read(1):
        raise EOFError
