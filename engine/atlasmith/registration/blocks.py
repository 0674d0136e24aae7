"""Linear registration by the squared correlation within small blocks of the fixed scan.

Every block has a gain and an offset of its own, and the gain may be negative. So a bias field and
contrast do not matter, and a block on the outline counts for no more than one inside. The descent
is Gauss-Newton and inverse compositional, and takes many poses at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.compiled import kernel
from atlasmith.core.geometry.grids import as_planes, regrid
from atlasmith.core.geometry.sampling import linear, within
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.progress import checkpoint
from atlasmith.registration.poses import distorted, motions, octave, spacing_for, unit_frame
from atlasmith.registration.scan import Scan

f32 = np.float32

# Voxels along the side of the fixed scan at each level, and along a block, for 2D and 3D.
_SIDES = {2: (24, 42, 72, 144), 3: (13, 22, 40, 72)}
_WIDTH = {2: 6, 3: 4}
_NOISE = f32(3e-4)  # A variance, of tissue at 1, below which contrast is not amplified.
_EVEN = 1e-4  # A block with less variance has nothing to match.
_KNOWN_SHARE = 0.5  # A block with fewer of its voxels known correlates by chance.
_FEWEST_BLOCKS = 12  # A mask that leaves fewer at a coarse level is not used there.
_DAMPING = 2e-2  # Of the mean curvature; it steadies motions that the image hardly shows.
_OVERSTEP = 1.5  # Two scans share only some edges, so the fixed one's curvature is too high.
_LONGEST_STEP, _SETTLED = 0.15, 4e-4  # In radii: derivatives hold only nearby; less is no change.


@dataclass(frozen=True)
class _Blocks:
    """The fixed scan at one level. Arrays are (block, ..., voxel); positions are in its unit frame.

    `values` have mean 0 and nearly length 1 in each block, and are NaN where nothing is known.
    """

    spacing: float
    positions: Array
    values: Array
    slopes: Array


@dataclass(frozen=True)
class _Match:
    """Each block's `correlation` and the share of it that is `known`, as (pose, block)."""

    correlation: Array
    known: Array

    def score(self, signed: bool) -> Array:
        """The mean squared correlation. If `signed`, a negative correlation counts as none."""
        r = self.correlation.clip(min=0) if signed else self.correlation
        # A small overlap fits by chance more easily.
        overlap = np.maximum(self.known.mean(axis=1), 1e-6)
        return (self.known * r * r).mean(axis=1) / np.sqrt(overlap)


def descend(
    fixed: Scan, moving: Scan, poses: Array, level: int, model: str, steps: int, signed: bool
) -> tuple[Array, Array]:
    """Improve each pose by rigid or affine motions, and give its score."""
    blocks = _blocks(fixed, level)
    basis = motions(fixed.grid.ndim, model)
    flat = basis[:, :3].reshape(-1, 12)
    curvatures = flat @ fixed.remember(("curvatures", level), lambda: _curvatures(blocks)) @ flat.T
    identity = np.eye(len(flat))
    improved = poses
    for _ in range(steps):
        checkpoint()
        match, gradient = _compare(blocks, moving, improved, 0.0 if signed else -1.0)
        hessian = np.tensordot(match.known * match.correlation**2, curvatures, 1)
        mean = np.trace(hessian, axis1=1, axis2=2)[:, None, None] / len(flat)
        hessian += identity * (_DAMPING * mean + 1e-9)
        step = -_OVERSTEP * np.linalg.solve(hessian, (gradient @ flat.T)[..., None])[..., 0]
        longest = np.abs(step).max(axis=1, keepdims=True)
        step *= _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        improved = improved @ _cayley(np.tensordot(step, basis, 1))
        if longest.max() < _SETTLED:
            break
    wild = distorted(poses, improved)
    improved = np.where(wild[:, None, None], poses, improved)
    return improved, np.where(wild, 0, _compare(blocks, moving, improved)[0].score(signed))


def _cayley(motion: Array) -> Array:
    """Nearly the exponential of small motions; it keeps a rigid map exactly rigid."""
    return np.linalg.solve(np.eye(4) - motion / 2, np.eye(4) + motion / 2)


def _compare(
    blocks: _Blocks, moving: Scan, poses: Array, lowest: float = -1.0
) -> tuple[_Match, Array]:
    spacing = octave(moving, blocks.spacing)
    image = moving.shrunk(spacing)

    def counted() -> Array:
        if moving.ignored is None:
            return as_planes(image.data)
        return as_planes(np.where(moving.counted(image.grid), image.data, np.nan))

    correlation, known = np.zeros((2, len(poses), len(blocks.values)), f32)
    gradient = np.zeros((len(poses), 12))
    _correlate(
        blocks.positions,
        blocks.values,
        blocks.slopes,
        moving.remember(("counted", round(spacing, 4)), counted),
        as_planes(moving.bounds(image.grid)),
        as_planes(np.linalg.inv(image.affine) @ poses),
        lowest,
        correlation,
        known,
        gradient,
    )
    return _Match(correlation, known), gradient


def _blocks(scan: Scan, level: int) -> _Blocks:
    return scan.remember(("blocks", level), lambda: _cut_into_blocks(scan, level))


