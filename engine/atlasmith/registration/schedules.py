"""How much work each quality spends at each level.

A schedule follows from the size of the image alone, so the same qualities serve a slice, a small
crop, a 2 mm scan and a 1 mm scan.

`passes` is for the symmetric descent, and `schedule` for the compositive one. Saved studies hold
their results, so a change needs new versions of the stages that use them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import resolution
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.registration.deformable import Level, working_spacing
from atlasmith.registration.symmetric import Pass

QUALITIES = ("fast", "standard", "best")

# Iterations at each coarse level, and at the finest.
_ITERATIONS = {"fast": (16, 8), "standard": (20, 12), "best": (30, 30)}
# In 2D a Gaussian averages the force over fewer voxels, so the same gain would overshoot.
_GAIN = {2: 0.5, 3: 1.0}
_COARSEST_SIDE = 24  # Voxels across the coarsest level, at least: fewer show too little anatomy.
_LARGE = 1_500_000  # Voxels above which a field at full resolution is slow, and left to `best`.
_SMALL_SIDE = 20  # An image with fewer voxels across is too small to halve.

# A coarse field's voxels are twice as long, so it needs less smoothing than `Level`'s default.
_FAST_END = partial(replace, coarse_field=True, sigma=0.8, diffusion=0.03)
# A rougher field gains a little Dice, but its inverse no longer fits on the image's grid.
_LARGE_END = partial(replace, coarse_field=True, sigma=1.0, gain=1.2, diffusion=0.08)
# A coarse field that follows the images as closely as its grid allows.
_TIGHT = partial(replace, sigma=0.7, gain=1.6, diffusion=0.015)
_SLICE_SIGMA = 1.2  # A slice's last level is smoothed less, to match finer detail.
# `best` ends a large scan with a field at full resolution, and allows greater changes of volume.
_BEST_END, _BEST_BOUND = Level(1, 16, sigma=0.9, gain=0.7, diffusion=0.035), 5.0

_FEWEST_NODES = 8  # Across the coarsest pass.
_EFFORT = {"fast": 0.5, "standard": 1.0, "best": 1.5}  # Times each pass's iterations.
_PASS_GAIN = {2: 0.45, 3: 1.0}
_EVERY_VOXEL = Pass(1, 1, 16, detail=0.25, gain=1.6, tension=0.035, momentum=0.63)
# A large scan ends with two passes instead, and only `best` takes the finer. With less tension they
# gain a little Dice, but an inverse on the scan's grid no longer follows them.
_LARGE_ENDS = (
    Pass(1, 1, 16, detail=0.15, gain=3.0, tension=0.03, momentum=0.7),
    Pass(2, 1, 16, detail=0.15, gain=2.1, tension=0.014, momentum=0.63),
)
# Before those, one pass pairs the folds by their detail, and the rest follow the larger shapes.
_COARSER = (
    Pass(2, 1, 24, detail=0.7, gain=0.56, tension=0.034, momentum=0.8),
    Pass(4, 2, 70, detail=0.38, gain=1.0, tension=0.021, momentum=0.87),
    Pass(8, 4, 100, detail=0.38, gain=0.87, tension=0.019, momentum=0.87),
)

_STEPS = {"fast": (4, 3), "standard": (8, 4), "best": (16, 10)}  # Of a later round, in 2D and 3D.
_ROUNDING = 1.1


def check_quality(quality: str) -> None:
    if quality not in QUALITIES:
        raise InputError(f"The quality is one of {', '.join(QUALITIES)}, not {quality!r}.")


def schedule(grid: Grid, quality: str) -> list[Level]:
    """The levels for a fixed image on this grid, from coarse to fine."""
    check_quality(quality)
    coarse, fine = _ITERATIONS[quality]
    voxels = _voxels(grid)
    side = voxels ** (1 / grid.ndim)
    count = max(int(np.log2(side / _COARSEST_SIDE)) + 1, 2 if side >= _SMALL_SIDE else 1)
    levels = [Level(2**step, coarse, gain=_GAIN[grid.ndim]) for step in reversed(range(count))]
    if quality == "fast" and voxels > _LARGE:
        levels.pop()
    last = replace(levels[-1], iterations=fine if len(levels) > 1 else coarse + fine)
    if quality == "fast" and side >= _SMALL_SIDE:
        last = _FAST_END(last)
    elif voxels > _LARGE:
        last = _LARGE_END(last)
    elif grid.ndim == 2:
        last = replace(last, sigma=_SLICE_SIGMA)
    levels[-1] = last
    if quality == "best" and last.coarse_field:
        levels[-1:] = [_TIGHT(last, iterations=_BEST_END.iterations), _BEST_END]
        return [replace(level, bound=_BEST_BOUND) for level in levels]
    return levels


def passes(grid: Grid, quality: str) -> list[Pass]:
    """The symmetric descent's levels for a fixed image on this grid, from coarse to fine."""
    check_quality(quality)
    voxels = _voxels(grid)
    count = max(int(np.log2(voxels ** (1 / grid.ndim) / _FEWEST_NODES)) + 1, 1)
    kinds = [*(_LARGE_ENDS if voxels > _LARGE else [_EVERY_VOXEL]), *_COARSER]
    found = []
    for step in reversed(range(voxels > _LARGE and quality != "best", count)):
        kind = kinds[min(step, len(kinds) - 1)]
        found.append(
            replace(
                kind,
                nodes=2**step,
                shrink=2 ** max(step - 1, 0),
                iterations=round(kind.iterations * _EFFORT[quality] / 2) * 2,
                gain=kind.gain * _PASS_GAIN[grid.ndim],
            )
        )
    if quality == "best":
        # Shorter strides pair fewer folds wrongly.
        for index in reversed(range(1, len(found))):
            found.insert(index, _between(found[index - 1], found[index]))
    return found


def _between(coarse: Pass, fine: Pass) -> Pass:
    """The geometric mean of two passes, with the finer one's iterations."""
    names = ("nodes", "shrink", "detail", "gain", "tension", "momentum")
    means: dict[str, Any] = {n: (getattr(coarse, n) * getattr(fine, n)) ** 0.5 for n in names}
    return replace(fine, **means)


def _voxels(grid: Grid) -> float:
    """How many voxels the grid has at the spacing at which it is registered."""
    return grid.size * grid.voxel_volume / working_spacing(grid) ** grid.ndim


def first_round(grid: Grid, quality: str, start: Transform) -> list[Pass]:
    """An atlas's first passes: those no coarser than the field of `start`, and always the last.

    That one is halved, as a later round follows it, and leaves the template where it is, which
    saves inverting the finest field.
    """
    *coarse, last = passes(grid, quality)
    known = _ROUNDING * resolution(start.field.grid) if start.field else float("inf")
    finer = [each for each in coarse if each.nodes * working_spacing(grid) <= known]
    return [*finer, replace(last, iterations=2 * (last.iterations // 4), share=0.0)]


def later_round(grid: Grid, quality: str) -> list[Level]:
    """A few compositive steps that bring edges together, once the first round has paired the folds.

    They add to the field, where the symmetric descent would also relax it. A narrow Gaussian needs
    a low gain, or the steps overshoot and the field trembles.
    """
    last, steps = schedule(grid, quality)[-1], _STEPS[quality][grid.ndim - 2]
    if last.coarse_field:
        return [replace(last, iterations=steps * 3 // 2, sigma=0.7, gain=1.6, diffusion=0.015)]
    sigma = 1.5 if grid.ndim == 2 else 0.8
    return [replace(last, iterations=steps, sigma=sigma, gain=0.5, diffusion=0.09)]
