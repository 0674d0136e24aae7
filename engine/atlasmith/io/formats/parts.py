"""Paths that name a part of a file: `exam.zip#series-5`, `IM_0001#echo-2`."""

from __future__ import annotations

import os
import re
from pathlib import Path

from atlasmith.core.files import PathLike

_WORD = r"(?:series|echo|part|inv|type)-[0-9a-z]+"
_PART = re.compile(rf"#({_WORD}(?:_{_WORD})*)$")


def split_part(path: PathLike) -> tuple[str, str]:
    """The path on the disk, and the part of it that is meant; empty for the whole."""
    text = os.fspath(path)
    found = _PART.search(text)
    if found is None or os.path.lexists(text):
        return text, ""
    return text[: found.start()], found[1]


def on_disk(path: PathLike) -> Path:
    """The file or folder that holds what a path names."""
    return Path(split_part(path)[0])
