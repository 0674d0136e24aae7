"""Unordered points: checking them, taking them from a region, and bringing them to one pose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.affines import affine_map, axis_rotations, fit_similarity
from atlasmith.core.geometry.grids import upright_frame, working_order
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image, Segmentation
from atlasmith.shapes.segmentations.regionmap import scattered

MOST_POINTS = 2_000  # Annealing compares every point with every centre, so larger sets are thinned.
_POSE_POINTS = 300  # Enough to fix a rotation and a shift.
_POSE_STEPS, _SETTLED = 10, 0.004  # A rough pose is enough, since the annealing refines it.
_CLOSE = 0.95  # The share of the matches that fit a pose; the farthest may be strays.
_FEWEST_JUDGED = 20  # In a smaller set, no point can be told for a stray.
_STRAY_RANK, _STRAY = 5, 2.5  # A stray's fourth neighbour is over 2.5 times as far as is usual.
_HEADER_BONUS = 1.25
"""How many times better another pose must fit before it displaces the one in the file."""


@dataclass(frozen=True, eq=False)
class PointSet:
    """Distinct points in sorted order, and which of them do not look like strays."""

    points: Array
    core: Array

    @property
    def ndim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def normalising(self) -> Array:
        """The map that takes the core to the origin and to radius 1."""
        radius = np.sqrt(self.core.var(axis=0).sum())
        return affine_map(np.eye(self.ndim) / radius, self.core.mean(axis=0), np.zeros(self.ndim))

    @cached_property
    def unit(self) -> Array:
        return apply_affine(self.normalising, self.core)


def point_set(points: Array, name: str = "The point set") -> PointSet:
    """Check points (n, 2 or 3), drop repeats, and thin them out to about `MOST_POINTS`."""
    points = np.asarray(points, dtype=float)
    if not points.size:
        raise InputError(f"{name} is empty: it holds no points. Leave it out.")
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{name} has the shape {points.shape}; points are (n, 2) or (n, 3).")
    if not np.isfinite(points).all():
        raise InputError(
            f"{name} has coordinates that are not finite numbers. Remove those points."
        )
    points = np.unique(points, axis=0)
    if _is_collinear(points):
        what = "is a single point" if len(points) == 1 else "has collinear points, all on one line"
        raise InputError(f"{name} {what}. A shape needs points that spread in two directions.")
    points = thinned(points, MOST_POINTS)
    if len(points) < _FEWEST_JUDGED:
        return PointSet(points, points)
    reach = KDTree(points).query(points, [_STRAY_RANK])[0][:, 0]
    core = points[reach <= _STRAY * np.median(reach)]
    return PointSet(points, points if _is_collinear(core) else core)


def thinned(points: Array, most: int) -> Array:
    return points[scattered(np.arange(len(points))) * len(points) < most]


def region_ids(region: int | Sequence[int] | None) -> list[int]:
    return [] if region is None else np.atleast_1d(region).tolist()


def boundary_points(
    segmentation: Segmentation, regions: Sequence[int] = (), name: str = "The segmentation"
) -> Array:
    """The middles of the faces around some regions together, or all, in the world: (n, 3)."""
    inside = np.isin(segmentation.data, regions) if len(regions) else segmentation.data != 0
    if not inside.any():
        what = f"has no region {' or '.join(map(str, regions))}" if len(regions) else "is empty"
        raise InputError(f"{name} {what}. Leave it out, or choose another region.")
    faces = [
        np.argwhere(np.diff(inside, axis=axis, prepend=False, append=False)) - 0.5 * np.eye(3)[axis]
        for axis in segmentation.grid.axes
    ]
    return segmentation.grid.to_world(np.concatenate(faces))


def in_plane(points: Array, grid: Grid) -> Array:
    """World points on a slice as 2D ones, along its two world axes; a volume's as they are."""
    if grid.ndim == 3:
        return points
    ordered = working_order(Image(np.broadcast_to(0, grid.shape), grid.affine))
    return points @ upright_frame(ordered.grid)[:, :0:-1]


def typical_set(sets: Sequence[PointSet]) -> PointSet:
    """The set whose proportions are closest to the cohort's."""
    proportions = np.sqrt([np.linalg.eigvalsh(np.cov(s.unit.T)).clip(0) for s in sets])
    gaps = np.linalg.norm(proportions - np.median(proportions, axis=0), axis=1)
    return sets[int(gaps.round(9).argmin())]


def pose_onto(subject: PointSet, target: Array) -> Array:
    """The similarity that lays a set on points of radius 1 about the origin.

    Closest points are matched from the file's own pose and from those of the principal axes.
    """
    source, goal = thinned(subject.unit, _POSE_POINTS), thinned(target, _POSE_POINTS)
    trees, origin = (KDTree(target), KDTree(subject.unit)), np.zeros(subject.ndim)
    turns = [np.eye(subject.ndim), *axis_rotations(np.cov(subject.unit.T), np.cov(target.T))]
    poses, misses = [], []
    for turn in turns:
        pose = affine_map(turn, origin, origin)
        for _ in range(_POSE_STEPS):
            there, onto = trees[0].query(apply_affine(pose, source))
            back, out_of = trees[1].query(apply_affine(np.linalg.inv(pose), goal))
            gaps = np.concatenate([there, back])
            close = gaps <= np.sort(gaps)[int(_CLOSE * len(gaps))]
            pairs = np.vstack([source, subject.unit[out_of]]), np.vstack([target[onto], goal])
            last, pose = pose, fit_similarity(pairs[0][close], pairs[1][close], scaling=False)
            if np.abs(pose - last).max() < _SETTLED:
                break
        poses.append(pose)
        misses.append(np.sqrt(np.mean(gaps[close] ** 2)) + 1e-9)
    misses[0] /= _HEADER_BONUS
    return poses[int(np.argmin(misses))] @ subject.normalising


def _is_collinear(points: Array) -> bool:
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(points) < 3 or bool(spreads[1] <= 1e-3 * spreads[0])
