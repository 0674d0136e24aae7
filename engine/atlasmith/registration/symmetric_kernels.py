"""One step of the halfway descent: the force, then the move.

The field u, in nodes, pairs x - u(x) / 2 in the fixed scan with x + u(x) / 2 in the moving one.
Arrays are flat, as in `kernels`, and for a 2D image the plane offset is zero.
"""

from __future__ import annotations

import numpy as np

from atlasmith.core.compiled import Scalar, inlined, kernel
from atlasmith.core.geometry.fields import determinant
from atlasmith.core.grid import Array
from atlasmith.registration.cells import UNIT
from atlasmith.registration.kernels import repeat_edges

f32 = np.float32
i32 = np.int32
u32 = np.uint32
u64 = np.uint64

# A step is a row of numbers: the three of the offset at which nodes are sampled, and then these.
GAIN, TENSION, STIFFNESS, MOMENTUM, SHARE = range(3, 8)

_OUTLIER = f32(1.7 / UNIT**2)  # Large differences pull less: there the scans show different things.
_DAMPING = f32(0.05 / UNIT**2)  # Steep edges pull less, or they would overshoot.
_LONGEST = f32(0.5)  # The longest step along an axis, in nodes.
_IDLE_STEPS = 4
_LEAST_VOLUME = f32(1 / 5)  # A Jacobian below this, or above its inverse, is pushed back.

# Nodes go through the loops in runs. A run's values lie in one array at fixed distances, which
# stays in the nearest cache, and in which the compiler can see that no two overlap.
RUN = 256
_U, _FRACTION, _FIXED, _MOVING, _ROWS = 0, 3, 6, 10, 14


@inlined
def _byte(word: Scalar, shift: int) -> Scalar:
    return f32(i32(u32(word >> u32(shift)) & u32(255)))


@inlined
def _locate(
    shape: tuple,
    m: Array,
    share: float,
    z: float,
    places: Array,
    first: int,
    count: int,
    run: Array,
    words: Array,
) -> None:
    """The cell that holds m (x + share u) for each node of a run, and the position within it."""
    planes, rows, columns = shape
    top_z, top_y, top_x = f32(max(planes - 1.001, 0)), f32(rows - 1.001), f32(columns - 1.001)
    zz, zy, zx, z0 = m[0, 0], m[0, 1], m[0, 2], m[0, 3]
    yz, yy, yx, y0 = m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    xz, xy, xx, x0 = m[2, 0], m[2, 1], m[2, 2], m[2, 3]
    for n in range(count):
        a = z + share * run[_U * RUN + n]
        b = places[0, u64(first + n)] + share * run[(_U + 1) * RUN + n]
        c = places[1, u64(first + n)] + share * run[(_U + 2) * RUN + n]
        pz = min(max(zz * a + zy * b + zx * c + z0, f32(0)), top_z)
        py = min(max(yz * a + yy * b + yx * c + y0, f32(0)), top_y)
        px = min(max(xz * a + xy * b + xx * c + x0, f32(0)), top_x)
        iz, iy, ix = i32(pz), i32(py), i32(px)
        run[_FRACTION * RUN + n] = pz - f32(iz)
        run[(_FRACTION + 1) * RUN + n] = py - f32(iy)
        run[(_FRACTION + 2) * RUN + n] = px - f32(ix)
        words[n] = u32(iz) * u32(rows * columns) + u32(iy) * u32(columns) + u32(ix)


