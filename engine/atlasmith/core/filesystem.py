"""What differs between systems: held files, permissions, flushing and the library for gzip."""

from __future__ import annotations

import errno
import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# Seconds between tries, five in all: virus scanners and sync programs let go within that.
_PAUSES = (0.01, 0.03, 0.1, 0.2, 0.4, 0.8, 1.5, 2.0)
_BUSY = {errno.EBUSY, errno.ETXTBSY}  # how a Windows share's refusal reaches Linux and macOS
_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}

UNSUPPORTED = {errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL}
"""The errors with which a drive says that it cannot lock or flush at all."""


class Held(PermissionError):
    """A file or folder stayed out of reach, as it does on Windows while a program has it open."""


def patiently(action: Callable[[], T], path: Path) -> T:
    """Do something to `path`, and wait a little if another program holds it."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return action()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in _BUSY:
                raise
            if (pause := next(pauses, None)) is None:
                raise Held(error.errno, error.strerror or str(error), str(path)) from error
            time.sleep(pause)


def explain(error: OSError) -> str:
    """The cause of a failed write, and the way out."""
    if isinstance(error, Held):
        held = Path(error.filename)
        what = f"{held.name}, or a file in it," if os.path.isdir(held) else held.name  # noqa: PTH112
        remedy = f"{what} is open in another program, or is protected. Close it, and try again."
    elif error.errno in _FULL:
        remedy = "The disk has no room for it. Free some space, and try again."
    elif isinstance(error, PermissionError) or error.errno == errno.EROFS:
        remedy = "Check that you may write there."
    else:
        remedy = "Check the path, and that its drive is connected."
    return f"{str(error.strerror or error).rstrip('.')}. {remedy}"


def can_write(folder: Path) -> bool:
    """Whether a file may be made in the folder, found by making one.

    `os.access` approves every folder on Windows, and `tempfile` then tries new names for hours.
    """
    if not os.access(folder, os.W_OK | os.X_OK):
        return False
    probe = folder / f"~$atlasmith-{secrets.token_hex(4)}"  # sync programs skip such names
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        return error.errno in _FULL
    with suppress(OSError):
        probe.unlink()
    return True


def can_list(folder: str | Path) -> bool:
    """Whether it is a folder that may be read, found by opening it."""
    try:
        with os.scandir(folder):
            return os.access(folder, os.R_OK | os.X_OK)
    except (OSError, ValueError):
        return False


def flush_file(descriptor: int) -> None:
    """Put what was written on the disk, as far as the drive can promise that."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # There, `fsync` leaves the data in the drive's own cache.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def flush_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut. Windows cannot open a folder, and is left to itself."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush_file(descriptor)
        finally:
            os.close(descriptor)


# ISA-L's zlib and gzip are several times faster than Python's. The formats agree.
try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]  # noqa: F401
    import zlib  # type: ignore[no-redef]  # noqa: F401
