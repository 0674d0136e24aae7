"""The series in a folder or a zip archive, and the one that a path names."""

from __future__ import annotations

import functools
import hashlib
import io
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import BinaryIO, TypeAlias

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.progress import checkpoint
from atlasmith.io.formats.dicom.tags import (
    SIGNATURE_BYTES,
    Acquisition,
    Damaged,
    DicomFrame,
    DicomPlane,
    Member,
    has_signature,
    read_frames,
)
from atlasmith.io.formats.parts import split_part

_Listing: TypeAlias = tuple[tuple[Path, int, int], ...]

_SAME_PLACE = 2  # Decimals of a millimetre to which two frames' positions agree.
_SAME_LATTICE = 1e-3  # Direction cosines and spacings are written with few digits.
# Some scanners put a picture or two of the planning into a series, across its real slices.
_MOST_STRAYS, _FEWEST_SLICES = 3, 10
_KEPT_FOLDERS = 512  # An import looks at each series several times, and a look reads every file.


@dataclass(frozen=True, eq=False)
class Series:
    """A series, or one echo or other part of it: the frames that should make one volume."""

    frames: tuple[DicomFrame, ...]
    """In the order of their files' names."""
    name: str
    """Such as `series-5`; no other series of the folder or archive has it."""
    part: str = ""
    """Such as `echo-2` or `part-phase`, where the series has several."""
    shares_files: bool = False
    """Whether its files hold other series or parts too, so that naming one does not name it."""
    strays: tuple[DicomFrame, ...] = ()

    @property
    def acquisition(self) -> Acquisition:
        return self.frames[0].acquisition

    @property
    def label(self) -> str:
        return f"{self.name}_{self.part}" if self.part else self.name

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(frame.member.path for frame in self.frames))

    @property
    def path(self) -> Path:
        """The path that names it and nothing else."""
        first = self.frames[0].member.path
        return first.with_name(f"{first.name}#{self.label}") if self.shares_files else first

    @cached_property
    def places(self) -> frozenset[tuple[float, ...]]:
        return frozenset(map(_place, self.frames))

    @cached_property
    def is_parallel(self) -> bool:
        """Whether all frames have one size and direction."""
        return len(_by_lattice(self.frames)) == 1


@dataclass(frozen=True)
class _Survey:
    series: list[Series]
    damaged: list[tuple[Member, str]]
    """The files that hold no readable image, each with what is left of its series' UID."""


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return has_signature(path.name, file.read(SIGNATURE_BYTES))
    except OSError:
        return False


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def find_series(container: Path) -> list[Series]:
    """The series that lie directly in a folder, or anywhere in an archive, by their numbers."""
    return _survey(_listing(container)).series


def has_damage(container: Path) -> bool:
    return bool(_survey(_listing(container)).damaged)


def named_series(path: Path) -> list[Series]:
    """The parts of the one series that a path names. A cut file of that series is refused."""
    where, part = split_part(path)
    real = Path(where)
    container = real if real.is_dir() or is_archive(real) else real.parent
    survey = _survey(_listing(container))
    offered = [one for one in survey.series if real == container or real in one.paths]
    wanted = set(part.split("_")) - {""}
    found = [one for one in offered if wanted <= {*one.label.split("_"), "echo-1" * _lone(one)}]
    if offered and not found:
        raise InputError(f"{real} has no {part}. It holds {_listed(offered)}.")
    if (count := len({one.name for one in found})) > 1:
        raise InputError(
            f"{path} holds {count} DICOM series. Name the one that you want: {_listed(found)}."
        )
    if not found:
        if any(real in (container, member.path) for member, _ in survey.damaged):
            cause = "holds no readable DICOM image: it is truncated or damaged. Copy it again."
        elif real == container:
            kind = "a folder" if real.is_dir() else "an archive"
            cause = f"is {kind} with no DICOM series in it. Name a scan's file."
        else:
            cause = "is a DICOM file without an image, such as a report. Name a scan's file."
        raise InputError(f"{path} {cause}")
    for member, uid in survey.damaged:
        # A file that was cut before the end of its series' UID might be a slice of this series.
        is_of_another = uid and any(uid == one.acquisition.series for one in survey.series)
        own = found[0].acquisition.series
        if uid == own or (own.startswith(uid) and not is_of_another):
            raise InputError(
                f"{member}, a slice of a DICOM series, is truncated or damaged. Copy it again."
            )
    return found


def series_of(path: Path) -> Series:
    """The one series, and the one part of it, that a path names."""
    found = named_series(path)
    if len(found) > 1:
        what = "echoes" if all("_" not in o.part and "echo" in o.part for o in found) else "parts"
        raise InputError(
            f"{path} is a 4D series of {len(found)} volumes, its {what}; an atlas needs one for "
            f"each subject. Name the one that you want: {_listed(found)}."
        )
    return found[0]


def _lone(series: Series) -> bool:
    """Whether the series has one echo only, which is then its first."""
    return "echo-" not in series.part


def _listed(found: Sequence[Series]) -> str:
    return "; ".join(f"{one.path.name} ({one.label}, {len(one.places)} slices)" for one in found)


