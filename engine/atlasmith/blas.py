"""Keeps the linear algebra library on one thread where its own threads would only get in the way.

They spin while they wait for one another. On a busy or virtual machine, a product that takes a
millisecond on one thread can then take fifty.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock, _limit, _users = threading.Lock(), ExitStack(), 0
_libraries = functools.cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted when the last thread leaves its block."""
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
