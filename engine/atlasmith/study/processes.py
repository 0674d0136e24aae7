"""Shares a wave of small steps between this thread and child processes.

A step on a slice is half Python, so threads would spend their gain queueing for the GIL. The
children only fill the cache. Whatever one of them fails to make, for any reason, the calling thread
makes itself, and so errors are raised where they would be without children.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import IO, Any, cast

from atlasmith.progress import checkpoint
from atlasmith.study.cache import Cache
from atlasmith.study.steps import Step

BYTES_EACH = 400 << 20
"""The memory that a child takes."""

_IDLE_SECONDS = 30
_BATCH_SECONDS = 0.04


def share(cache: Cache, steps: Sequence[Step[Any]], cores: int) -> Generator[Step[Any], None, None]:
    """Yield every step once. The children have made some; the caller makes what is not there.

    When the generator is closed, no child is at work on these steps any more.
    """
    wave = _Wave(cache, steps, cores)
    _Child.offer(wave, cores - 1)
    try:
        for _ in steps:
            yield wave.next()
    finally:
        wave.close()


class _Wave:
    def __init__(self, cache: Cache, steps: Sequence[Step[Any]], cores: int) -> None:
        self.folders = [folder and folder.absolute() for folder in (cache.folder, cache.fallback)]
        self.context = copy_context()
        self._todo, self._back = deque(steps), deque[Step[Any]]()
        self._cores, self._lent = cores, 0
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
            self._lent += count
            return [self._todo.popleft() for _ in range(count)]

    def take_back(self, batch: list[Step[Any]]) -> None:
        with self._changed:
            self._lent -= len(batch)
            self._back += batch
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._todo.clear()
            self._changed.wait_for(lambda: not self._lent)


class _Child(threading.Thread):
    """A child process, and the thread that feeds it until it has been idle for a while."""

    _offers: SimpleQueue[_Wave] = SimpleQueue()
    _lock = threading.Lock()
    _count = 0

    @classmethod
    def offer(cls, wave: _Wave, children: int) -> None:
        with cls._lock:
            while cls._count < children:
                cls(name="atlasmith-child", daemon=True).start()
                cls._count += 1
        for _ in range(children):
            cls._offers.put(wave)

    def run(self) -> None:
        try:
            with suppress(OSError, EOFError, Empty), _start() as process:
                requests, answers = cast(tuple[IO[bytes], ...], (process.stdin, process.stdout))
                _wait(answers)
                while True:
                    _feed(self._offers.get(timeout=_IDLE_SECONDS), requests, answers)
        finally:
            with self._lock:
                _Child._count -= 1
                while not _Child._count and not self._offers.empty():
                    self._offers.get()


def _start() -> subprocess.Popen[bytes]:
    """`multiprocessing` would run the user's script again, unless it guards against that."""
    path = [str(folder) for folder in sys.path if folder]
    return subprocess.Popen(
        [sys.executable, "-m", "atlasmith.study.child"],
        # The same code as here, and none from the working directory: it may be a colleague's study.
        env={**os.environ, "PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(path)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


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
