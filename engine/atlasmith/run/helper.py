"""The program that `processes` starts. It makes batches of steps until its input ends.

Its arguments are the modules that hold the stages.
"""

from __future__ import annotations

import importlib
import os
import pickle
import sys
from contextlib import suppress

import numpy as np

from atlasmith.core.geometry.sampling import widen
from atlasmith.core.threads import threads
from atlasmith.run.executor import borrowed_cache

_MEMORY = 64 << 20
"""Bytes of results that a helper keeps: enough for a reference, and the rest it uses once."""


def main() -> None:
    """One byte of output says that the process is ready for a batch."""
    # Libraries in C may print, so the answers get the pipe to themselves.
    answers = os.dup(1)
    os.dup2(2, 1)
    # Import the stages and start Numba now, while no batch waits for that.
    for module in sys.argv[1:]:
        importlib.import_module(module)
    widen(np.zeros(1, np.float16))
    with threads(1), suppress(EOFError, OSError):
        while os.write(answers, b"."):
            folders, batch = pickle.load(sys.stdin.buffer)
            for step in batch:
                with suppress(Exception):  # The parent meets the same error, and tells of it.
                    borrowed_cache(*folders, _MEMORY).produce(step)


if __name__ == "__main__":
    main()
