"""Stand-ins with ASCII names, for ITK: on Windows it cannot open a path with other letters."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from atlasmith.core.errors import AtlasmithError
from atlasmith.core.filesystem import can_write, explain


def plain(names: bytes) -> bytes:
    """Each run of other characters becomes its checksum, so equal names stay equal."""
    return re.sub(rb"[\x80-\xff]+", lambda run: b"%08x" % zlib.crc32(run[0]), names)


@contextmanager
def plain_folder() -> Iterator[Path]:
    """A temporary folder. Windows' usual one lies under the user's name, which may not be ASCII."""
    for home in (tempfile.gettempdir(), os.environ.get("PROGRAMDATA", "/tmp")):
        if home.isascii() and can_write(Path(home)):
            with tempfile.TemporaryDirectory(dir=home, ignore_cleanup_errors=True) as folder:
                yield Path(folder)
            return
    raise AtlasmithError("ITK needs a temporary folder whose path is ASCII. Set TEMP to one.")


@contextmanager
def stand_in(files: Sequence[Path], content: bytes | None = None) -> Iterator[Path]:
    """Yield the first file under a `plain` name, with the others placed around it as they are.

    `content` replaces that of the first.
    """
    sources = list(dict.fromkeys(Path(os.path.normpath(file.absolute())) for file in files))
    root = os.path.commonpath([source.parent for source in sources])
    with plain_folder() as folder:
        targets = [folder / plain(os.fsencode(s.relative_to(root))).decode() for s in sources]
        for source, target in zip(sources, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            if content is not None and target == targets[0]:
                target.write_bytes(content)
            else:
                _link_or_copy(source, target)
        yield targets[0]


def _link_or_copy(source: Path, target: Path) -> None:
    with suppress(OSError):  # Windows lets few users make links.
        target.symlink_to(source)
        return
    try:
        shutil.copyfile(source, target)
    except OSError as error:
        raise AtlasmithError(f"{source} cannot be copied to {target}: {explain(error)}") from error
