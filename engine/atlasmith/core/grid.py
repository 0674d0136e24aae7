"""Lattices of voxels with a place in the world. World space is RAS millimetres everywhere."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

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


def apply_affine(affine: Array, points: Array) -> Array:
    """Map points (..., d) through a homogeneous matrix (d + 1, d + 1)."""
    return np.asarray(points) @ affine[:-1, :-1].T + affine[:-1, -1]
