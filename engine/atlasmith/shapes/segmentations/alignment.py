"""Groupwise alignment of segmentations in label space (Rathi 2010), from start to finish."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.labelspace import Probabilities
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.threads import spread
from atlasmith.shapes.segmentations.group import (
    Group,
    align_moments,
    as_they_lie,
    refine_affine,
    refine_deformable,
)
from atlasmith.shapes.segmentations.labelmodel import LabelModel, label_model
from atlasmith.shapes.segmentations.regionmap import (
    RegionMap,
    box_grid,
    extents,
    finest_spacing,
    region_map,
)
from atlasmith.shapes.segmentations.representations import ModelComparison, compare

STARTS = ("auto", "pairs", "composed", "none")
MOST_VOXELS = 16_000_000  # In the grid of the result; it bounds the memory.
_MOST_PAIRED = 200  # All pairs take quadratic time, so "auto" composes the maps of more subjects.


@dataclass(frozen=True)
class Misalignment:
    """Where each subject's region differs from the mean's (equation 4), in the subjects' order."""

    of_image: Array
    """As a share of the subject's whole image, as in the paper."""
    of_foreground: Array
    """As a share of what is foreground in the subject or the mean, whatever the padding."""


@dataclass(frozen=True, eq=False, repr=False)
class SegmentationAlignment:
    """Segmentations in their common frame. What is costly is computed when it is first used."""

    names: Sequence[str]
    grid: Grid
    rounds: int
    """Of the affine descent, over all scales."""
    _group: Group
    _places: Array
    """Where each subject, in the caller's order, stands in the group."""

    @property
    def transforms(self) -> list[Transform]:
        """From the mean's world to each subject's."""
        return [self._group.transforms[place] for place in self._places]

    @cached_property
    def aligned(self) -> list[Segmentation]:
        """Each segmentation on `grid`."""
        subjects, transforms = self._group.subjects, self._group.transforms
        warped = spread(
            lambda i: subjects[i].warped(transforms[i], self.grid), self._places, "Warping"
        )
        return list(warped)

    @cached_property
    def probabilities(self) -> Probabilities:
        """The mean in label space: `.of(region)` is one map, `.entropy()` their uncertainty."""
        return self._group.mean(self.grid, "Averaging")

    @cached_property
    def segmentation(self) -> Segmentation:
        """The most likely region at each voxel."""
        return self.probabilities.most_likely()

    @cached_property
    def after(self) -> Misalignment:
        return self._misalignment(self._group, self.aligned, self.segmentation)

    @cached_property
    def before(self) -> Misalignment:
        """Against the mean of the subjects where their headers put them."""
        group = as_they_lie(self._group.subjects, {})
        boxes = np.sort(extents(group.subjects, group.transforms, group.frame), axis=0)
        # A region can win only where most subjects have foreground, however far some lie apart.
        half = (len(boxes) - 1) // 2
        box = np.array([[boxes[half, 0], boxes[-1 - half, 1]]])
        spacing = finest_spacing(group.subjects)
        grid = box_grid(box, group.frame, self.grid.ndim, spacing, MOST_VOXELS, margin=1)
        mean = group.mean(grid, "Measuring").most_likely()
        placed = spread(lambda i: group.subjects[i].warped(group.transforms[i], grid), self._places)
        return self._misalignment(group, placed, mean)

    def shape_model(self, regions: Sequence[int] | None = None) -> LabelModel:
        """The PCA of the aligned segmentations in label space, for some regions or for all."""
        return label_model(self.aligned, regions=regions)

    def compare_representations(self, regions: Sequence[int] | None = None) -> ModelComparison:
        """How label space, binary maps and signed distance maps do as shape models (table V)."""
        return compare(self.aligned, regions)

    def _misalignment(
        self, group: Group, warped: Iterable[Segmentation], mean: Segmentation
    ) -> Misalignment:
        voxel, filled = mean.grid.voxel_volume, mean.data != 0
        shares = []
        for place, own in zip(self._places, warped, strict=True):
            subject = group.subjects[place]
            union = np.count_nonzero((own.data != 0) | filled) * voxel
            wrong = np.count_nonzero(own.data != mean.data) * voxel
            if group is not self._group:
                # What of an unaligned subject lies beyond the grid is misaligned too.
                beyond = max(subject.volume - np.count_nonzero(own.data) * voxel, 0)
                union, wrong = union + beyond, wrong + beyond
            shares.append((wrong / subject.image_volume, wrong / max(union, voxel)))
        return Misalignment(*np.transpose(shares))

    def __repr__(self) -> str:
        return f"SegmentationAlignment({len(self.names)} subjects, grid {self.grid.shape})"


