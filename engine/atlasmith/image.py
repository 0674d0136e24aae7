"""Arrays with a place in the world. World space is RAS millimetres everywhere.

Every array has three axes. A 2D image has one axis of length 1, and lies in the plane that its
affine gives it.
"""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from atlasmith.errors import InputError

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxels: its shape, and the 4x4 map from voxel indices to the world."""

    shape: tuple[int, ...]
    affine: Array

    @property
    def ndim(self) -> int:
        """2 for a single slice, otherwise 3."""
        return 2 if 1 in self.shape else 3

    @property
    def axes(self) -> list[int]:
        """The array axes that the grid extends along."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def spacing(self) -> Array:
        """Millimetres between voxels along each array axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """Cubic millimetres in a voxel; square millimetres for a 2D grid."""
        edges = self.affine[:3, self.axes]
        return float(np.sqrt(np.linalg.det(edges.T @ edges)))

    @property
    def centre(self) -> Array:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def corners(self) -> Array:
        """The centres of the eight corner voxels in the world, (8, 3)."""
        return self.to_world(np.array(list(itertools.product(*[(0, n - 1) for n in self.shape]))))

    def to_world(self, voxels: Array) -> Array:
        """Voxel indices (..., 3) to millimetres (..., 3)."""
        return apply_affine(self.affine, voxels)

    def to_voxels(self, points: Array) -> Array:
        """Millimetres (..., 3) to fractional voxel indices (..., 3)."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def matches(self, other: Grid, tolerance: float = 1e-3) -> bool:
        """Whether both grids put every voxel within `tolerance` millimetres of the same place."""
        return self.shape == other.shape and bool(
            np.abs(self.corners - other.corners).max() <= tolerance
        )


@dataclass(frozen=True, eq=False)
class Image:
    """Intensities on a grid. A 2D array is taken as a single slice."""

    data: Array
    affine: Array

    def __post_init__(self) -> None:
        data = np.asarray(self.data)
        if data.ndim == 2:
            data = data[:, :, None]
        if data.ndim != 3:
            raise InputError(f"An image has 2 or 3 axes; this array has {data.ndim}.")
        affine = np.asarray(self.affine, dtype=np.float64)
        if affine.shape != (4, 4):
            raise InputError(f"An affine is a 4x4 matrix; this one has shape {affine.shape}.")
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "affine", affine)

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape, self.affine)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def ndim(self) -> int:
        """2 for a single slice, otherwise 3."""
        return self.grid.ndim

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the image in the format that the file name asks for."""
        from atlasmith.io.images import write_image

        write_image(self, path)


@dataclass(frozen=True, eq=False)
class Segmentation(Image):
    """An integer region id for each voxel; 0 is the background."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data.dtype.kind not in "iu":
            raise InputError(f"A segmentation holds integers; this array holds {self.data.dtype}.")

    @property
    def regions(self) -> Array:
        """The ids that occur, in ascending order, without the background."""
        voxels = self.data.ravel("K")
        ids = np.union1d(voxels[:1], voxels[1:][voxels[1:] != voxels[:-1]])  # one from each run
        return ids[ids != 0]


def apply_affine(affine: Array, points: Array) -> Array:
    """Map points (..., 3) through a 4x4 matrix."""
    return np.asarray(points) @ affine[:3, :3].T + affine[:3, 3]
