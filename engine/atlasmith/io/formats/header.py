"""What every format's reader returns, and the checks that all of them share."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.files import MAX_VOXELS
from atlasmith.core.grid import Array, Grid

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""ITK's and DICOM's world to ours. It is its own inverse."""

DEFLATE_RATIO = 1032
"""No deflate stream expands by more than this."""

_UNITS = {
    1e-6: ("nm", "nanom"),
    1e-3: ("um", "microm", "micron", "microns"),
    1.0: ("mm", "millim"),
    10.0: ("cm", "centim"),
    1000.0: ("m",),
}


@dataclass(frozen=True)
class Note:
    """Something odd about a file, and what was done about it. The message follows its name."""

    message: str
    repair: str
    doubtful: bool = False
    """Whether the repair is a guess that the user should check."""


@dataclass(frozen=True)
class Segment:
    """A region that its file names. `id` is its value among the voxels that are loaded."""

    id: int
    name: str
    color: str | None


@dataclass(frozen=True, eq=False)
class Header:
    """The facts about an image that cost little to learn, and the way to its voxels."""

    grid: Grid
    load: Callable[[], Array]
    """Reads the voxels with slope and intercept applied, in the grid's order."""
    notes: tuple[Note, ...] = ()
    planar: bool = False
    """Whether the file has only two axes, so that other tools take it for a 2D image."""
    contrast: str | None = None
    """The BIDS suffix, where the file tells how it was acquired."""
    segments: tuple[Segment, ...] = ()


def millimetres(unit: str) -> float | None:
    """The length of a unit, by its symbol or its name; None if it is no known length."""
    name = re.sub(r"met(er|re)s?$", "m", unit.strip().casefold().replace("\u03bc", "u"))
    return next((length for length, names in _UNITS.items() if name in names), None)


def spatial_shape(path: Path, shape: Sequence[int]) -> tuple[int, ...]:
    """The three axes of an image whose header claims `shape`; anything else is refused."""
    lengths = [int(length) for length in shape]
    claim = " x ".join(map(str, lengths))
    if not lengths or min(lengths) < 1:
        raise InputError(f"{path} holds no voxels (its size is {claim or 0}). Copy it again.")
    if (volumes := math.prod(lengths[3:])) > 1:
        raise series_error(path, volumes)
    if math.prod(lengths) > MAX_VOXELS:
        raise InputError(
            f"{path} claims {claim} voxels, over the limit of {MAX_VOXELS:,}. If its header is "
            "not damaged, crop or downsample it."
        )
    if sum(length > 1 for length in lengths) < 2:
        raise InputError(f"{path} is {claim} voxels: neither a slice nor a volume.")
    return (*lengths, 1)[:3]


def series_error(path: Path, volumes: int) -> InputError:
    return InputError(
        f"{path} is a 4D series of {volumes} volumes; an atlas needs one 3D scan for each "
        "subject. Save the volume that you want as a file of its own."
    )


def truncation_error(path: Path, present: int, claimed: int) -> InputError:
    return InputError(
        f"{path} is truncated: its header calls for {claimed:,} bytes, and it holds only "
        f"{present:,}. Copy or download it again."
    )


def usable_affine(affine: Array, shape: tuple[int, ...]) -> Array | None:
    """The affine, or None if it is degenerate. A slice that has no thickness is given 1 mm."""
    affine = np.array(affine, dtype=np.float64)
    if not np.isfinite(affine).all():
        return None
    if _spans_space(affine):
        return affine
    if 1 in shape:
        flat = shape.index(1)
        normal = np.cross(affine[:3, (flat + 1) % 3], affine[:3, (flat + 2) % 3])
        affine[:3, flat] = normal / (np.linalg.norm(normal) or 1.0)
    return affine if _spans_space(affine) else None


def _spans_space(affine: Array) -> bool:
    lengths = [math.hypot(*edge) for edge in affine[:3, :3].T.tolist()]
    if min(lengths) < 1e-9 or max(lengths) > 1e9:
        return False
    return bool(abs(np.linalg.det(affine[:3, :3])) > 1e-3 * math.prod(lengths))


def checked_grid(path: Path, shape: tuple[int, ...], affine: Array) -> Grid:
    usable = usable_affine(affine, shape)
    if usable is None:
        raise InputError(
            f"{path} has a damaged header: its voxels have no size or direction. Convert it "
            "again from the original."
        )
    return Grid(shape, usable)
