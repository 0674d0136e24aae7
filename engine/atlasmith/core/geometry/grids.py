"""The grids that registration works on, and resizing between them.

A working grid is stored (S, A, R)-like, which is how most files lie in memory. A flat one has its
single plane first, so that kernels run along long rows, and its unit normal as its first axis.
"""

from __future__ import annotations

import itertools

import numpy as np

from atlasmith.core.compiled import kernel
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image
from atlasmith.core.threads import slabs

_WORLD_AXES = np.eye(3)[:, ::-1]
_REACH = 2.5  # Standard deviations at which a Gaussian is cut off: little weight lies beyond.
_NARROWEST = 0.4  # In voxels: a narrower Gaussian is sampled badly, so interpolation is linear.
_VENTRICLES = 0.04  # The share of a volume's height by which they lie above its middle.


def working_order(image: Image) -> Image:
    """A view of the image in working order: all 48 ways to store a scan give the same one."""
    grid = image.grid
    edges = image.affine[:3, :3].copy()
    if grid.ndim == 2:
        flat = grid.shape.index(1)
        normal = np.cross(*np.delete(edges, flat, axis=1).T)
        edges[:, flat] = normal / np.linalg.norm(normal)
    cosines = (edges / np.linalg.norm(edges, axis=0)).T @ _WORLD_AXES
    order = list(
        max(itertools.permutations(range(3)), key=lambda p: np.abs(cosines[p, range(3)]).sum())
    )
    signs = np.where(cosines[order, range(3)] < 0, -1, 1)
    if grid.ndim == 2:
        first = np.argsort([axis != flat for axis in order], kind="stable")
        order, signs = [order[i] for i in first], signs[first]
    affine = np.eye(4)
    affine[:3, :3] = edges[:, order] * signs
    start = np.zeros(3)
    start[order] = np.where(signs < 0, np.array(grid.shape)[order] - 1, 0)
    affine[:3, 3] = grid.to_world(start)
    return Image(image.data.transpose(order)[tuple(np.s_[::sign] for sign in signs)], affine)


def frame(grid: Grid) -> Array:
    """The orthonormal axes (columns) nearest to a working grid's; a flat grid's normal is first."""
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.spacing)
    return left @ right


def upright_frame(grid: Grid) -> Array:
    """The world's own axes in working order; for a flat grid, the nearest that lie in its plane."""
    if grid.ndim == 3:
        return _WORLD_AXES
    normal = grid.affine[:3, 0] / grid.spacing[0]
    across = np.delete(_WORLD_AXES, np.abs(normal @ _WORLD_AXES).argmax(), axis=1)
    left, _, right = np.linalg.svd(across - np.outer(normal, normal @ across), full_matrices=False)
    return np.column_stack([normal, left @ right])


def resolution(grid: Grid) -> float:
    """The voxel size that stands for a grid: for thick slices, the size within the slice."""
    return float(np.sort(grid.spacing[grid.axes])[grid.ndim - 2])


def regrid(grid: Grid, factor: float | Array, margin: int = 0) -> Grid:
    """The same box in voxels `factor` times as long, with `margin` more on each side."""
    shape = np.array(grid.shape)
    factor = np.where(shape > 1, factor, 1.0)
    new = np.where(shape > 1, np.maximum(np.ceil(shape / factor - 1e-6), 2) + 2 * margin, 1)
    to_old = np.diag([*factor, 1.0])
    to_old[:3, 3] = (shape - 1) / 2 - factor * (new - 1) / 2
    return Grid(tuple(int(n) for n in new), grid.affine @ to_old)


def subgrid(grid: Grid, start: Array, stop: Array) -> Grid:
    """The voxels from `start` up to `stop`, which may reach beyond the grid."""
    affine = grid.affine.copy()
    affine[:3, 3] = grid.to_world(start)
    return Grid(tuple(int(n) for n in np.subtract(stop, start)), affine)


def is_part_of(part: Grid, grid: Grid) -> bool:
    """Whether one grid's voxels are among another's, in any order of axes."""
    between = np.linalg.solve(grid.affine, part.affine)
    ends = apply_affine(
        between, np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(part.shape) - 1)
    )
    whole, steps = np.rint(ends), np.abs(between[:3, part.axes])
    is_inside = (
        (whole >= 0).all() and (whole < grid.shape).all() and np.abs(ends - whole).max() < 0.02
    )
    return bool(is_inside and np.allclose(steps.sum(axis=0), 1, atol=0.01))


