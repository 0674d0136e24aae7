"""One frame for a study of segmentations: the mean of a few, to which each is then aligned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.image import Array, Grid, Segmentation
from atlasmith.registration.labelspace import average
from atlasmith.registration.transforms import Transform
from atlasmith.shapes.alignment import MOST_VOXELS, content_order
from atlasmith.shapes.descent import Target, descend_affine, target_of
from atlasmith.shapes.group import SCALES, align_moments, as_they_lie, refine_affine, rigid_part
from atlasmith.shapes.moments import pair_map, typical_subject
from atlasmith.shapes.poses import affine_map, mean_pose, moved, symmetric_function
from atlasmith.shapes.regionmap import (
    RegionMap,
    box_grid,
    extents,
    finest_spacing,
    grid_arrays,
    stored_grid,
    to_local,
    to_world,
)
from atlasmith.shapes.simplex import blurred_regions

_ROOM = 0.1
"""The share of the box that is added on each side, for subjects and clusters that are larger."""
_FEATURES = 120_000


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

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"frame": self.frame, "rigid": np.array(self.rigid), "to_anchor": self.to_anchor}
        arrays |= grid_arrays(self.grid) | {"mean": self.mean.data, "placing": self.mean.affine}
        parts: list[RegionMap | Target] = [self.anchor, *self.targets]
        for index, part in enumerate(parts):
            arrays |= {f"{index}/{name}": array for name, array in part.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> LabelReference:
        anchor, *targets = (
            {name[2:]: array for name, array in arrays.items() if name.startswith(f"{index}/")}
            for index in range(len(SCALES) + 2)
        )
        return cls(
            stored_grid(arrays),
            arrays["frame"],
            bool(arrays["rigid"]),
            RegionMap.from_arrays(anchor),
            arrays["to_anchor"],
            Segmentation(arrays["mean"], arrays["placing"]),
            [Target.from_arrays(target) for target in targets],
        )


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

    def to_arrays(self) -> dict[str, Array]:
        return {
            "affine": self.reference_to_subject.affine,
            "local": self.local,
            "numbers": np.array([self.volume, self.similarity]),
            "warped": self.warped.data,
            "placing": self.warped.affine,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> LabelAlignment:
        volume, similarity = arrays["numbers"].tolist()
        warped = Segmentation(arrays["warped"], arrays["placing"])
        return cls(Transform(arrays["affine"]), arrays["local"], volume, similarity, warped)


def build_reference(founders: Sequence[RegionMap], rigid: bool) -> LabelReference:
    subjects = [founders[index] for index in content_order(founders)]
    group, _ = refine_affine(align_moments(as_they_lie(subjects, {}, rigid), all_pairs=True))
    boxes = extents(subjects, group.transforms, group.frame)
    boxes += _ROOM * np.ptp(boxes, axis=(0, 1)) * [[-1], [1]]
    grid, preview = (
        box_grid(boxes, group.frame, subjects[0].ndim, finest_spacing(subjects), most, margin=2)
        for most in (MOST_VOXELS, SCALES[-1][0])
    )
    targets = [group.target(group.grid_for(most, blur), blur) for most, blur, _ in SCALES]
    mean, anchor = group.mean(preview), typical_subject(subjects)
    targets.append(target_of(mean, 2.5, {}, _FEATURES))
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
        transform = descend_affine(target, subject, transform, reference.rigid, 10)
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
    return moved(np.linalg.inv(reference.to_anchor), reference.anchor.centre)
