"""What the linear searches share: a scan's moments, the poses to start from, and small motions.

A pose is a map from the fixed scan's own unit frame to the moving world.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from atlasmith.core.geometry.affines import homogeneous
from atlasmith.core.geometry.grids import frame, resolution
from atlasmith.core.grid import Array
from atlasmith.registration.scan import FOREGROUND, Scan

_MOMENT_SIDE = {2: 64, 3: 32}  # Voxels along the side of the copy whose moments are taken.
_SAME_POSE = 0.98  # The cosine between two poses above which they have found the same optimum.
_SAME_PLANE = 0.99  # The cosine between two slices' normals that allows for a slight tilt.
_CUT_SHIFT = 0.35  # In radii: a cut scan's centroid lies nearer to the end that it keeps.
_MOST_STRETCH = 1.8  # A descent that stretches or squashes more has found no anatomy.


@dataclass(frozen=True)
class _Moments:
    """A scan's centroid, its principal axes (columns; in 2D the normal first) and its radius."""

    centre: Array
    axes: Array
    radius: float


def centroid(scan: Scan) -> Array:
    """The centre of the scan's anatomy, in the world."""
    return _moments(scan).centre


def spacing_for(scan: Scan, voxels: int) -> float:
    """The spacing that puts so many voxels along the scan's side; at least its own."""
    grid = scan.grid
    side = (grid.size * grid.voxel_volume) ** (1 / grid.ndim)
    return max(side / voxels, resolution(grid))


def octave(scan: Scan, spacing: float) -> float:
    """The spacing nearest to the given one among those that the deformable stage uses too."""
    finest = resolution(scan.grid)
    return finest * 2.0 ** max(round(np.log2(spacing / finest)), 0)


def _moments(scan: Scan) -> _Moments:
    def compute() -> _Moments:
        image = scan.shrunk(octave(scan, spacing_for(scan, _MOMENT_SIDE[scan.grid.ndim])))
        voxels = np.argwhere(image.data > min(FOREGROUND, image.data.max() / 2))
        mass = image.data[tuple(voxels.T)].clip(max=0.5).astype(np.float64)
        axes = frame(scan.grid)
        points = image.grid.to_world(voxels)
        centre = mass @ points / mass.sum()
        first = 3 - scan.grid.ndim
        local = (points - centre) @ axes[:, first:]
        variances, directions = np.linalg.eigh((local.T * mass) @ local / mass.sum())
        axes = np.column_stack([axes[:, :first], axes[:, first:] @ directions])
        axes[:, 2] *= np.sign(np.linalg.det(axes))
        return _Moments(centre, axes, max(float(np.sqrt(variances.sum())), resolution(scan.grid)))

    return scan.remember("moments", compute)


def unit_frame(scan: Scan) -> Array:
    """The map to the world from the scan's principal axes, in radii from its centroid."""
    moments = _moments(scan)
    return homogeneous(moments.axes * moments.radius, moments.centre)


def _turns(ndim: int) -> Array:
    """The rotations to try between principal axes: a cube's 24, or 12 steps around the normal."""
    if ndim == 2:
        angles = np.arange(12) * np.pi / 6
        cosines, sines = np.cos(angles), np.sin(angles)
        return np.array(
            [[[1, 0, 0], [0, c, -s], [0, s, c]] for c, s in zip(cosines, sines, strict=True)]
        )
    signed = np.array(
        [
            np.eye(3)[list(order)] * signs
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1, -1), repeat=3)
        ]
    )
    return signed[np.linalg.det(signed) > 0]


_TURNS = {ndim: _turns(ndim) for ndim in (2, 3)}


def starts(fixed: Scan, moving: Scan, resize: bool) -> tuple[Array, Array]:
    """The poses that trust the headers' directions, and those that match principal axes."""
    ours, theirs = _moments(fixed), _moments(moving)
    radius = theirs.radius if resize else ours.radius
    turned = theirs.axes @ _TURNS[fixed.grid.ndim]
    axes, origin = ours.axes, ours.centre
    if fixed.grid.ndim == 2:
        normal = theirs.axes[:, 0]
        facing = float(normal @ axes[:, 0])
        if abs(facing) < _SAME_PLANE:  # Other planes: nothing says from which side each is seen.
            turned = np.concatenate([turned, turned * [-1, 1, -1]])
        elif facing < 0:
            turned = turned * [-1, 1, -1]
        axes = _tilt(axes[:, 0], normal * np.copysign(1, facing)) @ axes
        origin = origin + normal * (normal @ (theirs.centre - origin))
    header = [homogeneous(axes * radius, theirs.centre), homogeneous(axes * ours.radius, origin)]
    for scan, sign in ((moving, 1), (fixed, -1)):
        for axis, side in np.argwhere(scan.cut & ~scan.cut[:, ::-1]):
            shift = frame(scan.grid)[:, axis] * sign * (2 * side - 1) * _CUT_SHIFT * ours.radius
            header.append(homogeneous(axes * radius, theirs.centre + shift))
    return np.array(header), homogeneous(turned * radius, theirs.centre)


def _tilt(a: Array, b: Array) -> Array:
    """The smallest rotation that takes the unit vector a to b."""
    skew = np.outer(b, a) - np.outer(a, b)
    return np.eye(3) + skew + skew @ skew / (1 + a @ b)


def distinct(poses: Array, misfit: Array, taken: int, count: int) -> list[int]:
    """The `count` best poses that differ by a real turn from one another and from `taken`."""
    directions = poses[:, :3, :3].reshape(-1, 9)
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    alike = directions @ directions.T > _SAME_POSE
    chosen = [taken]
    for index in np.argsort(misfit, kind="stable"):
        if not alike[index, chosen].any() and len(chosen) <= count:
            chosen.append(int(index))
    return chosen[1:]


def motions(ndim: int, model: str) -> Array:
    """A basis (count, 4, 4) of the small motions that a model allows."""
    axes = range(3 - ndim, 3)
    unit = np.eye(16).reshape(4, 4, 4, 4)
    shifts = [unit[i, 3] for i in axes]
    if model == "rigid":
        return np.array(shifts + [unit[i, j] - unit[j, i] for i in axes for j in axes if i < j])
    return np.array(shifts + [unit[i, j] for i in axes for j in axes])


def distorted(before: Array, after: Array) -> Array:
    """Which poses a descent has mirrored, or stretched beyond what anatomy allows."""
    change = np.linalg.solve(before[:, :3, :3], after[:, :3, :3])
    stretches = np.linalg.svd(change, compute_uv=False)
    wild = (stretches[:, 0] > _MOST_STRETCH) | (stretches[:, 2] < 1 / _MOST_STRETCH)
    return wild | (np.linalg.det(change) <= 0)
