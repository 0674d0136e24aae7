"""Descent on the distance in label space between a subject and a mean (Rathi 2010, IV).

The gradient is taken from the mean, blurred to the scale in hand, so it serves every subject and
a subject needs only to be sampled. It is listed for each voxel and region where it is not zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from atlasmith.core.geometry.fields import Field, mix
from atlasmith.core.geometry.labelspace import Probabilities
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.progress import checkpoint
from atlasmith.shapes.segmentations.regionmap import RegionMap, scattered

AFFINE_ENTRIES = 80_000
"""Enough of a mean's entries to fix twelve parameters to a small part of a voxel."""
_LEAST_JACOBIAN = 0.25  # Well above 0, so that a field stays invertible.
_UNFOLDING_PASSES, _UNFOLDING_BLUR = 20, 1.2  # A narrow blur, repeated, changes the least.
_FLAT = 0.01  # Entries whose probability changes less over one sigma pull too little to keep.
_PRESENT = 0.05  # The probability from which a region that a subject lacks would mislead it.
_DAMPING = 0.003  # Of the mean curvature; for what a shape hardly shows, such as a circle's turn.
_STEP, _SETTLED = 0.9, 0.02  # Short of a full step, against overshooting; and in sigmas, no change.
_LONGEST_STEP = 0.2  # In radii: the linearisation holds only nearby.
_FORCE_BLUR, _FIELD_BLUR = 2.0, 0.55  # In voxels; they keep each step and the whole field smooth.
_GAIN, _SOFTEST = 1.5, 0.15  # Force over stiffness; that has a floor, for places with no boundary.

_REACH = 3.0  # Standard deviations at which a Gaussian is cut off: little weight lies beyond.


@dataclass(frozen=True, eq=False)
class Target:
    """A mean at one scale, on a grid of equal-sided voxels, in which lengths are measured.

    Entry e is region `ids[codes[e]]` at `voxels[e]`. `pulls` are the weighted gradients of its
    blurred probability, (d, E), and `slopes` those of the probability itself.
    """

    grid: Grid
    sigma: float
    ids: Array
    voxels: Array
    codes: Array
    values: Array
    pulls: Array
    slopes: Array

    @cached_property
    def positions(self) -> Array:
        return np.array(np.unravel_index(self.voxels, self.grid.shape), np.float32)

    @cached_property
    def normalising(self) -> Array:
        """From voxels to coordinates in which the entries have mean 0 and radius 1."""
        positions = self.positions[self.grid.axes].astype(float)
        matrix = np.eye(len(positions) + 1)
        matrix[:-1, -1] = -positions.mean(axis=1)
        matrix[:-1] /= np.sqrt(positions.var(axis=1).sum())
        return matrix

    @cached_property
    def levers(self) -> Array:
        """Each entry's normalised place, homogeneous: (d + 1, E)."""
        places = np.vstack([self.positions[self.grid.axes], np.ones(len(self.voxels))])
        return (self.normalising @ places).astype(np.float32)

    @cached_property
    def curvature(self) -> Array:
        """The Gauss-Newton Hessian of the energy, in the entries of an affine map."""
        count = len(self.voxels)
        pulls, slopes = (
            (part[:, None] * self.levers).reshape(-1, count) for part in (self.pulls, self.slopes)
        )
        product = (pulls @ slopes.T).astype(float)
        values, vectors = np.linalg.eigh((product + product.T) / 2)
        return (vectors * (values.clip(0) + _DAMPING * np.abs(values).mean() + 1e-9)) @ vectors.T

    def residuals(self, subject: RegionMap, points: Array) -> Array:
        """The subject at `points` less the mean; zero around any region that the subject lacks."""
        own = subject.coded.codes_of(self.ids)
        residuals = subject.coded.shares(points, own[self.codes]) - self.values
        if (lacking := own >= len(subject.coded.ids)).any():
            unknown = np.zeros(self.grid.size, bool)
            unknown[self.voxels[lacking[self.codes] & (self.values > _PRESENT)]] = True
            residuals[unknown[self.voxels]] = 0
        return residuals


def target_of(
    mean: Probabilities, sigma: float, weights: Mapping[int, float], most: float = np.inf
) -> Target:
    """The mean blurred by `sigma` voxels, thinned out to about `most` entries."""
    grid, ids = mean.grid, np.insert(mean.regions, 0, 0)
    factors = [min([1.0, *weights.values()]), *(weights.get(int(r), 1.0) for r in mean.regions)]
    parts = []
    for code, corner, plain, blurred in blurred_regions(mean, sigma * grid.spacing, True):
        pulls = np.gradient(blurred, axis=grid.axes)
        where = np.nonzero(np.square(pulls).sum(axis=0) > (_FLAT / sigma) ** 2)
        voxels = np.ravel_multi_index(tuple(np.add(where, corner[:, None])), grid.shape)
        slopes = np.array([slope[where] for slope in np.gradient(plain, axis=grid.axes)])
        weighted = np.array([pull[where] for pull in pulls]) * np.float32(factors[code])
        parts.append((voxels, np.full(len(voxels), code), plain[where], weighted, slopes))
    columns = [np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)]
    kept = np.flatnonzero(scattered(columns[0]) * len(columns[0]) <= most)
    kept = kept[np.argsort(columns[0][kept], kind="stable")]
    return Target(grid, sigma, ids, *(np.take(column, kept, axis=-1) for column in columns))