def align(
    segmentations: Iterable[Segmentation],
    names: Sequence[str],
    *,
    start: str = "auto",
    region_weights: Mapping[int, float] | None = None,
    rigid: bool = False,
    deformable: bool = False,
) -> SegmentationAlignment:
    """Bring segmentations to their mean (V, then IV). They are read one at a time and cropped."""
    if start not in STARTS:
        raise InputError(f"There is no start {start!r}; choose {', '.join(STARTS)}.")
    if len(names) < 2:
        raise InputError(f"Aligning takes at least two segmentations, not {len(names)}.")
    subjects, grids = [], []
    for segmentation, name in zip(segmentations, names, strict=True):
        subjects.append(region_map(segmentation, name))
        grids.append(segmentation.grid)
    weights = dict(region_weights or {})
    check_cohort(subjects, names, weights)
    order = content_order(subjects)
    group = as_they_lie([subjects[i] for i in order], weights, rigid)
    if start != "none":
        paired = start == "pairs" or (start == "auto" and len(subjects) <= _MOST_PAIRED)
        group = align_moments(group, paired)
    group, rounds = refine_affine(group)
    if deformable:
        group = refine_deformable(group)
    return SegmentationAlignment(
        names, _output_grid(group, grids), rounds, group, np.argsort(order)
    )


def content_order(subjects: Sequence[RegionMap]) -> list[int]:
    """The subjects by volume and place, so that neither names nor the given order matter."""
    return sorted(
        range(len(subjects)), key=lambda i: (round(subjects[i].volume, 6), *subjects[i].centre)
    )


def check_cohort(
    subjects: Sequence[RegionMap], names: Sequence[str], weights: Mapping[int, float]
) -> None:
    """Refuse a cohort that cannot be aligned, naming the subject or the region at fault."""
    dimensions = {subject.ndim: name for subject, name in zip(subjects, names, strict=True)}
    if len(dimensions) > 1:
        raise InputError(
            f"{dimensions[2]} is 2D and {dimensions[3]} is 3D. Align slices and volumes separately."
        )
    counts = Counter(int(region) for subject in subjects for region in subject.regions)
    for region, weight in weights.items():
        if region not in counts:
            raise InputError(f"A weight is given for region {region}, which no segmentation has.")
        if not 0 <= weight < np.inf:
            raise InputError(f"The weight of region {region} must be 0 or more, not {weight}.")
    if not any(weights.get(region, 1) for region in counts):
        raise InputError("Every region has the weight 0. Give at least one a positive weight.")
    for subject, name in zip(subjects, names, strict=True):
        if len(subjects) > 1 and all(counts[int(region)] == 1 for region in subject.regions):
            ids = ", ".join(map(str, subject.regions[:5]))
            raise InputError(
                f"{name} shares no region with the others (it has {ids}). "
                "Number the regions alike in all segmentations."
            )


def _output_grid(group: Group, grids: Sequence[Grid]) -> Grid:
    """The subjects' own grid, if they share one and it holds them all; else a new one."""
    own = grids[0]
    if all(own.matches(grid) for grid in grids):
        boxes = extents(group.subjects, group.transforms, own.affine)[..., own.axes]
        if boxes.min() >= -0.5 and (boxes <= np.array(own.shape)[own.axes] - 0.5).all():
            return own
    return group.grid(MOST_VOXELS)
