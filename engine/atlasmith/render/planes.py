"""Where a slice lies in the world, and what an image holds there."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation

TIE_BREAK = 1e-3
"""Millimetres added along R, A and S to a point, so that halfway it always goes to one slice."""

_LONGEST_SIDE = 2048  # pixels; a finer slice would outdo the screen
# The screen's right and down in RAS, as a radiologist sees them: the patient's left on the right.
_RADIOLOGICAL = {
    "Axial": ((-1, 0, 0), (0, -1, 0)),
    "Sagittal": ((0, -1, 0), (0, 0, -1)),
    "Coronal": ((-1, 0, 0), (0, 0, -1)),
}
_ACROSS_AXIS = ("Sagittal", "Coronal", "Axial")


@dataclass(frozen=True, eq=False)
class Plane:
    """A way of looking. The rows of `basis` are the screen's right, its down, and the normal."""

    name: str
    basis: Array

    @functools.cached_property
    def letters(self) -> dict[str, str]:
        """The side of the body that each edge of the screen is on."""
        right, down, _ = self.basis
        edges = {"left": -right, "right": right, "top": -down, "bottom": down}
        return {edge: side_letter(direction) for edge, direction in edges.items()}

    def slice_of(self, grid: Grid, point: Array) -> tuple[int, int]:
        """The number, from 0, of the slice nearest to a point, and how many slices there are."""
        low, high, step = (float(along[2]) for along in extent(self, grid))
        last = round((high - low) / step)
        depth = float(self.basis[2] @ point) + TIE_BREAK - low
        return min(max(round(depth / step), 0), last), last + 1

    def axis_of(self, grid: Grid) -> int:
        """The array axis that the plane lies most nearly across."""
        normals = np.linalg.inv(grid.affine[:3, :3])
        return int((np.abs(normals @ self.basis[2]) / np.linalg.norm(normals, axis=1)).argmax())

    def cut(self, grid: Grid, point: Array) -> Grid:
        """The lattice (rows, columns, 1) that covers `grid` in the slice nearest to a point.

        Where the grid's axes are the plane's, its points are the voxels' own centres.
        """
        low, high, steps = map(np.copy, extent(self, grid))
        low[2] += steps[2] * self.slice_of(grid, point)[0]
        steps[:2] = np.maximum(steps, (high - low) / _LONGEST_SIDE)[:2]
        columns, rows = np.rint((high - low) / steps)[:2].astype(int) + 1
        affine = np.eye(4)
        affine[:3, :3] = (self.basis.T * steps)[:, [1, 0, 2]]
        affine[:3, 3] = self.basis.T @ low
        return Grid((int(rows), int(columns), 1), affine)


@functools.lru_cache(maxsize=128)
def extent(plane: Plane, grid: Grid) -> tuple[Array, Array, Array]:
    """Millimetres along each row of the basis: the lowest and highest voxel centre, and the step.

    A step is one voxel along the array axis that runs most nearly that way.
    """
    corners = grid.corners @ plane.basis.T
    voxels_per_millimetre = np.linalg.inv(grid.affine[:3, :3]) @ plane.basis.T
    return corners.min(axis=0), corners.max(axis=0), 1 / np.abs(voxels_per_millimetre).max(axis=0)


def planes_for(grid: Grid, radiological: bool = True) -> list[Plane]:
    """The three anatomical planes of a volume, or the one plane that a 2D image lies in."""
    if grid.ndim == 3:
        normals = {name: np.eye(3)[_ACROSS_AXIS.index(name)] for name in _RADIOLOGICAL}
    else:
        normal = np.linalg.inv(grid.affine[:3, :3])[grid.shape.index(1)]
        axis = int(np.abs(normal).argmax())
        normals = {_ACROSS_AXIS[axis]: normal * np.sign(normal[axis]) / np.linalg.norm(normal)}
    return [_plane(name, normal, radiological) for name, normal in normals.items()]