@contextmanager
def opener(path: Path) -> Iterator[Callable[[Member], BinaryIO]]:
    """A function that opens the members of the archive at `path`, or else files on the disk."""
    if not is_archive(path):
        yield lambda member: member.path.open("rb")
        return
    with zipfile.ZipFile(path) as archive:
        yield lambda member: io.BytesIO(archive.read(member.inside))


def _listing(container: Path) -> _Listing:
    paths = sorted(container.iterdir()) if container.is_dir() else [container]
    kept = (path for path in paths if path.is_file() and (path == container) == is_archive(path))
    facts = ((path, path.stat()) for path in kept)
    return tuple((path, fact.st_size, fact.st_mtime_ns) for path, fact in facts)


def _members(listing: _Listing) -> list[tuple[Member, int]]:
    """The DICOM files, with their sizes."""
    if not is_archive(path := listing[0][0]):
        return [(Member(path), size) for path, size, _ in listing if is_dicom(path)]
    members = []
    try:
        with zipfile.ZipFile(path) as archive:
            for info in sorted(archive.infolist(), key=lambda info: info.filename):
                with archive.open(info) as file:
                    start = file.read(SIGNATURE_BYTES)
                if not info.is_dir() and has_signature(PurePosixPath(info.filename).name, start):
                    members.append((Member(path, info.filename), info.file_size))
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{path} has a password, or is packed in a way that cannot be read. Unpack it."
        ) from error
    except PermissionError:
        raise
    except Exception as error:  # each of zip's methods has exceptions of its own
        raise InputError(f"{path} is a truncated or damaged archive. Copy it again.") from error
    return members


@functools.lru_cache(maxsize=_KEPT_FOLDERS)
def _survey(listing: _Listing) -> _Survey:
    if not listing:
        return _Survey([], [])
    groups: dict[tuple[str, str, str], list[DicomFrame]] = defaultdict(list)
    damaged, members = [], _members(listing)
    with opener(listing[0][0]) as open_member:
        for member, size in members:
            checkpoint()
            try:
                with open_member(member) as file:
                    frames = read_frames(member, file, size)
            except Damaged as damage:
                damaged.append((member, damage.series))
            except zipfile.BadZipFile:
                damaged.append((member, ""))
            else:
                for frame in frames:
                    made, folder = frame.acquisition, str(PurePosixPath(member.inside).parent)
                    groups[made.number, made.series, folder].append(frame)
    numbers = Counter(number for number, _, _ in groups)
    found = []
    for key in sorted(groups, key=lambda key: (int(key[0] or 0), key)):
        is_telling = key[0] and numbers[key[0]] == 1
        name = key[0] if is_telling else hashlib.sha256(ascii(key).encode()).hexdigest()[:8]
        found += _parts(groups[key], f"series-{name}")
    uses = Counter(path for one in found for path in one.paths)
    found = [replace(one, shares_files=uses[one.paths[0]] > 1) for one in found]
    return _Survey(found, damaged)


def _place(frame: DicomFrame) -> tuple[float, ...]:
    return tuple(round(coordinate, _SAME_PLACE) for coordinate in frame.position)


def _by_lattice(frames: Sequence[DicomFrame]) -> list[set[DicomPlane]]:
    """The frames' planes, in groups that differ only by rounding."""
    groups: list[tuple[list[float], set[DicomPlane]]] = []
    for plane in dict.fromkeys(frame.plane for frame in frames):
        numbers = [*plane.size, *plane.spacing, *plane.directions, plane.is_colour]
        alike = (g for first, g in groups if np.allclose(first, numbers, 0, _SAME_LATTICE))
        if (group := next(alike, None)) is None:
            groups.append((numbers, group := set()))
        group.add(plane)
    return [group for _, group in groups]


def _parts(frames: list[DicomFrame], name: str) -> list[Series]:
    """Where frames lie on one another, the tags that tell them apart divide the series."""
    strays: tuple[DicomFrame, ...] = ()
    for planes in _by_lattice(frames):
        others = tuple(frame for frame in frames if frame.plane not in planes)
        if 0 < len(others) <= _MOST_STRAYS and len(frames) - len(others) >= _FEWEST_SLICES:
            frames, strays = [frame for frame in frames if frame.plane in planes], others
            break
    divisions: dict[str, Callable[[Acquisition], Hashable]] = {
        "part": lambda made: made.component,
        "echo": lambda made: (made.echo_time, made.echo),
        "inv": lambda made: made.inversion_time,
        "type": lambda made: made.image_type,
    }
    parts = [Series(tuple(frames), name, strays=strays)]
    for word, tell in divisions.items():
        parts = [piece for part in parts for piece in _divided(part, word, tell)]
    return parts


def _divided(series: Series, word: str, tell: Callable[[Acquisition], Hashable]) -> list[Series]:
    groups = defaultdict(list)
    for frame in series.frames:
        groups[tell(frame.acquisition)].append(frame)
    if len(groups) == 1 or len(series.places) == len(series.frames):
        return [series]
    pieces = []
    for rank, key in enumerate(sorted(groups), 1):  # type: ignore[type-var]
        part = f"{series.part}_{word}-{key if word == 'part' else rank}".lstrip("_")
        pieces.append(replace(series, frames=tuple(groups[key]), part=part))
    return pieces
