"""The program that `processes` starts. It makes batches of steps until its input ends."""

from __future__ import annotations

import functools
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path

from atlasmith.parallel import threads
from atlasmith.study.cache import Cache

_MEMORY = 64 << 20


@functools.lru_cache(maxsize=1)
def _cache(folder: Path, fallback: Path | None) -> Cache:
    return Cache(folder, fallback, most=_MEMORY)


def main() -> None:
    """One byte of output says that the process is ready for a batch."""
    # Libraries in C may print, so the answers get the pipe to themselves.
    answers = os.dup(1)
    os.dup2(2, 1)
    _load()
    with threads(1), suppress(EOFError, OSError):
        while os.write(answers, b"."):
            folders, batch = pickle.load(sys.stdin.buffer)
            for step in batch:
                with suppress(Exception):  # The parent meets the same error, and tells of it.
                    _cache(*folders).produce(step)


def _load() -> None:
    """Import the stages and start Numba now, while no batch waits for that."""
    from atlasmith.atlas.fusion import warm_up
    from atlasmith.study import pipeline  # noqa: F401
    from atlasmith.study.kinds import scans  # noqa: F401

    warm_up()


if __name__ == "__main__":
    main()
