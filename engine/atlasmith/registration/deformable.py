"""Diffeomorphic registration: compositive descent on local correlation, coarse to fine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.compiled import kernel
from atlasmith.image import Array, Grid
from atlasmith.parallel import SMALLEST_SLAB, slabs, thread_count
from atlasmith.progress import checkpoint
from atlasmith.registration import kernels
from atlasmith.registration.fields import Field, mix
from atlasmith.registration.grids import as_planes, regrid, resolution
from atlasmith.registration.sampling import lattice
from atlasmith.registration.scan import Scan
from atlasmith.registration.transforms import Transform

_MARGIN = 3
_MOST_VOXELS = 12_000_000


@dataclass(frozen=True)
class Level:
    """One level of the pyramid. Lengths are in voxels of the field's grid."""

    shrink: int
    iterations: int
    coarse_field: bool = False
    sigma: float = 1.6
    edge: float = 1.0
    floor: float = 1e-4
    symmetry: float = 0.5
    damping: float = 0.0
    doubt: float = 0.5
    demons: float = 0.0
    momentum: float = 0.6
    gain: float = 1.0
    longest: float = 0.6
    diffusion: float = 0.05
    stiffness: float = 0.5
    lowest: float = 0.35
    highest: float = 3.0

    def tuning(self) -> Array:
        return np.array([self.edge, self.floor, self.symmetry, self.damping, self.doubt, self.demons,
            self.momentum, self.gain, self.longest, self.diffusion, self.stiffness, self.lowest, self.highest], np.float32)

    def taps(self) -> Array:
        taps = np.exp(-0.5 * (np.arange(5) / self.sigma) ** 2)
        taps[taps < 1e-4] = 0
        return (taps / (2 * taps.sum() - 1)).astype(np.float32)


@dataclass(frozen=True)
class _Target:
    """The fixed scan at one level, with its local mean and one over its local deviation."""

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


def register_deformable(fixed: Scan, moving: Scan, start: Transform, levels: list[Level]) -> Transform:
    """Improve the field of `start`, keeping its affine."""
    transform = start
    for level in levels:
        transform = _descend(fixed, moving, transform, level)
    return transform


def _descend(fixed: Scan, moving: Scan, start: Transform, level: Level) -> Transform:
    key = ("target", level.shrink, level.coarse_field, level.edge, level.floor)
    target = fixed.remember(key, lambda: _target(fixed, level))
    grid = target.field_grid
    image = moving.shrunk(working_spacing(fixed.grid) * level.shrink)
    matrix = np.linalg.solve(image.affine, start.affine @ target.grid.affine)
    gain = target.gain
    if moving.cut.any():
        gain = gain * _inside(start.coordinates(target.grid, image.grid), moving.bounds(image.grid, 1))
    field = mix(np.linalg.inv(grid.affine), start.vectors(grid))
    if grid.ndim == 2:
        field[0] = 0
    spare, pull, velocity = np.zeros((3, *field.shape), np.float32)
    pressure, warped = np.zeros(grid.shape, np.float32), np.zeros(target.grid.shape, np.float32)
    data, matrix, taps, tuning = as_planes(image.data), as_planes(matrix), level.taps(), level.tuning()
    for _ in range(level.iterations):
        checkpoint()
        slabs(kernels.warp, warped.shape, field, data, matrix, target.reach, warped)
        slabs(kernels.force, grid.shape, target.data, target.mean, gain, target.spans, warped, pressure, tuning, pull)
        slabs(kernels.update, grid.shape, pull, velocity, field, taps, tuning, pressure, spare)
        field, spare = spare, field
    return Transform(start.affine, Field(grid, mix(grid.affine, field)))


def _inside(coordinates: Array, bounds: Array) -> Array:
    low, high = bounds.T[..., None, None, None]
    return ((coordinates >= low) & (coordinates <= high)).all(axis=0)


def _target(scan: Scan, level: Level) -> _Target:
    factor = working_spacing(scan.grid) * level.shrink / scan.grid.spacing
    factor = np.where(np.abs(factor - 1) < 0.1, 1.0, factor)
    if level.coarse_field:
        # An even number of voxels, so that the fine grid still lies on the scan's own.
        even = Grid(tuple(n + n % 2 if n > 1 else 1 for n in scan.grid.shape), scan.grid.affine)
        field_grid = regrid(even, 2 * factor, margin=2)
        grid = regrid(field_grid, 0.5)
    else:
        grid = field_grid = regrid(scan.grid, factor, _MARGIN)
    data = scan.on(grid)
    mean, gain = np.zeros((2, *grid.shape), np.float32)
    slabs(kernels.local_moments, grid.shape, data, np.float32(level.edge), mean, gain)
    shape = np.array(grid.shape)
    rim = np.where(shape > 1, _MARGIN, 0)
    bounds = scan.bounds(grid, inset=0.5)
    box = np.column_stack([np.ceil(bounds[:, 0]).clip(rim), np.floor(bounds[:, 1] + 1).clip(max=shape - rim)])
    rows = np.zeros((*grid.shape[:2], 2), np.int64)
    slabs(_weigh, grid.shape, mean, gain, box.astype(np.int64), np.float32(level.floor), rows)
    return _Target(grid, field_grid, data, mean, gain, *_extents(rows, grid.shape))


@kernel
def _weigh(mean: Array, square: Array, box: Array, floor: float, rows: Array, start: int, stop: int) -> None:
    """Turn local squares into gains, zero outside `box` and where the image is even.

    `rows` receives the first and one past the last column with a gain, or an empty range.
    """
    columns = mean.shape[2]
    for z in range(start, stop):
        for y in range(mean.shape[1]):
            first, last = columns, 0
            row_inside = box[0, 0] <= z < box[0, 1] and box[1, 0] <= y < box[1, 1]
            for x in range(columns):
                variance = square[z, y, x] - mean[z, y, x] * mean[z, y, x]
                if row_inside and box[2, 0] <= x < box[2, 1] and variance > np.float32(1e-5):
                    square[z, y, x] = np.float32(1) / np.sqrt(variance + floor)
                    first, last = min(first, x), x + 1
                else:
                    square[z, y, x] = 0
            rows[z, y, 0], rows[z, y, 1] = first, last


def _extents(rows: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The flat range of each plane that has a gain, and the columns that its windows touch."""
    from scipy import ndimage
    first, last = rows[..., 0], rows[..., 1]
    used, offsets = first < last, np.arange(shape[1]) * shape[2]
    spans = np.column_stack(
        [np.where(used, offsets + first, shape[1] * shape[2]).min(1), np.where(used, offsets + last, 0).max(1)]
    )
    low, high = ndimage.minimum_filter(first, 5), ndimage.maximum_filter(last, 5)
    reach = np.where((low < high)[..., None], np.stack([low - 2, high + 2], axis=-1), 0)
    return np.ascontiguousarray(spans), np.ascontiguousarray(reach.clip(0, shape[2]))
