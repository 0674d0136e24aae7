"""Coarse affine alignment from the centroid and covariance of each region (Rathi 2010, V)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from atlasmith.core.geometry.affines import (
    affine_map,
    axis_rotations,
    nearest_rotation,
    symmetric_function,
)
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.progress import report
from atlasmith.core.threads import spread
from atlasmith.shapes.segmentations.regionmap import RegionMap

_HEADER_BONUS = 0.03
"""The overlap that another pose must gain to displace the header's; less if it is near perfect."""
_FIT_STEPS = 5  # Each solves in closed form, from a start that is near.
# Moments agree at several rotations. So many peaks, so many degrees apart, are refined, then kept:
_PEAKS, _PEAKS_APART, _KEPT, _KEPT_APART = 8, 40, 3, 15
_REFINING = (20, 20, 6, 2)  # Degrees searched around a peak, down to what the descent mends.


def composed_maps(subjects: Sequence[RegionMap], weights: Mapping[int, float]) -> Array:
    """The map from the most typical subject to each subject: N - 1 fits (V-D)."""
    anchor = subjects[typical_subject(subjects)]
    return np.array(list(spread(lambda s: pair_map(anchor, s, weights), subjects, "Posing")))


def all_pairs_maps(
    subjects: Sequence[RegionMap], maps: Array, weights: Mapping[int, float]
) -> Array:
    """Move each subject by the mean of its maps to all the others (equation 7).

    `maps` settle the signs of the axes. What each pair's own fit adds to them is small, so its
    matrix logarithm is always defined, however far the subjects are turned.
    """
    volumes, centroids, roots = _table(subjects, weights)
    totals, count = np.zeros_like(maps), len(maps)
    for i in range(count - 1):
        report("Matching moments", i, count - 1)
        shares = np.sqrt(volumes[i] * volumes[i + 1 :])
        j = i + 1 + np.flatnonzero(shares.any(axis=1))
        if len(j):
            start = (maps[j] @ np.linalg.inv(maps[i]))[:, :-1, :-1]
            fits = _fit(start, shares[j - i - 1], centroids[i], roots[i], centroids[j], roots[j])
            residuals = _logarithm(np.linalg.solve(maps[j], fits @ maps[i]))
            totals[i] -= residuals.sum(axis=0)
            totals[j] += residuals
    report("Matching moments", count - 1, count - 1)
    return maps @ linalg.expm(totals / count)


def typical_subject(subjects: Sequence[RegionMap]) -> int:
    """The subject whose regions' volumes are closest to the cohort's."""
    sizes = np.sqrt(_table(subjects, {})[0])
    return int(np.linalg.norm(sizes - sizes.mean(axis=0), axis=1).round(6).argmin())


def pair_map(fixed: RegionMap, moving: RegionMap, weights: Mapping[int, float]) -> Array:
    """The affine map from one subject to another that matches the regions that both have (V).

    Moments leave a rotation open. It is chosen by overlap among the header's pose, the poses that
    match the principal axes, and those that match the moments of third order.
    """
    volumes, centroids, roots = _table([fixed, moving], weights)
    shares = np.sqrt(volumes[0] * volumes[1])
    if not shares.any():
        return affine_map(np.eye(fixed.ndim), fixed.centre, moving.centre)
    shares /= shares.sum()
    centres, spreads = zip(*map(_pooled, [shares] * 2, centroids, roots), strict=True)
    ids = np.union1d(fixed.regions, moving.regions)
    pooled_roots = symmetric_function(np.array(spreads), np.sqrt)
    tensors = [
        _tensors(subject, ids, centre, root)
        for subject, centre, root in zip((fixed, moving), centres, pooled_roots, strict=True)
    ]
    turns = [np.eye(fixed.ndim), *axis_rotations(*spreads)]
    whitened = [nearest_rotation(pooled_roots[1] @ turn @ pooled_roots[0]) for turn in turns]
    whitened += _matching_rotations(tensors[0], tensors[1], shares)
    starts = pooled_roots[1] @ np.array(whitened) @ np.linalg.inv(pooled_roots[0])
    fits = _fit(starts, shares, centroids[0], roots[0], centroids[1], roots[1])
    counted = np.insert((shares / volumes[0].clip(1e-12))[np.isin(ids, fixed.regions)], 0, 0)
    counted[1:] *= [weights.get(int(region), 1.0) for region in fixed.regions]
    overlaps = np.array([_overlap(fixed, moving, fit, counted) for fit in fits])
    overlaps[0] += min(_HEADER_BONUS, (1 - overlaps.max()) / 6)
    return fits[overlaps.argmax()]


def _table(subjects: Sequence[RegionMap], weights: Mapping[int, float]) -> tuple[Array, ...]:
    """By subject and region: weighted volumes, centroids, and square roots of covariances."""
    ids, ndim = reduce(np.union1d, [s.regions for s in subjects]), subjects[0].ndim
    volumes = np.zeros((len(subjects), len(ids)))
    centroids, roots = np.zeros((*volumes.shape, ndim)), np.zeros((*volumes.shape, ndim, ndim))
    for row, subject in enumerate(subjects):
        own = np.searchsorted(ids, subject.regions)
        volumes[row, own], centroids[row, own] = subject.volumes, subject.centroids
        roots[row, own] = symmetric_function(subject.covariances, np.sqrt)
    return volumes * [weights.get(int(region), 1.0) for region in ids], centroids, roots


def _pooled(shares: Array, centroids: Array, roots: Array) -> tuple[Array, Array]:
    """The centroid and the covariance of regions taken together."""
    centre = (shares[..., None] * centroids).sum(axis=-2)
    offsets = centroids - centre[..., None, :]
    second = roots @ roots + offsets[..., None] * offsets[..., None, :]
    return centre, (shares[..., None, None] * second).sum(axis=-3)


