"""Displacement fields: reading, inverting and differentiating them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.compiled import Scalar, inlined, kernel
from atlasmith.core.geometry.grids import as_planes, parallel_axes, resize
from atlasmith.core.geometry.sampling import cell, lattice
from atlasmith.core.grid import Array, Grid
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import slabs

f32 = np.float32

_THINNEST = 0.03  # A Jacobian this small counts as a fold: the inverse is unreliable there.
_UNFOLDING_PASSES = 20  # Each smooths more widely than the last; the limit bounds the time.
_NEWTON_STEPS, _INVERTED = 40, f32(1e-5)  # A limit, and the squared miss in voxels that is enough.
_PLANES = 32  # Inverted between checkpoints, so that cancelling is prompt.


@dataclass(frozen=True, eq=False)
class Field:
    """The map x -> x + u(x). `vectors` is u in RAS millimetres, float32 (3, *grid.shape).

    It is linear between voxels, and beyond the grid it keeps the value at the edge.
    """

    grid: Grid
    vectors: Array

    def at(self, coordinates: Array) -> Array:
        """u at voxel positions (3, a, b, c) of the field's own grid."""
        out = np.empty(coordinates.shape, np.float32)
        slabs(_read, out.shape[1:], as_planes(self.vectors), as_planes(coordinates), out)
        return out

    def on(self, grid: Grid) -> Array:
        """u at every voxel of another grid, as a new array (3, *grid.shape)."""
        if parallel_axes(self.grid, grid):
            return resize(self.vectors, self.grid, grid)
        return self.at(self._positions(grid))

    def inverse(self, grid: Grid, fitted: bool = False) -> Field:
        """The field that undoes this one, solved for each voxel of `grid` by Newton's method.

        If `fitted`, it is made to miss least between the voxels, instead of being exact at them.
        That suits a field that will be read at other positions, as in resampling.
        """
        in_voxels = self.in_voxels()
        targets = self._positions(grid)
        for start in range(0, grid.shape[0], _PLANES):
            checkpoint()
            block = np.ascontiguousarray(targets[:, start : start + _PLANES])
            slabs(_invert, block.shape[1:], in_voxels, block)
            targets[:, start : start + _PLANES] = block
        if fitted:
            exact, targets = targets, np.empty_like(targets)
            for component, out in zip(exact, targets, strict=True):
                slabs(_fit_between, grid.shape, component, out)
        return Field(grid, mix(self.grid.affine, targets))

    def jacobian(self) -> Array:
        """The determinant of the map's derivative at each voxel, by central differences."""
        out = np.empty(self.grid.shape, np.float32)
        slabs(_jacobian, out.shape, self.in_voxels(), out)
        return out

    def unfolded(self) -> Field:
        """The field, relaxed toward its neighbours wherever it folds or nearly does."""
        u, volume = self.in_voxels(), np.empty(self.grid.shape, np.float32)
        top = np.array(self.grid.shape)[:, None] - 1
        steps = [sign * np.eye(3, dtype=int)[:, [a]] for a in self.grid.axes for sign in (1, -1)]
        for attempt in range(_UNFOLDING_PASSES):
            checkpoint()
            slabs(_jacobian, volume.shape, u, volume)
            slabs(_lower_to_cells, volume.shape, u, volume)
            if volume.min() > _THINNEST:
                break
            bad = np.array(np.unravel_index(np.flatnonzero(volume <= _THINNEST), volume.shape))
            bad = np.hstack([bad, (bad + 1).clip(0, top)])
            for _ in range(1 + attempt // 6):
                near = np.hstack([bad, *[(bad + step).clip(0, top) for step in steps]])
                unique = np.unique(np.ravel_multi_index(tuple(near), volume.shape))
                bad = np.array(np.unravel_index(unique, volume.shape))
            for _ in range(1 + attempt // 2):
                around = np.mean([u[:, *(bad + step).clip(0, top)] for step in steps], axis=0)
                u[:, *bad] += (around - u[:, *bad]) / 2
        return Field(self.grid, mix(self.grid.affine, u)) if attempt else self

    def in_voxels(self) -> Array:
        return mix(np.linalg.inv(self.grid.affine), self.vectors)

    def _positions(self, grid: Grid) -> Array:
        return lattice(np.linalg.solve(self.grid.affine, grid.affine), grid.shape)


def mix(matrix: Array, vectors: Array) -> Array:
    """The linear part of `matrix` applied to vectors (3, a, b, c)."""
    out = np.empty(vectors.shape, np.float32)
    slabs(_mix, out.shape[1:], as_planes(matrix[:3, :3]), as_planes(vectors), out)
    return out


@kernel
def _mix(matrix: Array, vectors: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        u, v, w = vectors[0, i].ravel(), vectors[1, i].ravel(), vectors[2, i].ravel()
        for axis in range(3):
            a, b, c = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2]
            plane = out[axis, i].ravel()
            for n in range(plane.size):
                plane[n] = a * u[n] + b * v[n] + c * w[n]


@inlined
def _value_and_slopes(vectors: Array, axis: int, z: tuple, y: tuple, x: tuple) -> tuple:
    """One component inside a cell, and its derivatives along the three array axes."""
    (z0, z1, dz), (y0, y1, dy), (x0, x1, dx) = z, y, x
    v00, v01 = vectors[axis, z0, y0, x0], vectors[axis, z0, y1, x0]
    v10, v11 = vectors[axis, z1, y0, x0], vectors[axis, z1, y1, x0]
    s00, s01 = vectors[axis, z0, y0, x1] - v00, vectors[axis, z0, y1, x1] - v01
    s10, s11 = vectors[axis, z1, y0, x1] - v10, vectors[axis, z1, y1, x1] - v11
    v00, v01, v10, v11 = v00 + dx * s00, v01 + dx * s01, v10 + dx * s10, v11 + dx * s11
    near, far = v00 + dy * (v01 - v00), v10 + dy * (v11 - v10)
    s0, s1 = s00 + dy * (s01 - s00), s10 + dy * (s11 - s10)
    along_y = v01 - v00 + dz * (v11 - v10 - v01 + v00)
    return near + dz * (far - near), far - near, along_y, s0 + dz * (s1 - s0)


@kernel
def _read(vectors: Array, coordinates: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        for j in range(out.shape[2]):
            for k in range(out.shape[3]):
                z = cell(coordinates[0, i, j, k], vectors.shape[1])
                y = cell(coordinates[1, i, j, k], vectors.shape[2])
                x = cell(coordinates[2, i, j, k], vectors.shape[3])
                for axis in range(3):
                    out[axis, i, j, k] = _value_and_slopes(vectors, axis, z, y, x)[0]


@kernel
def _invert(vectors: Array, targets: Array, start: int, stop: int) -> None:
    """Replace each target t by the w with t + w + u(t + w) = t, starting from its neighbour's."""
    one, zero = f32(1), f32(0)
    for i in range(start, stop):
        for j in range(targets.shape[2]):
            wz = wy = wx = zero
            for k in range(targets.shape[3]):
                tz, ty, tx = targets[0, i, j, k], targets[1, i, j, k], targets[2, i, j, k]
                best, sz, sy, sx = f32(np.inf), zero, zero, zero
                for _ in range(_NEWTON_STEPS):
                    pz, py, px = tz + wz + sz, ty + wy + sy, tx + wx + sx
                    z, y = cell(pz, vectors.shape[1]), cell(py, vectors.shape[2])
                    x = cell(px, vectors.shape[3])
                    rz, a, b, c = _value_and_slopes(vectors, 0, z, y, x)
                    ry, d, e, f = _value_and_slopes(vectors, 1, z, y, x)
                    rx, g, h, m = _value_and_slopes(vectors, 2, z, y, x)
                    rz, ry, rx = rz + wz + sz, ry + wy + sy, rx + wx + sx
                    miss = rz * rz + ry * ry + rx * rx
                    if miss >= best and sz * sz + sy * sy + sx * sx > f32(1e-3):
                        sz, sy, sx = sz * f32(0.5), sy * f32(0.5), sx * f32(0.5)
                        continue
                    best, wz, wy, wx = miss, wz + sz, wy + sy, wx + sx
                    if miss < _INVERTED:
                        break
                    if pz < 0:
                        a = d = g = zero
                    if py < 0:
                        b = e = h = zero
                    if px < 0:
                        c = f = m = zero
                    a, e, m = a + one, e + one, m + one
                    det = determinant(a, b, c, d, e, f, g, h, m)
                    if det > f32(0.01):
                        sz = -determinant(rz, b, c, ry, e, f, rx, h, m) / det
                        sy = -determinant(a, rz, c, d, ry, f, g, rx, m) / det
                        sx = -determinant(a, b, rz, d, e, ry, g, h, rx) / det
                    else:
                        sz, sy, sx = -rz, -ry, -rx
                targets[0, i, j, k], targets[1, i, j, k], targets[2, i, j, k] = wz, wy, wx


@kernel
def _fit_between(data: Array, out: Array, start: int, stop: int) -> None:
    """Chords lie inside a curve, by a twelfth of its second difference on average. Undo that."""
    planes, rows, columns = data.shape
    for z in range(start, stop):
        z0, z1 = (z - 1, z + 1) if 0 < z < planes - 1 else (z, z)
        for y in range(rows):
            y0, y1 = (y - 1, y + 1) if 0 < y < rows - 1 else (y, y)
            for x in range(columns):
                x0, x1 = (x - 1, x + 1) if 0 < x < columns - 1 else (x, x)
                around = data[z0, y, x] + data[z1, y, x] + data[z, y0, x] + data[z, y1, x]
                around += data[z, y, x0] + data[z, y, x1]
                out[z, y, x] = data[z, y, x] - (around - f32(6) * data[z, y, x]) * f32(1 / 12)


@inlined
def determinant(
    a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float, i: float
) -> Scalar:
    """Of the 3x3 matrix with these entries, row by row."""
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@kernel
def _jacobian(u: Array, out: Array, start: int, stop: int) -> None:
    """The determinant of x + u(x), for u in voxels."""
    planes, rows, columns = out.shape
    one, slopes = f32(1), np.zeros((3, columns), f32)
    for z in range(start, stop):
        z0, z1 = np.uint64(max(z - 1, 0)), np.uint64(min(z + 1, planes - 1))
        at = np.uint64(z)
        for y in range(rows):
            y0, y1 = np.uint64(max(y - 1, 0)), np.uint64(min(y + 1, rows - 1))
            per_z, per_y = one / max(f32(z1 - z0), one), one / max(f32(y1 - y0), one)
            # The rows' ends are set apart, so that the loops over them vectorise.
            for axis in range(3 if columns > 1 else 0):
                for x in range(columns - 2):
                    slopes[axis, x + 1] = (u[axis, at, y, x + 2] - u[axis, at, y, x]) * f32(0.5)
                slopes[axis, 0] = u[axis, at, y, 1] - u[axis, at, y, 0]
                slopes[axis, -1] = u[axis, at, y, -1] - u[axis, at, y, -2]
            for x in range(columns):
                out[at, y, x] = determinant(
                    (u[0, z1, y, x] - u[0, z0, y, x]) * per_z + one,
                    (u[0, at, y1, x] - u[0, at, y0, x]) * per_y,
                    slopes[0, x],
                    (u[1, z1, y, x] - u[1, z0, y, x]) * per_z,
                    (u[1, at, y1, x] - u[1, at, y0, x]) * per_y + one,
                    slopes[1, x],
                    (u[2, z1, y, x] - u[2, z0, y, x]) * per_z,
                    (u[2, at, y1, x] - u[2, at, y0, x]) * per_y,
                    slopes[2, x] + one,
                )


@inlined
def _cell_slopes(u: Array, axis: int, z0: Scalar, z1: Scalar, y: int, x: int) -> tuple:
    """The derivatives of one component at the centre of the cell that starts at a voxel."""
    a, b, c, d = (
        u[axis, z0, y, x],
        u[axis, z0, y, x + 1],
        u[axis, z0, y + 1, x],
        u[axis, z0, y + 1, x + 1],
    )
    e, f, g, h = (
        u[axis, z1, y, x],
        u[axis, z1, y, x + 1],
        u[axis, z1, y + 1, x],
        u[axis, z1, y + 1, x + 1],
    )
    return (
        f32(0.25) * (e + f + g + h - a - b - c - d),
        f32(0.25) * (c + d + g + h - a - b - e - f),
        f32(0.25) * (b + d + f + h - a - c - e - g),
    )


@kernel
def _lower_to_cells(u: Array, volume: Array, start: int, stop: int) -> None:
    """Lower each voxel's Jacobian to its cell's: a field can fold between voxels, unseen."""
    planes, rows, columns = volume.shape
    one = f32(1)
    for z in range(start, stop):
        z0, z1 = np.uint64(z), np.uint64(min(z + 1, planes - 1))
        for y in range(rows - 1):
            for x in range(columns - 1):
                a, b, c = _cell_slopes(u, 0, z0, z1, y, x)
                d, e, f = _cell_slopes(u, 1, z0, z1, y, x)
                g, h, i = _cell_slopes(u, 2, z0, z1, y, x)
                inside = determinant(a + one, b, c, d, e + one, f, g, h, i + one)
                volume[z0, y, x] = min(volume[z0, y, x], inside)