@inlined
def _read(cells: Array, m: Array, count: int, run: Array, words: Array, row: int) -> None:
    """Each located cell's value, or zero if unknown, and its slopes along the field's axes."""
    zz, zy, zx = m[0, 0], m[0, 1], m[0, 2]
    yz, yy, yx = m[1, 0], m[1, 1], m[1, 2]
    xz, xy, xx = m[2, 0], m[2, 1], m[2, 2]
    for n in range(count):
        i = u64(words[n])
        words[n], words[RUN + n] = cells[i], cells[i + u64(1)]
    for n in range(count):
        low, high = words[n], words[RUN + n]
        dz, dy = run[_FRACTION * RUN + n], run[(_FRACTION + 1) * RUN + n]
        dx = run[(_FRACTION + 2) * RUN + n]
        a, b, c, d = _byte(low, 0), _byte(low, 8), _byte(low, 16), _byte(low, 24)
        sa, sb = _byte(high, 0) - a, _byte(high, 8) - b
        sc, sd = _byte(high, 16) - c, _byte(high, 24) - d
        a, b, c, d = a + dx * sa, b + dx * sb, c + dx * sc, d + dx * sd
        near, near_slope = a + dy * (b - a), sa + dy * (sb - sa)
        gz = c + dy * (d - c) - near
        gy = b - a + dz * (d - c - b + a)
        gx = near_slope + dz * (sc + dy * (sd - sc) - near_slope)
        run[row * RUN + n] = near + dz * gz if min(low, high) > 0 else f32(0)
        run[(row + 1) * RUN + n] = zz * gz + yz * gy + xz * gx
        run[(row + 2) * RUN + n] = zy * gz + yy * gy + xy * gx
        run[(row + 3) * RUN + n] = zx * gz + yx * gy + xx * gx


@kernel
def force(
    field: Array, images: tuple, step: Array, pull: Array, pressure: Array, start: int, stop: int
) -> None:
    """The pull toward a smaller squared difference, spread within each plane, and the pressure.

    Both images are read at one point near each node. The point changes from step to step, so that
    a few steps together see every voxel at the cost of one. A run in which nothing pulls, as in the
    background, is left out for a few steps, which `idle` counts.
    """
    fixed, to_fixed, moving, to_moving, idle = images
    planes, rows, columns = pressure.shape
    area, flat = rows * columns, planes == 1
    places = np.empty((2, area), f32)
    for y in range(rows):
        for x in range(columns):
            places[0, y * columns + x], places[1, y * columns + x] = y + step[1], x + step[2]
    run, words = np.zeros(_ROWS * RUN, f32), np.zeros(2 * RUN, u32)
    raw, spare = np.empty((3, area), f32), np.zeros(area, f32)
    raw_z, raw_y, raw_x = raw[0], raw[1], raw[2]
    u, fixed_cells, moving_cells = field.ravel(), fixed.ravel(), moving.ravel()
    wz, wy, wx = abs(step[0]), abs(step[1]), abs(step[2])
    to_z = 0 if flat else area if step[0] > 0 else -area
    to_y, to_x = columns if step[1] > 0 else -columns, 1 if step[2] > 0 else -1
    own, unit = f32(1) - wz - wy - wx, f32(1)
    gain, share = step[GAIN] / f32(UNIT**2), step[SHARE]
    for z in range(start, stop):
        if not flat and (z == 0 or z == planes - 1):
            continue
        raw[:] = 0
        for first in range(columns, area - columns, RUN):
            count, number = min(RUN, area - columns - first), (first - columns) // RUN
            if idle[z, number]:
                idle[z, number] -= 1
                continue
            for axis in range(3):
                i = (axis * planes + z) * area + first
                i0, iz, iy, ix = u64(i), u64(i + to_z), u64(i + to_y), u64(i + to_x)
                at = u64((_U + axis) * RUN)
                for n in range(u64(count)):
                    run[at + n] = own * u[i0 + n] + wz * u[iz + n] + wy * u[iy + n] + wx * u[ix + n]
            height = f32(z) + step[0]
            _locate(fixed.shape, to_fixed, -share, height, places, first, count, run, words)
            _read(fixed_cells, to_fixed, count, run, words, _FIXED)
            _locate(moving.shape, to_moving, unit - share, height, places, first, count, run, words)
            _read(moving_cells, to_moving, count, run, words, _MOVING)
            pulled = f32(0)
            for n in range(count):
                ours, theirs = run[_FIXED * RUN + n], run[_MOVING * RUN + n]
                gz = run[(_FIXED + 1) * RUN + n] + run[(_MOVING + 1) * RUN + n]
                gy = run[(_FIXED + 2) * RUN + n] + run[(_MOVING + 2) * RUN + n]
                gx = run[(_FIXED + 3) * RUN + n] + run[(_MOVING + 3) * RUN + n]
                miss = ours - theirs
                brake = unit + _OUTLIER * miss * miss + _DAMPING * (gz * gz + gy * gy + gx * gx)
                weight = gain * miss / brake if min(ours, theirs) > 0 else f32(0)
                node = u64(first + n)
                raw_z[node], raw_y[node], raw_x[node] = weight * gz, weight * gy, weight * gx
                pulled += abs(weight)
            if pulled == 0:
                idle[z, number] = _IDLE_STEPS
        for axis in range(1 if flat else 0, 3):
            _spread(spare, raw[axis], columns, columns)
            _spread(pull[axis, z].ravel(), spare, columns, 1)
        _press(field, z, step, pressure)


