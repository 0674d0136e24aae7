"""Compiles the kernels before they are needed. Run as a module, it does so in that process.

Compiling holds the interpreter's lock for seconds at a time, which would freeze a window and keep
Ctrl-C from being heard. So it is left to a child process, and the results are loaded from Numba's
cache.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

import atlasmith
from atlasmith.atlas import fusion
from atlasmith.errors import AtlasmithError
from atlasmith.progress import checkpoint, report
from atlasmith.registration import labelspace
from atlasmith.registration import warmup as registration
from atlasmith.study.steps import digest

_STAGE = "Compiling the kernels, once"


def warm_up() -> None:
    """Compile every kernel in this process, or load it from the cache."""
    from atlasmith.shapes import warmup as shapes

    for module in (registration, labelspace, fusion, shapes):
        module.warm_up()
    with suppress(OSError):
        _mark().write_text(_edition())


def is_compiled() -> bool:
    """Whether the cache holds these kernels."""
    try:
        return _mark().read_text() == _edition()
    except (OSError, ValueError):
        return False


def ensure_compiled() -> None:
    """Have a child process compile the kernels, unless that has been done. Can be cancelled."""
    if is_compiled():
        return
    report(_STAGE, 0, 1)
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, "-m", "atlasmith.study.warmup"]
        # Python would import from the working directory, which may be a colleague's study.
        folder = Path(atlasmith.__file__).parent.parent
        with subprocess.Popen(
            command, stdout=log, stderr=log, cwd=folder if folder.is_dir() else None
        ) as child:
            try:
                while child.poll() is None:
                    checkpoint()
                    time.sleep(0.05)
            finally:
                child.kill()
        if child.returncode:
            log.seek(0)
            cause = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise AtlasmithError(f"The kernels did not compile ({cause}). Run `atlasmith doctor`.")
    report(_STAGE, 1, 1)


def _mark() -> Path:
    """A file among Numba's own, so that it goes when they do."""
    kernel = next(
        k for k in vars(fusion).values() if isinstance(k, numba.core.dispatcher.Dispatcher)
    )
    return Path(kernel.stats.cache_path) / f"compiled-{sys.implementation.cache_tag}.txt"


def _edition() -> str:
    """Changes with whatever makes Numba compile again."""
    package = Path(atlasmith.__file__).parent
    sources = sorted(
        (file.name, file.stat().st_mtime_ns)
        for part in ("registration", "atlas", "shapes")
        for file in (package / part).glob("*.py")
        if b"atlasmith.compiled" in file.read_bytes()
    )
    return digest(atlasmith.__version__, numba.__version__, get_host_cpu_name(), sources)


if __name__ == "__main__":
    warm_up()
