"""Diffeomorphic registration: compositive descent on local correlation, coarse to fine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.fields import Field, mix
from atlasmith.core.geometry.grids import as_planes, regrid, resolution, subgrid
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import SMALLEST_SLAB, slabs
from atlasmith.registration import kernels
from atlasmith.registration.scan import Scan

_MARGIN = 3  # Voxels around the fixed scan, so that no 5-voxel window leaves the grid.
_MOST_VOXELS = 12_000_000  # A larger scan is registered coarser, to bound time and memory.
_VISITS_BETWEEN_CHECKPOINTS = 2_000_000  # Voxels times steps; it keeps cancelling prompt.
_SAME_SPACING = 0.1  # Voxels this near to a level's size are kept: resampling would blur them.


@dataclass(frozen=True)
class Level:
    """One level of the pyramid. Lengths are in voxels of the field's grid.

    The images are `shrink` times coarser than the fixed scan, and with `coarse_field` the field is
    twice as coarse again. Each step smooths the force by a Gaussian of `sigma`, multiplies it by
    `gain`, and lets `diffusion` of the field flow to each neighbour. A Jacobian above `bound`, or
    below its inverse, is pushed back with `stiffness`.
    """

    shrink: int
    iterations: int
    coarse_field: bool = False
    sigma: float = 1.5
    gain: float = 1.0
    diffusion: float = 0.05
    stiffness: float = 0.5
    bound: float = 3.0


@dataclass(frozen=True)
class _Target:
    """The fixed scan at one level; `kernels` explains the arrays."""

    grid: Grid
    field_grid: Grid
    data: Array
    mean: Array
    gain: Array
    spans: Array
    reach: Array


def working_spacing(grid: Grid) -> float:
    """The finest voxel size at which a grid is registered: its own, unless it is very large."""
    return max(resolution(grid), (grid.size * grid.voxel_volume / _MOST_VOXELS) ** (1 / grid.ndim))


def register_deformable(
    fixed: Scan, moving: Scan, start: Transform, levels: Sequence[Level]
) -> Transform:
    """Improve the field of `start`, keeping its affine."""
    transform = start
    for level in levels:
        transform = _descend(fixed, moving, transform, level)
    return transform.unfolded()


def _kept_target(fixed: Scan, level: Level) -> _Target:
    key = ("target", level.shrink, level.coarse_field)
    return fixed.remember(key, lambda: _target(fixed, level))


def _descend(fixed: Scan, moving: Scan, start: Transform, level: Level) -> Transform:
    target = _kept_target(fixed, level)
    grid = target.field_grid
    image = moving.shrunk(working_spacing(fixed.grid) * level.shrink)
    data = as_planes(image.data)
    matrix = as_planes(np.linalg.solve(image.affine, start.affine @ target.grid.affine))
    gain = target.gain
    if moving.cut.any():
        coordinates = start.coordinates(target.grid, image.grid)
        low, high = moving.bounds(image.grid, inset=1).T[..., None, None, None]
        gain = gain * ((coordinates >= low) & (coordinates <= high)).all(axis=0)
    if moving.ignored is not None:
        coordinates = start.coordinates(target.grid, image.grid)
        gain = gain * sample(moving.counted(image.grid), coordinates, 0, fill=1)

    field = mix(np.linalg.inv(grid.affine), start.vectors(grid))
    if grid.ndim == 2:
        field[0] = 0
    spare, pull, velocity = np.zeros((3, *field.shape), np.float32)
    pressure, warped = np.zeros(grid.shape, np.float32), np.zeros(target.grid.shape, np.float32)
    taps = _gaussian_taps(level.sigma)
    tuning = np.array([level.gain, level.diffusion, level.stiffness, level.bound], np.float32)
    fixed_side = (target.data, target.mean, gain, target.spans)

    left = level.iterations
    while left:
        checkpoint()
        # The size decides, not the threads: the two ways round their sums differently.
        if grid.ndim == 3 and grid.size >= 2 * SMALLEST_SLAB:
            count = 1
            slabs(kernels.warp, warped.shape, field, data, matrix, target.reach, warped)
            slabs(kernels.force, grid.shape, *fixed_side, warped, pressure, pull)
            slabs(kernels.update, grid.shape, pull, velocity, field, taps, tuning, pressure, spare)
        else:
            # Going back to Python after each small kernel would make threads queue for the GIL.
            count = min(left, _VISITS_BETWEEN_CHECKPOINTS // warped.size + 1)
            work = (field, spare, pull, velocity, pressure, warped)
            kernels.iterate(count, (*fixed_side, target.reach), data, matrix, taps, tuning, work)
        if count % 2:
            field, spare = spare, field
        left -= count
    return Transform(start.affine, Field(grid, mix(grid.affine, field)))


def _gaussian_taps(sigma: float) -> Array:
    """The centre and one side of a Gaussian of nine taps."""
    taps = np.exp(-0.5 * (np.arange(5) / sigma) ** 2)
    taps[taps < 1e-4] = 0
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


def _target(scan: Scan, level: Level) -> _Target:
    factor = working_spacing(scan.grid) * level.shrink / scan.grid.spacing
    factor = np.where(np.abs(factor - 1) < _SAME_SPACING, 1.0, factor)
    if level.coarse_field:
        # With an even number of voxels, the fine grid still lies on the scan's own.
        even = [n + n % 2 if n > 1 else 1 for n in scan.grid.shape]
        field_grid = regrid(subgrid(scan.grid, np.zeros(3), np.array(even)), 2 * factor, margin=2)
        grid = regrid(field_grid, 0.5)
    else:
        grid = field_grid = regrid(scan.grid, factor, _MARGIN)
    data, shape = scan.on(grid), np.array(grid.shape)
    rim = np.where(shape > 1, _MARGIN, 0)
    low, high = scan.bounds(grid, inset=0.5).T
    box = np.column_stack([np.ceil(low).clip(rim), np.floor(high + 1).clip(max=shape - rim)])
    mean, gain = np.zeros((2, *grid.shape), np.float32)
    used = np.zeros((*grid.shape[:2], 2), np.int64)
    slabs(kernels.describe, grid.shape, data, box.astype(np.int64), mean, gain, used)
    if scan.ignored is not None:
        gain *= scan.counted(grid)
    return _Target(grid, field_grid, data, mean, gain, *_extents(used, grid.shape))


def _extents(used: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The flat range of each plane that has a gain, and the columns that its windows touch."""
    first, last = used[..., 0], used[..., 1]
    offsets = np.arange(shape[1]) * shape[2]
    starts = np.where(first < last, offsets + first, shape[1] * shape[2]).min(axis=1)
    stops = np.where(first < last, offsets + last, 0).max(axis=1)
    low, high = ndimage.minimum_filter(first, 5), ndimage.maximum_filter(last, 5)
    reach = np.where((low < high)[..., None], np.stack([low - 2, high + 2], axis=-1), 0)
    return np.column_stack([starts, stops]), reach.clip(0, shape[2])
