"""Threads: over subjects in a cohort, and over slabs of the volume for a single pair.

Kernels are serial and release the GIL. Work that `spread` hands to a thread gets a share of the
thread budget, so the two kinds of parallelism never multiply.
"""

from __future__ import annotations

import functools
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from atlasmith.core.errors import InputError
from atlasmith.core.progress import Monitor, checkpoint, monitored, report

T = TypeVar("T")
R = TypeVar("R")

SMALLEST_SLAB = 40_000
"""Voxels below which handing a slab to another thread costs more than it saves."""

_budget: ContextVar[int | None] = ContextVar("threads", default=None)

_lock, _limit, _users = threading.Lock(), ExitStack(), 0
_libraries = functools.cache(ThreadpoolController)


def thread_count() -> int:
    """The threads that the calling work may use: all its cores, unless `threads` says less."""
    if (budget := _budget.get()) is not None:
        return budget
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use `count` threads inside the block; None changes nothing."""
    if count is not None and count < 1:
        raise InputError(f"The number of threads must be at least 1, not {count}.")
    token = _budget.set(count or _budget.get())
    try:
        yield
    finally:
        _budget.reset(token)


def spread(
    function: Callable[[T], R], items: Iterable[T], stage: str | None = None, workers: int = 0
) -> Iterator[R]:
    """Yield `function(item)` in order, computed on several threads.

    Only a few results wait at any time, so a cohort can be summed without being held in memory.
    Progress is reported under `stage`. `workers` caps the items in work at once. An error or
    Ctrl-C stops the other threads at their next checkpoint.
    """
    todo = list(items)
    budget = thread_count()
    workers = max(1, min(workers or budget, budget, len(todo)))
    stopper = Monitor()

    def run(item: T) -> R:
        with monitored(stopper), threads(budget // workers):
            checkpoint()
            return function(item)

    def results() -> Iterator[R]:
        if workers == 1:
            yield from map(run, todo)
            return
        pool = ThreadPoolExecutor(workers, thread_name_prefix="atlasmith-subject")
        pending: deque[Future[R]] = deque()
        try:
            for item in todo:
                pending.append(pool.submit(copy_context().run, run, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stopper.cancel()
            pool.shutdown(cancel_futures=True)

    if stage and todo:
        report(stage, 0, len(todo))
    for done, result in enumerate(results(), 1):
        if stage:
            report(stage, done, len(todo))
        yield result


@functools.cache
def _slab_pool(niceness: int) -> ThreadPoolExecutor:
    """One for each priority: on Linux a thread keeps that of the thread that started it."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="atlasmith-slab")


def slabs(kernel: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> None:
    """Run `kernel(*arguments, start, stop)` over the first axis of `shape`, in slabs.

    A kernel writes only to its own planes, so the result does not depend on the thread count.
    """
    planes = shape[0]
    count = min(thread_count(), planes, planes * shape[1] * shape[2] // SMALLEST_SLAB)
    if count <= 1:
        kernel(*arguments, 0, planes)
        return
    first, *rest = itertools.pairwise(planes * part // count for part in range(count + 1))
    niceness = 0
    if sys.platform == "linux":
        niceness = os.nice(0)
    pool = _slab_pool(niceness)
    futures = [pool.submit(kernel, *arguments, *slab) for slab in rest]
    try:
        kernel(*arguments, *first)
    finally:
        wait(futures)
    for future in futures:
        future.result()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep the linear algebra library on one thread, where its own would only get in the way.

    They spin while they wait for one another, so on a busy machine a product that takes a
    millisecond can take fifty. The limit is the whole process's, and is lifted when the last thread
    leaves its block.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
