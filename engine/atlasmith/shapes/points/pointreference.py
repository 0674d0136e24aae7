"""One frame for a study of point sets: the mean of a few, to which each is then matched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from atlasmith.core.geometry.affines import affine_map, fit_similarity, log_size
from atlasmith.core.grid import Array, apply_affine
from atlasmith.core.image import Image
from atlasmith.shapes.points.annealing import match
from atlasmith.shapes.points.meanshape import MeanShape
from atlasmith.shapes.points.pointset import PointSet, pose_onto

_PICTURE_SIDE = {2: 220, 3: 72}  # Voxels across a picture; fewer in 3D, to keep it quick to draw.
_ROOM = 0.2  # The share of the mean's size added on each side, for larger subjects.


@dataclass(frozen=True, eq=False)
class PointAlignment:
    """A subject's counterparts of the reference's centres."""

    centres: Array
    """Laid over the reference."""
    subject_to_reference: Array
    similarity: float
    """The share of its points that were not taken for strays."""

    @property
    def size(self) -> float:
        return -log_size(self.subject_to_reference)


def align_subject(reference: MeanShape, subject: PointSet) -> PointAlignment:
    mean = PointSet(reference.mean, reference.mean).unit
    pose = pose_onto(subject, mean)
    posed = apply_affine(pose, subject.points)
    centres, outliers = match(posed, mean, reference.regularisation, reference.temperature)
    centres = apply_affine(np.linalg.inv(pose), centres)
    pose = fit_similarity(centres, reference.mean, reference.scaling)
    return PointAlignment(apply_affine(pose, centres), pose, 1 - outliers)


def mean_of(alignments: Sequence[PointAlignment], weights: Array) -> Array:
    """The weighted mean of matched centres, at the subjects' own mean size."""
    mean = np.tensordot(weights, [one.centres for one in alignments], 1)
    sizes = [1 / np.linalg.norm(one.subject_to_reference[:-1, 0]) for one in alignments]
    middle = mean.mean(axis=0)
    return apply_affine(affine_map(weights @ sizes * np.eye(len(middle)), middle, middle), mean)


def in_frame(shape: MeanShape, alignments: Sequence[PointAlignment]) -> MeanShape:
    """A cluster's mean shape, turned and shifted to where the reference has its members."""
    poses = (one.subject_to_reference for one in alignments)
    there = np.tensordot(shape.weights, list(map(apply_affine, poses, shape.centres)), 1)
    return replace(shape, mean=apply_affine(fit_similarity(shape.mean, there, False), shape.mean))


def picture(points: Array, reference: MeanShape) -> Image:
    """Points as bright spots, on the one grid of a study.

    2D points have no anatomical sides. They are laid in the plane z = 0 with x toward the left of
    the body, so that the usual radiological view shows them as they are plotted.
    """
    mean = reference.mean
    ndim, room = mean.shape[1], _ROOM * np.ptp(mean, axis=0).max()
    low, sides = mean.min(axis=0) - room, np.ptp(mean, axis=0) + 2 * room
    spacing = sides.max() / _PICTURE_SIDE[ndim]
    edges = [
        start + spacing * np.arange(np.ceil(side / spacing) + 1)
        for start, side in zip(low, sides, strict=True)
    ]
    # In 3D the spots are wide enough to close into a surface, which a slice then shows as a line.
    gap = np.median(KDTree(points).query(points, [2])[0]) / spacing
    sigma = 1.2 if ndim == 2 else float(np.clip(0.45 * gap, 0.8, 2.5))
    spots = ndimage.gaussian_filter(np.histogramdd(points, edges)[0], sigma)
    data = 1 - np.exp(-2 * spots * (2 * np.pi * sigma**2) ** (ndim / 2))
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:ndim, 3] = low + spacing / 2
    affine[0] *= -1 if ndim == 2 else 1
    return Image(data.astype(np.float32), affine)
