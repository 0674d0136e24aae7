"""The one way in which Atlasmith starts a child process."""

from __future__ import annotations

import os
import subprocess
import sys
from typing import Any


def start_child(module: str, *arguments: str, **streams: Any) -> subprocess.Popen[Any]:
    """Run one of our modules in a new Python; `streams` are `Popen`'s.

    `multiprocessing` would run the user's script again, unless it guards against that.
    """
    path = [str(folder) for folder in sys.path if folder]
    return subprocess.Popen(
        [sys.executable, "-m", module, *arguments],
        # The same code as here, and none from the working directory: it may be a colleague's study.
        env={**os.environ, "PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(path)},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        **streams,
    )
