"""How closely and how long the rounds of recipe 2 register.

The first round pairs the folds, by the halfway descent. A later round only brings edges together,
in a few compositive steps: those add to the field, where the other descent would also relax it.
"""

from __future__ import annotations

from dataclasses import replace

from atlasmith.geometry.grids import resolution
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Grid
from atlasmith.registration.deformable import Level, working_spacing
from atlasmith.registration.halfway import Pass
from atlasmith.registration.schedules import passes, schedule

_STEPS = {"fast": (4, 3), "standard": (8, 4), "best": (16, 10)}  # Of a later round, in 2D and 3D.
_ROUNDING = 1.1


def first(grid: Grid, quality: str, start: Transform) -> list[Pass]:
    """The passes that are no coarser than the field of `start`, and in any case the last.

    That one is halved, as a later round follows it, and leaves the template where it is, which
    saves inverting the finest field.
    """
    *coarse, last = passes(grid, quality)
    known = _ROUNDING * resolution(start.field.grid) if start.field else float("inf")
    finer = [each for each in coarse if each.nodes * working_spacing(grid) <= known]
    return [*finer, replace(last, iterations=2 * (last.iterations // 4), share=0.0)]


def later(grid: Grid, quality: str) -> list[Level]:
    """A narrow Gaussian needs a low gain, or the steps overshoot and the field trembles."""
    last, steps = schedule(grid, quality)[-1], _STEPS[quality][grid.ndim - 2]
    if last.coarse_field:
        return [replace(last, iterations=steps * 3 // 2, sigma=0.7, gain=1.6, diffusion=0.015)]
    sigma = 1.5 if grid.ndim == 2 else 0.8
    return [replace(last, iterations=steps, sigma=sigma, gain=0.5, diffusion=0.09)]