def voxel_planes(grid: Grid, radiological: bool = True) -> list[Plane]:
    """The planes of the grid's own slices, each named after the anatomical one that is nearest.

    In an oblique scan only these show each voxel once, as drawing needs.
    """
    edges, normals = grid.affine[:3, :3] / grid.spacing, np.linalg.inv(grid.affine[:3, :3])
    order = max(itertools.permutations(range(3)), key=lambda axes: abs(edges[:, axes]).trace())
    signs = np.where(edges[:, order].diagonal() < 0, -1, 1)
    planes = []
    for name in _RADIOLOGICAL:
        axis = order[side := _ACROSS_AXIS.index(name)]
        if grid.ndim == 3 or grid.shape[axis] == 1:
            normal = signs[side] * normals[axis] / np.linalg.norm(normals[axis])
            planes.append(_plane(name, normal, radiological, edges[:, order] * signs))
    return planes


def _plane(name: str, normal: Array, radiological: bool, axes: Array | None = None) -> Plane:
    """The columns of `axes` stand in for right, anterior and superior."""
    right, down = np.array(_RADIOLOGICAL[name], float) @ (np.eye(3) if axes is None else axes.T)
    if not radiological and name != "Sagittal":
        right = -right
    # Gram-Schmidt, for a single slice that is tilted.
    down -= (down @ normal) * normal
    down /= np.linalg.norm(down)
    right -= (right @ normal) * normal + (right @ down) * down
    return Plane(name, np.array([right / np.linalg.norm(right), down, normal]))


def side_letter(direction: Array) -> str:
    """The side of the body that a direction in the world points to most."""
    axis = int(np.abs(direction).argmax())
    return ("RAS" if direction[axis] > 0 else "LPI")[axis]


def sample(image: Image, lattice: Grid) -> Array:
    """The image on a lattice (rows, columns, 1), as (rows, columns); zero outside it."""
    matrix = (np.linalg.inv(image.affine) @ lattice.affine)[:3]
    matrix[np.array(image.shape) == 1] = 0
    matrix[:, 2] = 0
    regions = isinstance(image, Segmentation)
    if regions or np.abs(matrix - np.rint(matrix)).max() < 1e-4:
        return _nearest(image.data, matrix, lattice.shape)
    return ndimage.affine_transform(
        image.data, matrix[:, :3], matrix[:, 3], lattice.shape, order=1, mode="grid-constant"
    )[:, :, 0]


def _nearest(data: Array, matrix: Array, shape: tuple[int, ...]) -> Array:
    """An index that varies along only one side of the slice stays a vector, for speed."""
    if (whole := _whole_slice(data, matrix, shape)) is not None:
        return whole
    indices, inside = [], np.ones(shape[:2], bool)
    sides = np.ogrid[: shape[0], : shape[1]]
    for (down, right, _, start), length in zip(matrix, data.shape, strict=True):
        along = (
            step * side for step, side in zip((down, right), sides, strict=True) if abs(step) > 1e-6
        )
        index = np.floor(sum(along, np.array(start + 0.5))).astype(np.intp)
        indices.append(np.clip(index, 0, length - 1))
        inside &= indices[-1] == index
    return data[tuple(indices)] * inside


def _whole_slice(data: Array, matrix: Array, shape: tuple[int, ...]) -> Array | None:
    """A copy of one of the array's own slices, if that is what the lattice is."""
    steps, starts = np.rint(matrix[:, :2]), np.floor(matrix[:, 3] + 0.5).astype(int)
    if np.abs(matrix[:, :2] - steps).max() > 1e-6 or np.abs(steps).sum(axis=0).tolist() != [1, 1]:
        return None
    down, right = np.abs(steps).argmax(axis=0).tolist()
    for axis, step, length in (
        (down, steps[down, 0], shape[0]),
        (right, steps[right, 1], shape[1]),
    ):
        if length != data.shape[axis] or starts[axis] != (0 if step > 0 else length - 1):
            return None
    if down == right or not 0 <= starts[across := 3 - down - right] < data.shape[across]:
        return None
    plane = data.transpose(across, down, right)[starts[across]]
    return plane[:: int(steps[down, 0]), :: int(steps[right, 1])].copy()


def value_at(image: Image, point: Array) -> float | None:
    """The nearest voxel's value, or None outside the image."""
    voxel = np.rint(image.grid.to_voxels(point)).astype(int)
    voxel[np.array(image.shape) == 1] = 0
    if (voxel < 0).any() or (voxel >= image.shape).any():
        return None
    return image.data[tuple(voxel)].item()
