"""What a study has learnt of its subjects' files: their hashes, and who founded the reference.

Results are keyed by what a file holds, not by where it lies. So a file may move, or be out of
reach, without any result being lost, and a file that changes is noticed.
"""

from __future__ import annotations

import hashlib
import json
import os
import threading
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from atlasmith.core.errors import AtlasmithError
from atlasmith.core.files import readers, write_text
from atlasmith.core.threads import spread
from atlasmith.io.formats.dispatch import source_files
from atlasmith.io.formats.parts import on_disk, split_part
from atlasmith.run.steps import Keyed, digest
from atlasmith.study.state import Subject, contrast_role
from atlasmith.study.store import LARGEST_STATE

RECORD_FILE = "inputs.json"

_DAMAGE = OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError


@dataclass(frozen=True, eq=False)
class Source(Keyed[str]):
    """A file as a stage's argument: `value` is its path, and `key` a hash of its content."""

    segments: Mapping[str, int] | None = None
    """The ids for the segments that the file names. They enter the key."""
    drawn_on: Source | None = None
    """The scan that a mask or segmentation lies on, if it is not the driving one. Likewise."""


@dataclass(frozen=True)
class FileCheck:
    """The ids of the subjects with a file that is gone, or differs from when it was last read."""

    missing: tuple[str, ...]
    changed: tuple[str, ...]


@dataclass(frozen=True)
class Founders:
    """The subjects that the reference was made from, as `(id, key of the subject's step)`."""

    subjects: tuple[tuple[str, str], ...] = ()
    ndim: int = 3
    subject_bytes: int = 0
    """The largest of them in memory."""


@dataclass(frozen=True)
class _Seen:
    content: str
    stamp: str
    """A hash of the files' names, sizes and times when `content` was taken."""
    companions: tuple[str, ...]
    """The other files that the image is read from, relative to its own parent folder."""


class Record:
    """Kept in `inputs.json`. Without it the files are hashed, and the founders drawn, again."""

    def __init__(self, folder: Path, writable: bool) -> None:
        self._file, self._writable = folder / RECORD_FILE, writable
        self._lock = threading.Lock()
        self._changed: set[str] = set()
        self._seen: dict[str, _Seen] = {}
        self.founders = Founders()
        with suppress(*_DAMAGE):
            if self._file.is_file() and self._file.stat().st_size <= LARGEST_STATE:
                self._load(json.loads(self._file.read_bytes()))

    def _load(self, fields: dict) -> None:
        self._seen = {
            name: _Seen(str(content), str(stamp), tuple(map(str, companions)))
            for name, (content, stamp, companions) in fields["files"].items()
        }
        subjects, ndim, size = fields["founders"]
        pairs = tuple((str(id), str(key)) for id, key in subjects)
        if ndim in (2, 3) and all(key.replace("-", "_").isidentifier() for _, key in pairs):
            self.founders = Founders(pairs, int(ndim), int(size))

    def sources(self, subjects: Sequence[Subject]) -> dict[str, dict[str, Source]]:
        """Each subject's files as arguments of stages, by id and by role."""
        files = [(s.id, role, path) for s in subjects for role, path in s.files.items()]
        if stale := [file for file in files if self._is_stale(*file)]:
            try:
                title, workers = "Fingerprinting the files", readers([file[2] for file in stale])
                known = {seen.stamp for seen in self._seen.values()}
                list(spread(lambda file: self._look_at(*file, known), stale, title, workers))
            finally:
                self.save()
        sources: dict[str, dict[str, Source]] = {subject.id: {} for subject in subjects}
        for id, role, path in files:
            seen = self._seen.get(f"{role}:{id}")
            sources[id][role] = Source(seen.content if seen else digest("unread", path), path)
        for subject in (subject for subject in subjects if subject.segments):
            for role, file in sources[subject.id].items():
                if file.value == (subject.segmentation or subject.image):
                    key = digest(file.key, json.dumps(subject.segments, sort_keys=True))
                    sources[subject.id][role] = Source(key, file.value, subject.segments)
        for subject in subjects:
            own = sources[subject.id]
            for role, contrast in subject.drawn_on.items():
                if role in own:
                    scan = own[contrast_role(contrast)]
                    own[role] = replace(
                        own[role], key=digest(own[role].key, scan.key), drawn_on=scan
                    )
        return sources

    def check(self, subjects: Sequence[Subject]) -> FileCheck:
        self.sources(subjects)
        changed, self._changed = self._changed, set()
        return FileCheck(
            tuple(s.id for s in subjects if any(_stamp([p]) is None for p in s.files.values())),
            tuple(subject.id for subject in subjects if subject.id in changed),
        )

    def recognises(self, id: str, role: str, path: str) -> bool | None:
        """Whether a file holds what the subject's own did; None if that was never read."""
        if (seen := self._seen.get(f"{role}:{id}")) is None:
            return None
        return _content(source_files(path), path) == seen.content

    def _is_stale(self, id: str, role: str, path: str) -> bool:
        seen = self._seen.get(f"{role}:{id}")
        companions = [str(Path(path).parent / name) for name in seen.companions] if seen else []
        if seen and _stamp([path, *companions]) == seen.stamp:
            return False
        return _stamp([path]) is not None

    def _look_at(self, id: str, role: str, path: str, known: Container[str]) -> None:
        """A file with a `known` stamp has only taken another role, as when contrasts swap."""
        files = source_files(path)
        others = [file for file in files if file != on_disk(path)]
        stamp = _stamp([path, *map(str, others)]) or ""
        companions = tuple(os.path.relpath(file, Path(path).parent) for file in others)
        if (content := _content(files, path)) is None:
            content, stamp = digest("unread", path), ""
        with self._lock:
            seen = self._seen.get(f"{role}:{id}")
            if seen and seen.content != content and not (stamp and stamp in known):
                self._changed.add(id)
            self._seen[f"{role}:{id}"] = _Seen(content, stamp, companions)

    def save(self) -> None:
        if self._writable:
            with suppress(AtlasmithError):
                self.copy_to(self._file.parent)

    def copy_to(self, folder: Path) -> None:
        with self._lock:
            files = {name: list(vars(seen).values()) for name, seen in self._seen.items()}
            founders = list(vars(self.founders).values())
            write_text(folder / RECORD_FILE, json.dumps({"founders": founders, "files": files}))


def _stamp(paths: Iterable[str]) -> str | None:
    """Changes whenever one of the files may have; None if one is not there."""
    facts = []
    for path in paths:
        try:
            found = os.stat(split_part(path)[0])  # noqa: PTH116 - thrice as fast as a Path
        except (OSError, ValueError):
            return None
        facts.append((os.path.normpath(path), found.st_size, found.st_mtime_ns, found.st_ctime_ns))
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def _content(files: Sequence[Path], named: str) -> str | None:
    """A hash of the files' bytes, and of the part of them that the path `named` means."""
    hashes = [split_part(named)[1].encode()]
    try:
        for path in files:
            if not path.is_file():
                return None
            with path.open("rb") as file:
                hashes.append(hashlib.file_digest(file, "sha256").digest())
    except OSError:
        return None
    return hashlib.sha256(b"".join(sorted(hashes))).hexdigest()[:32]
