"""What a user drew, as a small immutable value that a study's state can hold."""

from __future__ import annotations

import hashlib
import math
import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.prepare.intensity import template_scan

_MOST_VOXELS = 1 << 30
_GREY_LEVELS = 150  # For bright tissue, which leaves room above it in a byte.
_PICTURE_VOXELS = 400_000  # An atlas is kept at about 2 mm, which is enough to register it.


@dataclass(frozen=True)
class Drawing:
    """A box of bytes with a place in the world, compressed."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]
    """The first three rows."""
    packed: bytes = field(repr=False)

    @classmethod
    def of_region(cls, inside: Image) -> Drawing:
        """The voxels that are not zero."""
        data = inside.data != 0
        start, stop = bounding_box(data) or (np.zeros(3, int), np.ones(3, int))
        # With a margin, a drawing on one plane of a volume is not taken for a slice.
        start, stop = np.maximum(start - 1, 0), np.minimum(stop + 1, data.shape)
        return cls._of(data[tuple(map(slice, start, stop))], subgrid(inside.grid, start, stop))

    @classmethod
    def of_brain(cls, template: Image) -> Drawing:
        """A small copy of an image whose bright tissue is about 1."""
        scan = template_scan(template)
        voxel = scan.grid.voxel_volume * max(scan.grid.size / _PICTURE_VOXELS, 1)
        small = scan.shrunk(voxel ** (1 / scan.grid.ndim))
        return cls._of(np.rint(small.data * _GREY_LEVELS).clip(0, 255), small.grid)

    @classmethod
    def _of(cls, data: Array, grid: Grid) -> Drawing:
        packed = zlib.compress(data.astype(np.uint8).tobytes(), 1)
        return cls(tuple(map(int, grid.shape)), tuple(grid.affine[:3].ravel().tolist()), packed)

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(repr((self.shape, self.affine)).encode() + self.packed).hexdigest()[
            :24
        ]

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, np.vstack([np.reshape(self.affine, (3, 4)), [0, 0, 0, 1]]))

    def image(self) -> Image:
        """Raises `ValueError` if the bytes are not what the shape promises."""
        if len(self.shape) != 3 or min(self.shape) < 1 or math.prod(self.shape) > _MOST_VOXELS:
            raise ValueError(f"a drawing has the shape {self.shape}")
        if not np.isfinite(self.affine).all() or not np.linalg.det(self.grid.affine):
            raise ValueError("a drawing has no place")
        try:
            voxels = zlib.decompressobj().decompress(self.packed, math.prod(self.shape))
        except zlib.error as error:
            raise ValueError("a drawing is damaged") from error
        return Image(np.frombuffer(voxels, np.uint8).reshape(self.shape), self.grid.affine)

    def brain(self) -> Image:
        """The image that `of_brain` was given."""
        return self.image().scaled(1 / _GREY_LEVELS)

    def count(self) -> int:
        return int(np.count_nonzero(self.image().data))

    def paint(self, data: Array, grid: Grid, value: int) -> None:
        """Set the voxels of `data`, which lies on `grid`, that the drawing covers."""
        start, stop = box_around(corners(self.grid), grid)
        if (stop > start).all():
            coordinates = Transform().coordinates(subgrid(grid, start, stop), self.grid)
            inside = sample(self.image().data, coordinates, 0) > 0
            data[tuple(map(slice, start, stop))][inside] = value

    def on(self, grid: Grid) -> Array:
        inside = np.zeros(grid.shape, bool)
        self.paint(inside, grid, True)
        return inside


def bounding_box(inside: Array) -> tuple[Array, Array] | None:
    """The first voxel and the one after the last of what is true; None if nothing is."""
    found = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(found[0]):
        return None
    return np.array([own[0] for own in found]), np.array([own[-1] + 1 for own in found])


def corners(grid: Grid) -> Array:
    """The world positions (8, 3) of the grid's outer corners."""
    return grid.to_world(np.indices((2, 2, 2)).reshape(3, -1).T * np.array(grid.shape) - 0.5)


def box_around(points: Array, grid: Grid, margin: int = 0) -> tuple[Array, Array]:
    """The start and stop of the voxels of `grid` that hold these world positions."""
    start, stop = _span(points, grid, margin)
    return start.clip(0, grid.shape), stop.clip(0, grid.shape)


def covering(points: Array, grid: Grid, margin: int = 0) -> Grid:
    """The same as a grid of its own, which may reach beyond `grid`."""
    return subgrid(grid, *_span(points, grid, margin))


def _span(points: Array, grid: Grid, margin: int) -> tuple[Array, Array]:
    voxels, flat = grid.to_voxels(points), np.array(grid.shape) == 1
    start = np.floor(voxels.min(axis=0) + 0.501).astype(int)
    stop = np.maximum(np.floor(voxels.max(axis=0) + 0.499).astype(int), start) + 1
    return np.where(flat, 0, start - margin), np.where(flat, 1, stop + margin)