def _cut_into_blocks(scan: Scan, level: int) -> _Blocks:
    ndim = scan.grid.ndim
    spacing, width = spacing_for(scan, _SIDES[ndim][level]), _WIDTH[ndim]
    grid = regrid(scan.grid, spacing / scan.grid.spacing, margin=width // 2)
    data, shape = scan.on(grid), np.array(grid.shape)
    sides = np.where(shape > 1, width, 1)
    counts = shape // sides
    corners = np.indices(counts.tolist()).reshape(3, -1).T * sides + (shape - counts * sides) // 2
    within_block = np.indices(sides.tolist()).reshape(3, -1).T
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    index = (corners @ strides)[:, None] + within_block @ strides

    low, high = scan.bounds(grid, inset=0.5).T
    z, y, x = ((low[a] <= np.arange(n)) & (np.arange(n) <= high[a]) for a, n in enumerate(shape))
    values, known = data.ravel()[index], (z[:, None, None] & y[:, None] & x).ravel()[index]
    kept = (values.var(axis=1) > _EVEN) & (known.mean(axis=1) >= _KNOWN_SHARE)
    if scan.ignored is not None:
        counted = known & scan.counted(grid).ravel()[index]
        left = kept & (counted.mean(axis=1) >= _KNOWN_SHARE)
        if left.sum() >= _FEWEST_BLOCKS:
            known, kept = counted, left
    if not kept.any():
        kept[0] = True
    corners, index, values, known = corners[kept], index[kept], values[kept], known[kept]

    to_unit = np.linalg.solve(unit_frame(scan), grid.affine)
    positions = as_planes(apply_affine(to_unit, corners))[..., None] + as_planes(
        to_unit[:3, :3] @ within_block.T
    )
    slopes = np.zeros(positions.shape, f32)
    for axis in grid.axes:
        slopes[:, axis] = np.gradient(data, axis=axis).ravel()[index]
    slopes = as_planes(np.linalg.inv(to_unit[:3, :3]).T) @ slopes
    count = np.maximum(known.sum(axis=1, keepdims=True, dtype=f32), 1)
    values = (values - (values * known).sum(axis=1, keepdims=True) / count) * known
    gain = 1 / np.sqrt((values * values).sum(axis=1, keepdims=True) + count * _NOISE)
    return _Blocks(
        spacing,
        positions,
        as_planes(np.where(known, values * gain, np.nan)),
        as_planes(slopes * (gain * known)[:, None]),
    )


def _curvatures(blocks: _Blocks) -> Array:
    """Each block's Gauss-Newton matrix (12, 12), without what its gain and offset explain."""
    count, voxels = blocks.values.shape
    places = np.concatenate([blocks.positions, np.ones((count, 1, voxels), f32)], axis=1)
    derivatives = (blocks.slopes[:, :, None] * places[:, None]).reshape(count, 12, voxels)
    derivatives -= derivatives.mean(axis=2, keepdims=True)
    along = derivatives @ np.nan_to_num(blocks.values)[..., None]
    return derivatives @ derivatives.mT - along * along.mT


@kernel
def _correlate(
    positions: Array,
    values: Array,
    slopes: Array,
    moving: Array,
    bounds: Array,
    poses: Array,
    lowest: float,
    correlation: Array,
    known: Array,
    gradient: Array,
) -> None:
    """Fill in the last three for each pose, which maps to moving voxels.

    `gradient` is that of half the summed squared correlation, by an affine motion of the fixed
    scan. A correlation below `lowest` is raised to it.
    """
    voxels = values.shape[1]
    ours, theirs, seen = np.empty(voxels, f32), np.empty(voxels, f32), np.empty(voxels, f32)
    zero = f32(0)
    for pose in range(len(poses)):
        m = poses[pose]
        for block in range(len(values)):
            p = positions[block]
            for n in range(voxels):
                z = m[0, 0] * p[0, n] + m[0, 1] * p[1, n] + m[0, 2] * p[2, n] + m[0, 3]
                y = m[1, 0] * p[0, n] + m[1, 1] * p[1, n] + m[1, 2] * p[2, n] + m[1, 3]
                x = m[2, 0] * p[0, n] + m[2, 1] * p[1, n] + m[2, 2] * p[2, n] + m[2, 3]
                value, sample = values[block, n], linear(moving, z, y, x)
                if within(bounds, z, y, x) and not np.isnan(value + sample):
                    ours[n], theirs[n], seen[n] = value, sample, 1
                else:
                    ours[n] = theirs[n] = seen[n] = 0
            count = a = b = aa = bb = ab = zero
            for n in range(voxels):
                count, a, b = count + seen[n], a + ours[n], b + theirs[n]
                aa, bb = aa + ours[n] * ours[n], bb + theirs[n] * theirs[n]
                ab += ours[n] * theirs[n]
            if count < _KNOWN_SHARE * voxels:
                continue
            a, b, share = a / count, b / count, count / f32(voxels)
            gain = f32(1) / np.sqrt(max(bb - count * b * b, zero) + count * _NOISE)
            length = np.sqrt(max(aa - count * a * a, zero) + f32(1e-3))
            r = max((ab - count * a * b) * gain / length, f32(lowest))
            correlation[pose, block], known[pose, block] = r * min(length / share, f32(1)), share
            for n in range(voxels):
                theirs[n] = r * seen[n] * ((theirs[n] - b) * gain - r * (ours[n] - a) / length)
            for axis in range(3):
                gz = gy = gx = total = zero
                for n in range(voxels):
                    pull = theirs[n] * slopes[block, axis, n]
                    gz, gy, gx = gz + pull * p[0, n], gy + pull * p[1, n], gx + pull * p[2, n]
                    total += pull
                gradient[pose, 4 * axis] += gz
                gradient[pose, 4 * axis + 1] += gy
                gradient[pose, 4 * axis + 2] += gx
                gradient[pose, 4 * axis + 3] += total
