"""How much work each quality spends at each level.

A schedule follows from the size of the image alone, so the same qualities serve a slice, a small
crop, a 2 mm scan and a 1 mm scan.
"""

from __future__ import annotations

from dataclasses import replace

from atlasmith.errors import InputError
from atlasmith.image import Grid
from atlasmith.registration.deformable import Level, working_spacing

QUALITIES = ("fast", "standard", "best")

# For each quality: the most iterations at a level, and the most voxel visits.
_EFFORT = {"fast": (40, 10e6), "standard": (60, 30e6), "best": (100, 150e6)}
_COARSEST_SIDE = {2: 16, 3: 16}
_LARGE = 1_500_000


def check_quality(quality: str) -> None:
    if quality not in QUALITIES:
        raise InputError(f"The quality is one of {', '.join(QUALITIES)}, not {quality!r}.")


def schedule(grid: Grid, quality: str) -> list[Level]:
    """The levels for a fixed image on this grid, from coarse to fine."""
    check_quality(quality)
    most, visits = _EFFORT[quality]
    finest = grid.size * grid.voxel_volume / working_spacing(grid) ** grid.ndim
    levels: list[Level] = []
    shrink = 1
    while not levels or finest / shrink**grid.ndim >= _COARSEST_SIDE[grid.ndim] ** grid.ndim:
        voxels = finest / shrink**grid.ndim
        level = Level(shrink, min(most, round(visits / voxels)))
        if voxels > _LARGE and quality != "best":
            level = replace(level, coarse_field=True, sigma=0.9)
        if voxels <= _LARGE or quality != "fast":
            levels.insert(0, level)
        shrink *= 2
    return levels
