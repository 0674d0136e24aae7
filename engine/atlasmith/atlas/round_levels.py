"""How closely and how long the rounds of recipe 2 register.

Both rounds start from a map that is nearly right, so they take few steps, each smoothed little.
More steps raise an atlas's sharpness only by making it less like an atlas of other people.
"""

from __future__ import annotations

from dataclasses import replace

from atlasmith.geometry.grids import resolution
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Grid
from atlasmith.registration.deformable import Level, working_spacing
from atlasmith.registration.schedules import schedule

# Iterations at each level of the first round, and in a later round, for 2D and 3D.
_FIRST = {"fast": (8, 8), "standard": (10, 10), "best": (20, 16)}
_LATER = {"fast": (4, 3), "standard": (8, 4), "best": (16, 10)}
_FINER = 0.75  # A level must have a field whose voxels are under this share of the start's.


def first(grid: Grid, quality: str, start: Transform) -> list[Level]:
    """The levels that are finer than the field of `start`, and in any case the last."""
    *coarse, last = schedule(grid, quality)
    known = resolution(start.field.grid) if start.field else float("inf")
    finer = [one for one in coarse if _field_spacing(grid, one) < _FINER * known]
    return [_close(one, grid, _FIRST[quality][grid.ndim - 2]) for one in (*finer, last)]


def later(grid: Grid, quality: str) -> list[Level]:
    return [_close(schedule(grid, quality)[-1], grid, _LATER[quality][grid.ndim - 2])]


def _field_spacing(grid: Grid, level: Level) -> float:
    return working_spacing(grid) * level.shrink * (2 if level.coarse_field else 1)


def _close(level: Level, grid: Grid, iterations: int) -> Level:
    """A narrow Gaussian needs a low gain, or the steps overshoot and the field trembles."""
    if level.coarse_field:
        return replace(level, iterations=iterations * 3 // 2, sigma=0.7, gain=1.6, diffusion=0.015)
    if grid.ndim == 2:
        return replace(level, iterations=iterations, sigma=1.5, gain=0.5, diffusion=0.1)
    return replace(level, iterations=iterations, sigma=0.8, gain=0.5, diffusion=0.09)