def _fit(
    linear: Array, shares: Array, centroids: Array, roots: Array, targets: Array, goals: Array
) -> Array:
    """Bring the regions' ellipsoids onto their counterparts', for a stack of starting maps.

    Each step turns every ellipsoid onto its counterpart as little as possible, and then solves
    for the one map that does so best: this descends on their Wasserstein distances.
    """
    shares = shares / shares.sum(axis=-1, keepdims=True)
    centre, spread_ = _pooled(shares, centroids, roots)
    target, reach = _pooled(shares, targets, goals)
    offsets = (targets - target[..., None, :]) * shares[..., None]
    between = offsets.mT @ (centroids - centre[..., None, :])
    for _ in range(_FIT_STEPS):
        turns = nearest_rotation(goals @ linear[..., None, :, :] @ roots)
        within = (shares[..., None, None] * (goals @ turns @ roots)).sum(axis=-3)
        # Of all maps that match the pooled covariance; plain least squares would shrink.
        whiten = symmetric_function(spread_, lambda values: values**-0.5)
        colour = symmetric_function(reach, np.sqrt)
        linear = colour @ nearest_rotation(colour @ (between + within) @ whiten) @ whiten
    return affine_map(linear, centre, target)


def _logarithm(matrices: Array) -> Array:
    """Of matrices near the identity: the series of 2 artanh((M - I) / (M + I))."""
    identity = np.eye(matrices.shape[-1])
    ratio = np.linalg.solve(matrices + identity, matrices - identity)
    return 2 * np.sum([np.linalg.matrix_power(ratio, n) / n for n in (1, 3, 5, 7)], axis=0)


def _tensors(subject: RegionMap, ids: Array, centre: Array, root: Array) -> list[Array]:
    """Each region's moments of orders 1 to 3 (regions, d^order), the whole being whitened."""
    points = np.linalg.solve(root, (subject.sample - centre).T).T
    rows = np.searchsorted(ids, subject.coded.ids[subject.sample_codes])
    counts = np.bincount(rows, minlength=len(ids)).clip(1)
    powers, tensors = np.ones((len(points), 1)), []
    for _ in range(3):
        powers = (powers[:, :, None] * points[:, None]).reshape(len(points), -1)
        tensors.append(np.transpose([np.bincount(rows, x, len(ids)) / counts for x in powers.T]))
    return tensors


def _matching_rotations(fixed: list[Array], moving: list[Array], shares: Array) -> list[Array]:
    """The rotations, up to three, under which two subjects' moments agree best."""
    ndim = fixed[0].shape[1]
    first, second, third = (
        ((b * shares[:, None]).T @ a).reshape((ndim,) * 2 * order)
        for order, (a, b) in enumerate(zip(fixed, moving, strict=True), 1)
    )
    cubic = third.transpose(0, 3, 1, 4, 2, 5).reshape(ndim**2, -1)
    square = second.transpose(0, 2, 1, 3).reshape(ndim**2, -1)

    def agreement(rotations: Array) -> Array:
        r = rotations.reshape(len(rotations), -1)
        inner = ((r @ cubic).reshape(len(r), ndim**2, -1) @ r[..., None])[..., 0]
        return ((inner + r @ square + first.ravel()) * r).sum(axis=1)

    peaks: list[Array] = []
    left = _rotations(ndim, 180)
    left = left[np.argsort(-agreement(left), kind="stable")]
    while len(left) and len(peaks) < _PEAKS:
        best, left = left[0], left[_apart(left, left[0], _PEAKS_APART)]
        for degrees in _REFINING:
            near = best @ _rotations(ndim, degrees)
            best = near[agreement(near).argmax()]
        peaks.append(best)
    found: list[Array] = []
    left = np.array(peaks)[np.argsort(-agreement(np.array(peaks)), kind="stable")]
    while len(left) and len(found) < _KEPT:
        found.append(left[0])
        left = left[_apart(left, left[0], _KEPT_APART)]
    return found


def _apart(rotations: Array, other: Array, degrees: float) -> Array:
    traces = (rotations * other).sum(axis=(1, 2))
    return traces < len(other) - 2 + 2 * np.cos(np.radians(degrees))


@cache
def _rotations(ndim: int, degrees: int) -> Array:
    """Rotations spread over all those of at most this angle."""
    if ndim == 2:
        angles = np.linspace(-degrees, degrees, 73)[:, None]
        return Rotation.from_euler("z", angles, degrees=True).as_matrix()[:, :2, :2]
    rng = np.random.default_rng(0)
    if degrees == 180:
        return Rotation.from_quat(rng.normal(size=(2000, 4))).as_matrix()
    vectors = rng.uniform(-degrees, degrees, (200, 3))
    return Rotation.from_rotvec(np.vstack([np.zeros(3), vectors]), degrees=True).as_matrix()


def _overlap(fixed: RegionMap, moving: RegionMap, matrix: Array, weights: Array) -> float:
    """The weighted share of one subject's voxels that land in their own region of another."""
    local = np.pad(apply_affine(matrix, fixed.sample), ((0, 0), (3 - fixed.ndim, 0)))
    voxels = apply_affine(np.linalg.solve(moving.grid.affine, moving.frame), local)
    wanted = moving.coded.codes_of(fixed.coded.ids)[fixed.sample_codes]
    counted = weights[fixed.sample_codes]
    return float(moving.coded.shares(voxels.T, wanted) @ counted / max(counted.sum(), 1e-30))
