"""Keeps one subject's or one question's results from replacing another's in a folder."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.files import PathLike, write_text

RECORD = ".atlasmith-results.json"


class WouldReplace(InputError):
    """A folder holds other results. `loss` says which, in a sentence."""

    def __init__(self, loss: str) -> None:
        super().__init__(f"{loss} Choose another folder, or ask to overwrite (--overwrite).")
        self.loss = loss


@dataclass(frozen=True)
class About:
    """What a result is of, in `words`. Results with equal `identity` may replace each other.

    A file that has no record is taken for the same result only if there are `names`, and its text
    has them all.
    """

    words: str
    identity: object
    names: Sequence[str] = ()

    @property
    def key(self) -> str:
        return hashlib.sha256(ascii(self.identity).encode()).hexdigest()[:24]


def check_claims(folder: PathLike, claims: Mapping[str, About], overwrite: bool) -> set[str]:
    """Refuse to replace others' files; `claims` are by file name. Gives those known as our own."""
    known, own = _read(Path(folder)), set()
    for name, about in claims.items():
        if not (file := Path(folder, name)).is_file():
            continue
        key, words = known.get(name) or (None, f"another {name}")
        if key == about.key:
            own.add(name)
        elif not overwrite and (key is not None or not _mentions(file, about.names)):
            also = ", from other files or another study," if words == about.words else ","
            raise WouldReplace(f"{folder} holds {words}{also} which would be lost.")
    return own


@contextmanager
def claiming(folder: PathLike, claims: Mapping[str, About], overwrite: bool) -> Iterator[set[str]]:
    """`check_claims`, and afterwards a record of those files that the block has written."""
    before = {name: _version(Path(folder, name)) for name in claims}
    own = check_claims(folder, claims, overwrite)
    try:
        yield own
    finally:
        written = (n for n in claims if _version(Path(folder, n)) not in (None, before[n]))
        if new := {name: (claims[name].key, claims[name].words) for name in written}:
            with suppress(AtlasmithError):
                write_text(Path(folder, RECORD), json.dumps(_read(Path(folder)) | new, indent=1))


def claimed(folder: Path) -> set[str]:
    """The names of the results that were written into a folder."""
    return set(_read(folder))


def refuse_claimed(path: PathLike) -> None:
    """For a file that the user names: it must not be part of some other command's results."""
    path = Path(path)
    if path.is_file() and (known := _read(path.parent).get(path.name)):
        raise InputError(f"{path} belongs to {known[1]}, and would be lost. Choose another name.")


def _read(folder: Path) -> dict[str, tuple[str, str]]:
    with suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
        entries = json.loads((folder / RECORD).read_bytes()).items()
        return {name: (str(key), str(words)) for name, (key, words) in entries}
    return {}


def _version(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (facts := file.stat()).st_ino, facts.st_mtime_ns
    return None


def _mentions(file: Path, names: Sequence[str]) -> bool:
    if not names:
        return False
    text = file.read_text("utf-8", "replace")
    text = re.sub(r'"data:[^"]*"', "", text)  # pictures, in whose code any short name occurs
    return all(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) for name in names)