def descend_affine(
    target: Target, subject: RegionMap, transform: Transform, rigid: bool, steps: int
) -> Transform:
    """Gauss-Newton steps on the map from the mean to the subject (the gradient of equation 2)."""
    if not len(target.voxels):
        return transform
    grid, ndim = target.grid, subject.ndim
    basis = _generators(ndim, rigid)
    inverse = basis.T @ np.linalg.solve(basis @ target.curvature @ basis.T, basis)
    voxel, affine = target.normalising[0, 0], transform.affine
    for _ in range(steps):
        checkpoint()
        matrix = np.linalg.solve(subject.grid.affine, affine @ grid.affine).astype(np.float32)
        points = matrix[:3, :3] @ target.positions + matrix[:3, 3:]
        force = (target.pulls * target.residuals(subject, points)) @ target.levers.T
        step = -_STEP * (inverse @ force.ravel()).reshape(ndim, ndim + 1)
        length = float(np.linalg.norm(step))
        step *= voxel * min(1, min(2 * target.sigma, _LONGEST_STEP / voxel) / max(length, 1e-9))
        change, normalising = np.eye(4), target.normalising
        exponential = linalg.expm(np.vstack([step, np.zeros(ndim + 1)]))
        change[-ndim - 1 :, -ndim - 1 :] = np.linalg.solve(normalising, exponential @ normalising)
        affine = affine @ grid.affine @ change @ np.linalg.inv(grid.affine)
        if length < _SETTLED * target.sigma:
            break
    return Transform(affine)


def descend_deformable(
    target: Target, subject: RegionMap, transform: Transform, steps: int
) -> Transform:
    """Compose smooth displacements, each under a voxel long, with the transform's field."""
    grid, axes = target.grid, target.grid.axes

    def blur(data: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=2.5, axes=axes)

    def summed(values: Array) -> Array:
        totals = np.bincount(target.voxels, values, grid.size).astype(np.float32)
        return blur(totals.reshape(grid.shape), _FORCE_BLUR)

    stiffness = summed((target.pulls * target.slopes).sum(axis=0)).clip(0)
    stiffness += _SOFTEST * stiffness.max() + 1e-9
    for _ in range(steps):
        checkpoint()
        points = subject.coordinates(transform, grid).reshape(3, -1)[:, target.voxels]
        forces = target.pulls * target.residuals(subject, points)
        step = np.zeros((3, *grid.shape), np.float32)
        step[axes] = [-_GAIN * summed(force) / stiffness for force in forces]
        step /= np.sqrt(1 + (step**2).sum(axis=0))
        small = Transform(field=Field(grid, mix(grid.affine, step)))
        composed = transform.after(small, grid).vectors(grid)
        vectors = np.array([blur(u, _FIELD_BLUR) for u in composed])
        transform = Transform(transform.affine, _unfolded(Field(grid, vectors)))
    return transform


def _unfolded(field: Field) -> Field:
    """The field, smoothed wherever it squeezes a voxel to less than `_LEAST_JACOBIAN`."""
    axes, sigma = field.grid.axes, _UNFOLDING_BLUR
    for _ in range(_UNFOLDING_PASSES):
        tight = field.jacobian() < _LEAST_JACOBIAN
        if not tight.any():
            break
        share = 6 * ndimage.gaussian_filter(tight.astype(np.float32), sigma, axes=axes)
        smooth = ndimage.gaussian_filter(field.vectors, sigma, axes=[axis + 1 for axis in axes])
        field = Field(field.grid, field.vectors + share.clip(max=1) * (smooth - field.vectors))
    return field


def _generators(ndim: int, rigid: bool) -> Array:
    """A basis of the allowed changes to the d x (d + 1) entries of a map, one to a row."""
    entries = np.eye(ndim * (ndim + 1)).reshape(ndim, ndim + 1, -1)
    if not rigid:
        return entries.reshape(ndim * (ndim + 1), -1)
    turns = [entries[i, j] - entries[j, i] for i, j in itertools.combinations(range(ndim), 2)]
    return np.array([*turns, *entries[:, -1]])


def blurred_regions(
    probabilities: Probabilities, sigma: float | Array, background: bool = False
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each region's code, the first voxel of a box around it, and its map there: plain, blurred."""
    grid = probabilities.grid
    widths = np.where(np.array(grid.shape) > 1, sigma / grid.spacing, 0)
    margin = np.ceil(_REACH * widths).astype(int) + 1

    def blur(plain: Array) -> Array:
        return ndimage.gaussian_filter(plain, widths, mode="nearest", truncate=_REACH)

    if background:
        plain = probabilities.of(0).data
        yield 0, np.zeros(3, int), plain, blur(plain)
    order = np.argsort(probabilities.codes, kind="stable")
    ends = np.cumsum(np.bincount(probabilities.codes))
    for code, entries in enumerate(np.split(order, ends[:-1])):
        if len(entries):
            checkpoint()
            where = np.array(np.unravel_index(probabilities.voxels[entries], grid.shape))
            corner = np.maximum(where.min(axis=1) - margin, 0)
            end = np.minimum(where.max(axis=1) + margin + 1, grid.shape)
            plain = np.zeros(end - corner, np.float32)
            plain[tuple(where - corner[:, None])] = probabilities.values[entries]
            yield code, corner, plain, blur(plain)