@inlined
def _spread(out: Array, data: Array, columns: int, offset: int) -> None:
    s = u64(offset)
    for n in range(u64(columns), u64(data.size - columns)):
        out[n] = f32(0.5) * data[n] + f32(0.25) * (data[n - s] + data[n + s])


@inlined
def _differences(u: Array, i: Scalar, plane: Scalar, row: Scalar, one: Scalar) -> tuple:
    return u[i + plane] - u[i - plane], u[i + row] - u[i - row], u[i + one] - u[i - one]


@inlined
def _press(field: Array, z: int, step: Array, pressure: Array) -> None:
    """Pressure rises where one scan's volume exceeds the other's by more than the bound."""
    planes, rows, columns = pressure.shape
    area, unit = rows * columns, f32(1)
    one, row, plane = u64(1), u64(columns), u64(0 if planes == 1 else area)
    uz, uy, ux, out = field[0].ravel(), field[1].ravel(), field[2].ravel(), pressure.ravel()
    ahead, behind = f32(0.5) * (unit - step[SHARE]), f32(-0.5) * step[SHARE]
    stiffness, least = step[STIFFNESS], _LEAST_VOLUME
    for i in range(u64(z * area + columns), u64((z + 1) * area - columns)):
        a, b, c = _differences(uz, i, plane, row, one)
        d, e, f = _differences(uy, i, plane, row, one)
        g, h, k = _differences(ux, i, plane, row, one)
        trace, minors = a + e + k, a * e - b * d + a * k - c * g + e * k - f * h
        whole = determinant(a, b, c, d, e, f, g, h, k)
        theirs = unit + ahead * (trace + ahead * (minors + ahead * whole))
        ours = unit + behind * (trace + behind * (minors + behind * whole))
        excess = max(least * theirs - ours, f32(0)) - max(least * ours - theirs, f32(0))
        out[i] = stiffness * min(max(excess, -unit), unit)
    for y in range(rows):
        pressure[z, y, 0] = pressure[z, y, columns - 1] = 0


@kernel
def move(
    field: Array,
    pull: Array,
    pressure: Array,
    step: Array,
    velocity: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Add the pull, the field's tension and the pressure's slope to the velocity, and follow it."""
    planes, rows, columns = pressure.shape
    area, flat = rows * columns, planes == 1
    one, row, plane = u64(1), u64(columns), u64(0 if flat else area)
    momentum, tension, p = step[MOMENTUM], step[TENSION], pressure.ravel()
    for axis in range(1 if flat else 0, 3):
        u, f = field[axis].ravel(), pull[axis].ravel()
        v, new = velocity[axis].ravel(), out[axis].ravel()
        s = plane if axis == 0 else row if axis == 1 else one
        for z in range(start, stop):
            if not flat and (z == 0 or z == planes - 1):
                continue
            first, last = u64(z * area + columns), u64((z + 1) * area - columns)
            for i in range(first, last):
                around = (
                    u[i + one] + u[i - one] + u[i + row] + u[i - row] + u[i + plane] + u[i - plane]
                )
                pulled = f32(0.5) * f[i] + f32(0.25) * (f[i + plane] + f[i - plane])
                held = tension * (around - f32(6) * u[i]) + p[i + s] - p[i - s]
                v[i] = min(max(momentum * v[i] + pulled + held, -_LONGEST), _LONGEST)
            for i in range(first, last):
                new[i] = u[i] + v[i]
            repeat_edges(out[axis], z)


@kernel
def iterate(steps: Array, images: tuple, work: tuple) -> None:
    """Take the steps on one thread without returning to Python. Two fields take turns."""
    field, spare, pull, velocity, pressure = work
    start: Scalar = np.int64(0)
    for step in steps:
        force(field, images, step, pull, pressure, start, len(pressure))
        move(field, pull, pressure, step, velocity, spare, start, len(pressure))
        field, spare = spare, field
