"""One frame for a study of segmentations: the mean of a few, to which each is then aligned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from atlasmith.core.geometry.affines import affine_map, log_size, mean_pose, symmetric_function
from atlasmith.core.geometry.labelspace import average
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Segmentation
from atlasmith.shapes.segmentations.alignment import MOST_VOXELS, content_order
from atlasmith.shapes.segmentations.descent import (
    Target,
    blurred_regions,
    descend_affine,
    target_of,
)
from atlasmith.shapes.segmentations.group import (
    SCALES,
    align_moments,
    as_they_lie,
    refine_affine,
    rigid_part,
)
from atlasmith.shapes.segmentations.moments import pair_map, typical_subject
from atlasmith.shapes.segmentations.regionmap import (
    RegionMap,
    box_grid,
    extents,
    finest_spacing,
    to_local,
    to_world,
)

_ROOM = 0.1
"""The share of the box that is added on each side, for subjects and clusters that are larger."""
# Entries in one subject's vector; it bounds the cache and the time of all pairs.
_FEATURES = 120_000
_FEATURE_BLUR = 2.5  # In voxels: wide enough to reach the subjects' boundaries from the mean's.
_STEPS = 10  # At each scale; more than in a group's round, since this mean holds still.


@dataclass(frozen=True, eq=False)
class LabelReference:
    """`anchor` is a typical subject, and `to_anchor` the local map to it: they give the pose."""

    grid: Grid
    frame: Array
    rigid: bool
    anchor: RegionMap
    to_anchor: Array
    mean: Segmentation
    """On the grid of previews."""
    targets: Sequence[Target]
    """From coarse to fine, and last a wide one, whose entries are where subjects are compared."""

    STORED_AS: ClassVar = {
        "mean": {"data": "mean", "affine": "placing"},
        "anchor": "0/",
        "targets": "{}/",
    }


@dataclass(frozen=True, eq=False)
class LabelAlignment:
    """A subject's linear map from the reference, and what previews need of the subject."""

    reference_to_subject: Transform
    local: Array
    """The same map between local coordinates."""
    volume: float
    similarity: float
    """The Dice with the reference, over all regions together."""
    warped: Segmentation

    NUMBERS = ("volume", "similarity")
    STORED_AS: ClassVar = {"warped": {"data": "warped", "affine": "placing"}}

    @property
    def size(self) -> float:
        return log_size(self.reference_to_subject.affine)


def build_reference(reference_subjects: Sequence[RegionMap], rigid: bool) -> LabelReference:
    subjects = [reference_subjects[index] for index in content_order(reference_subjects)]
    group, _ = refine_affine(align_moments(as_they_lie(subjects, {}, rigid), all_pairs=True))
    boxes = extents(subjects, group.transforms, group.frame)
    boxes += _ROOM * np.ptp(boxes, axis=(0, 1)) * [[-1], [1]]
    grid, preview = (
        box_grid(boxes, group.frame, subjects[0].ndim, finest_spacing(subjects), most, margin=2)
        for most in (MOST_VOXELS, SCALES[-1][0])
    )
    targets = [group.target(group.grid_for(most, blur), blur) for most, blur, _ in SCALES]
    mean, anchor = group.mean(preview), typical_subject(subjects)
    targets.append(target_of(mean, _FEATURE_BLUR, {}, _FEATURES))
    to_anchor = group.maps()[anchor]
    return LabelReference(
        grid, group.frame, rigid, subjects[anchor], to_anchor, mean.most_likely(), targets
    )


def align_subject(reference: LabelReference, subject: RegionMap) -> LabelAlignment:
    start = pair_map(reference.anchor, subject, {}) @ reference.to_anchor
    if reference.rigid:
        start = rigid_part(start, _centre(reference))
    transform = to_world(start, reference.frame, subject)
    for target in reference.targets[:-1]:
        transform = descend_affine(target, subject, transform, reference.rigid, _STEPS)
    warped, mean = subject.warped(transform, reference.mean.grid), reference.mean.data
    shared = int(np.count_nonzero((warped.data == mean) & (mean != 0)))
    similarity = 2 * shared / max(int(np.count_nonzero(warped.data) + np.count_nonzero(mean)), 1)
    local = to_local(transform, reference.frame, subject)
    return LabelAlignment(transform, local, subject.volume, similarity, warped)


def features(reference: LabelReference, subject: RegionMap, transform: Transform) -> Array:
    """The subject in label space, lightly blurred, wherever the reference has a boundary near.

    The distance between two such vectors is a root mean square difference of probabilities.
    """
    support = reference.targets[-1]
    grid, values = support.grid, np.zeros(len(support.voxels), np.float32)
    own = average([(subject.coded, subject.coordinates(transform, grid), 1.0)], grid)
    ids = np.insert(own.regions, 0, 0)
    for code, corner, _, blurred in blurred_regions(own, grid.spacing, background=True):
        entries = np.flatnonzero((support.ids == ids[code])[support.codes])
        where = support.positions[:, entries].astype(int) - corner[:, None]
        inside = ((where.T >= 0) & (blurred.shape > where.T)).all(axis=1)
        values[entries[inside]] = blurred[tuple(where[:, inside])]
    return values / np.float32(np.sqrt(max(len(values), 1)))


def own_proportions(
    reference: LabelReference, alignments: Sequence[LabelAlignment], weights: Array
) -> Array:
    """The stretch (4x4) from an atlas of its members' own size to the reference."""
    ndim, centre, stretch = reference.grid.ndim, _centre(reference), np.eye(4)
    if not reference.rigid:
        maps, volumes = (
            np.array(p) for p in zip(*((a.local, a.volume) for a in alignments), strict=True)
        )
        linear = mean_pose(maps, np.zeros((len(maps), ndim)), volumes, weights)[:-1, :-1]
        linear = symmetric_function(linear @ linear.T, np.sqrt)
        stretch[-ndim - 1 :, -ndim - 1 :] = affine_map(linear, centre, centre)
    return reference.frame @ stretch @ np.linalg.inv(reference.frame)


def _centre(reference: LabelReference) -> Array:
    return apply_affine(np.linalg.inv(reference.to_anchor), reference.anchor.centre)