def has_same_voxels(grid: Grid, other: Grid) -> bool:
    return grid.size == other.size and is_part_of(grid, other)


def parallel_axes(source: Grid, target: Grid) -> bool:
    """Whether each axis of one grid runs along the same axis of the other."""
    between = np.linalg.solve(source.affine[:3, :3], target.affine[:3, :3])
    return bool(np.abs(between - np.diag(np.diag(between))).max() < 1e-7)


def resize(data: Array, source: Grid, target: Grid, blur: float = 0.0) -> Array:
    """Carry (..., *source.shape) between grids with parallel axes; the edge repeats.

    Interpolation is linear. With `blur`, an axis that gets coarser is smoothed instead, by a
    Gaussian of that many target voxels.
    """
    between = np.linalg.solve(source.affine, target.affine)
    volumes = as_planes(data).reshape(-1, *source.shape)
    out = np.empty((len(volumes), *target.shape), np.float32)
    work = (target.shape[0], *max(source.shape[1:], target.shape[1:]))
    for volume, resized in zip(volumes, out, strict=True):
        slabs(_resize, work, volume, between, float(blur), resized)
    return out.reshape(*data.shape[:-3], *target.shape)


def as_planes(data: Array) -> Array:
    """The array as kernels take it: writable, contiguous float32; a copy only where it must be."""
    return np.require(data, np.float32, ["C", "W"])


@kernel
def _taps(length: int, count: int, step: float, start: float, blur: float) -> tuple[Array, Array]:
    """For each of `count` positions along an axis, the voxels it draws on and their weights."""
    sigma = blur * np.sqrt(max(step * step - 1, 0.0)) if length > 1 else 0.0
    reach = int(np.ceil(_REACH * sigma)) if sigma > _NARROWEST else 1
    indices = np.empty((count, 2 * reach), np.uint32)
    weights = np.empty((count, 2 * reach), np.float32)
    for n in range(count):
        position, total = start + step * n, 0.0
        for tap in range(2 * reach):
            index = int(np.floor(position + 1e-6)) + 1 - reach + tap
            offset = abs(index - position)
            weight = np.exp(-0.5 * (offset / sigma) ** 2) if sigma > _NARROWEST else 1 - offset
            indices[n, tap] = min(max(index, 0), length - 1)
            weights[n, tap] = weight if weight > 1e-5 else 0.0
            total += weights[n, tap]
        for tap in range(2 * reach):
            weights[n, tap] /= total
    return indices, weights


@kernel
def _resize(data: Array, between: Array, blur: float, out: Array, start: int, stop: int) -> None:
    planes, plane_weights = _taps(data.shape[0], out.shape[0], between[0, 0], between[0, 3], blur)
    rows, row_weights = _taps(data.shape[1], out.shape[1], between[1, 1], between[1, 3], blur)
    columns, column_weights = _taps(data.shape[2], out.shape[2], between[2, 2], between[2, 3], blur)
    width = data.shape[2]
    plane = np.empty((data.shape[1], width), np.float32)
    row = np.empty(width, np.float32)
    for z in range(start, stop):
        for y in range(data.shape[1]):
            for x in range(width):
                plane[y, x] = 0
            for tap in range(planes.shape[1]):
                source, weight = planes[z, tap], plane_weights[z, tap]
                if weight != 0:
                    for x in range(width):
                        plane[y, x] += weight * data[source, y, x]
        for y in range(out.shape[1]):
            for x in range(width):
                row[x] = 0
            for tap in range(rows.shape[1]):
                source, weight = rows[y, tap], row_weights[y, tap]
                if weight != 0:
                    for x in range(width):
                        row[x] += weight * plane[source, x]
            for x in range(out.shape[2]):
                out[z, y, x] = column_weights[x, 0] * row[columns[x, 0]]
            for tap in range(1, columns.shape[1]):
                for x in range(out.shape[2]):
                    out[z, y, x] += column_weights[x, tap] * row[columns[x, tap]]


def telling_slice(grid: Grid) -> Grid:
    """A 2D grid itself; of a volume, the axial slice that passes through a brain's ventricles."""
    if grid.ndim == 2:
        return grid
    upward = grid.affine[2, :3] / grid.spacing
    axis = int(np.abs(upward).argmax())
    start, stop = np.zeros(3, int), np.array(grid.shape)
    start[axis] = (grid.shape[axis] - 1) * (0.5 + _VENTRICLES * np.sign(upward[axis])) + 0.5
    stop[axis] = start[axis] + 1
    return subgrid(grid, start, stop)
