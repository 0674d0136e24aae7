"""Imitations of what Windows is documented to do."""

import errno
import os
from pathlib import Path

import pytest

from atlasmith.core import filesystem


@pytest.fixture
def held(monkeypatch):
    """The files that another program has open, each with the number of tries that it outlasts.

    Such a file cannot be renamed, replaced or deleted, nor can a folder above it be renamed.
    A key may be a pattern.
    """
    files = {}

    def refusing(call, count):
        def attempt(*arguments, **options):
            for path in map(Path, arguments[:count]):
                for pattern, tries in files.items():
                    inside = (path, *path.rglob("*")) if path.exists() else ()
                    if tries and any(file.match(str(pattern)) for file in inside):
                        files[pattern] -= 1
                        raise PermissionError(errno.EACCES, "Access is denied", str(path))
            return call(*arguments, **options)

        return attempt

    for name, count in (("rename", 2), ("replace", 2), ("unlink", 1)):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), count))
    monkeypatch.setattr(filesystem, "_PAUSES", [0] * len(filesystem._PAUSES))
    return files


@pytest.fixture
def closed(monkeypatch):
    """Folders whose access list forbids new files in them, though `os.access` approves."""
    folders = []

    def refusing(call, writes):
        def attempt(path, *arguments, **options):
            if writes(path, *arguments) and Path(os.fsdecode(path)).parent in folders:
                raise PermissionError(errno.EACCES, "Access is denied", str(path))
            return call(path, *arguments, **options)

        return attempt

    monkeypatch.setattr(os, "open", refusing(os.open, lambda p, flags, *_: flags & os.O_CREAT))
    monkeypatch.setattr(os, "mkdir", refusing(os.mkdir, lambda p, *_: not Path(p).exists()))
    return folders
