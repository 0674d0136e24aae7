"""A forecast of what building a cohort will take."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from atlasmith.atlas.features import PAIRWISE
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike
from atlasmith.core.threads import thread_count
from atlasmith.io.formats.dispatch import inspect
from atlasmith.study.state import Settings

# Seconds of one core for a subject: a fixed part, and a part for each million voxels.
_MAP = {2: (0.03, 1.0), 3: (0.7, 0.04)}
_ATLAS = {2: (0.03, 1.8), 3: (2.0, 0.6)}
_QUALITY = {"fast": 0.35, "standard": 1.0, "best": 4.0}  # Atlas time, against standard.
_N4 = 1.5  # N4's time, against one alignment's.
_BYTES_A_VOXEL = {2: 12, 3: 5}  # In the cache; volumes compress and have coarse fields.
# Up to this size, a volume's fields are as fine as its voxels, and take most of its room.
_FINE_VOXELS, _FINE_BYTES = 100_000, 25
_POINT_SET = 50_000
"""A point set costs about what an image of so many voxels does."""


@dataclass(frozen=True)
class Estimate:
    """A rough forecast of a build from nothing, on this machine's cores."""

    map_seconds: float
    atlas_seconds: float
    disk_bytes: int

    @property
    def seconds(self) -> float:
        return self.map_seconds + self.atlas_seconds


def estimate(files: Sequence[PathLike], settings: Settings | None = None) -> Estimate:
    """Judge from the headers of a few of the subjects' files. Expect a factor of two either way."""
    settings, count = settings or Settings(), len(files)
    grids = []
    for file in files[:: max(1, count // 5)]:
        with suppress(InputError):
            grids.append(inspect(file).grid)
    ndim = statistics.mode(grid.ndim for grid in grids) if grids else 3
    voxels = statistics.median(grid.size for grid in grids) if grids else _POINT_SET
    cores = min(thread_count(), max(count, 1))
    aligning, refining = (fixed + rate * voxels / 1e6 for fixed, rate in (_MAP[ndim], _ATLAS[ndim]))
    registrations = count + min(count, 16)
    if settings.distance in PAIRWISE:
        registrations += count * min(PAIRWISE[settings.distance] or count, count - 1)
    fields = count * min(voxels, _FINE_VOXELS) * _FINE_BYTES if grids and ndim == 3 else 0
    return Estimate(
        map_seconds=(registrations + _N4 * count * settings.n4) * aligning / cores,
        atlas_seconds=count * refining * _QUALITY[settings.quality] / cores,
        disk_bytes=int((count + 20) * voxels * _BYTES_A_VOXEL[ndim] + fields + 8 * count**2),
    )
