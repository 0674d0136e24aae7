"""DICOM series. Only geometry, voxels and series numbers are kept: nothing about the patient."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.errors import InputError
from atlasmith.files import is_litter
from atlasmith.formats.header import (
    Header,
    checked_grid,
    series_error,
    spatial_shape,
    truncation_error,
)
from atlasmith.grid import Array
from atlasmith.progress import checkpoint

_PIXEL_DATA = re.compile(rb"\xe0\x7f\x10\x00(?:O[BW]\x00\x00)?(.{4})", re.DOTALL)
_UNDEFINED_LENGTH = 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class _Slice:
    path: Path
    size: tuple[int, ...]
    affine: Array
    channels: int
    mosaic: bool


@dataclass(frozen=True)
class Series:
    uid: str
    number: str
    slices: tuple[_Slice, ...]
    """In the order of their file names."""

    @property
    def paths(self) -> list[Path]:
        return [one.path for one in self.slices]

    @property
    def depth(self) -> int:
        return sum(one.size[2] for one in self.slices)


def is_dicom(path: Path) -> bool:
    """By content, since DICOM files often have no extension."""
    if is_litter(path.name) or path.name.upper() == "DICOMDIR":
        return False
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    # Old files have no preamble, and begin with a tag of group 2 or 8.
    bare = start[:4] in (b"\x02\0\0\0", b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0")
    return start[128:] == b"DICM" or bare or path.suffix.lower() in (".dcm", ".ima")


def find_series(folder: Path) -> list[Series]:
    """The series of images that lie directly in a folder, by their numbers."""
    return _survey(_listing(folder))[0]


def _listing(folder: Path) -> tuple[tuple[Path, int, int], ...]:
    facts = ((path, path.stat()) for path in sorted(folder.iterdir()) if path.is_file())
    return tuple((path, fact.st_size, fact.st_mtime_ns) for path, fact in facts)


@functools.lru_cache(maxsize=32)
def _survey(listing: tuple[tuple[Path, int, int], ...]) -> tuple[list[Series], list[Path]]:
    """The series among some files, and the DICOM files that hold no readable image."""
    groups: dict[tuple[str, str], list[_Slice]] = defaultdict(list)
    unreadable = []
    for path in (path for path, _, _ in listing if is_dicom(path)):
        from atlasmith.formats import itk

        checkpoint()
        try:
            _require_pixels(path)
            reader = itk.read_information(path, "GDCMImageIO")
        except (RuntimeError, InputError):
            unreadable.append(path)
            continue
        uid, number, image_type = (
            reader.GetMetaData(tag).strip(" \0") if reader.HasMetaDataKey(tag) else ""
            for tag in ("0020|000e", "0020|0011", "0008|0008")
        )
        size, channels = (*reader.GetSize(), 1)[:3], reader.GetNumberOfComponents()
        one = _Slice(path, size, itk.affine_of(reader), channels, "MOSAIC" in image_type)
        groups[uid, number if number.isdecimal() else ""].append(one)
    series = [Series(uid, number, tuple(slices)) for (uid, number), slices in groups.items()]
    return sorted(series, key=lambda one: (int(one.number or 0), one.uid)), unreadable


def _require_pixels(path: Path) -> None:
    """Refuse a cut file before GDCM sees it: it pads one with zeros, or aborts the process."""
    content = path.read_bytes()
    needs = []
    for found in _PIXEL_DATA.finditer(content):
        length = int.from_bytes(found[1], "little")
        if length == _UNDEFINED_LENGTH:  # compressed fragments, closed by a delimiter
            closed = content.rfind(b"\xfe\xff\xdd\xe0") > found.end()
            length = 0 if closed else len(content)
        needs.append(found.end() + length)
    big_endian = b"1.2.840.10008.1.2.2" in content[:1024]
    if not big_endian and min(needs, default=len(content) + 1) > len(content):
        raise truncation_error(path, len(content), min(needs, default=0))


def series_of(path: Path) -> Series:
    """The only series in a folder, or the series that a file belongs to."""
    folder = path if path.is_dir() else path.parent
    found, unreadable = _survey(_listing(folder))
    if path != folder:
        found = [series for series in found if path in series.paths]
    if len(found) > 1:
        listed = "; ".join(
            f"series {one.number or '?'}, {one.depth} slices: {one.paths[0].name}" for one in found
        )
        raise InputError(
            f"{path} holds {len(found)} DICOM series ({listed}). Name a file of the one you want."
        )
    if not found:
        raise InputError(
            f"{path} is a folder with no DICOM series in it. Name a scan's file."
            if path == folder and not unreadable
            else f"{path} holds no readable DICOM image: it is truncated or damaged. Copy it again."
        )
    for other in unreadable:
        content = other.read_bytes()
        # A file that was cut before the series' id might be a slice of any series.
        if found[0].uid.encode() in content or b"\x20\x00\x0e\x00" not in content:
            raise InputError(
                f"{other}, a slice of a DICOM series, is truncated or damaged. Copy it again."
            )
    return found[0]


def inspect(path: Path) -> Header:
    from atlasmith.formats import itk

    slices = list(series_of(path).slices)
    first = slices[0]
    if first.mosaic or first.channels > 1:
        raise InputError(
            f"{path} is a DICOM mosaic or colour picture, not an anatomical scan. Leave it out."
        )
    if any(
        one.size != first.size or not np.allclose(one.affine[:, :2], first.affine[:, :2], atol=1e-3)
        for one in slices
    ):
        raise InputError(
            f"{path} is a DICOM series whose slices differ in size or direction, as a "
            "localizer's do. Leave it out."
        )
    affine = first.affine
    if len(slices) > 1:
        if first.size[2] > 1:
            raise series_error(path, len(slices))
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        slices.sort(key=lambda one: float(one.affine[:3, 3] @ normal))
        affine = slices[0].affine.copy()
        affine[:3, 2] = _step(path, np.array([one.affine[:3, 3] for one in slices]))
    shape = spatial_shape(path, (*first.size[:2], first.size[2] * len(slices)))

    def load() -> Array:
        readers = (itk.read_information(one.path, "GDCMImageIO") for one in slices)
        return np.concatenate([itk.voxels_of(reader.Execute()) for reader in readers], axis=2)

    return Header(checked_grid(path, shape, affine), load)


def _step(path: Path, positions: Array) -> Array:
    """The vector from one slice to the next; with a tilted gantry it is not their normal."""
    gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    places = 1 + int((gaps > 1e-3).sum())
    if places < len(positions):
        if len(positions) % places == 0:
            raise series_error(path, len(positions) // places)
        raise InputError(f"{path} holds some DICOM slices twice. Remove the copies.")
    if gaps.max() > 1.1 * gaps.min():
        raise InputError(
            f"{path} is a DICOM series with missing slices: they lie {gaps.min():.3g} mm apart, "
            f"but there is a gap of {gaps.max():.3g} mm. Copy the series again."
        )
    return (positions[-1] - positions[0]) / (len(positions) - 1)
