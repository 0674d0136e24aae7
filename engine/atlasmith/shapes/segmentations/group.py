"""Aligning a cohort of segmentations to its own mean (Rathi 2010, IV and V)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlasmith.core.geometry.affines import affine_map, mean_pose, nearest_rotation
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.labelspace import Probabilities, average
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.progress import report
from atlasmith.core.threads import spread
from atlasmith.registration.groupwise import groupwise_round
from atlasmith.shapes.segmentations.descent import (
    AFFINE_ENTRIES,
    Target,
    descend_affine,
    descend_deformable,
    target_of,
)
from atlasmith.shapes.segmentations.moments import all_pairs_maps, composed_maps
from atlasmith.shapes.segmentations.regionmap import (
    RegionMap,
    box_grid,
    common_frame,
    extents,
    finest_spacing,
    to_local,
    to_world,
)

SCALES = ((40_000, 1 / 14, 24), (60_000, 1 / 36, 12), (400_000, 0.0, 6))
"""For each scale: the most voxels, the blur as a part of the grid's side, and the most rounds."""
ROUND_STEPS = 4
"""Deformable steps in a round: few, since the mean that they descend to is about to change."""
_SETTLED = 0.03  # A round that moves the subjects by less of the blur ends its scale.


@dataclass(frozen=True, eq=False)
class Group:
    """Subjects, their weights (which sum to 1), and the transforms from the mean to each."""

    subjects: Sequence[RegionMap]
    weights: Array
    transforms: Sequence[Transform]
    frame: Array
    region_weights: Mapping[int, float]
    rigid: bool = False

    def grid(self, most: float, margin: int = 4) -> Grid:
        """A grid around every subject, as fine as they are unless that takes over `most` voxels."""
        boxes = extents(self.subjects, self.transforms, self.frame)
        spacing = finest_spacing(self.subjects)
        return box_grid(boxes, self.frame, self.subjects[0].ndim, spacing, most, margin)

    def grid_for(self, most: float, blur: float) -> Grid:
        """A grid with room for the mean when it is blurred."""
        return self.grid(most, margin=4 + round(40 * blur))

    def mean(self, grid: Grid, stage: str = "") -> Probabilities:
        def item(index: int) -> tuple:
            if stage:
                report(stage, index + 1, len(self.subjects))
            subject = self.subjects[index]
            coordinates = subject.coordinates(self.transforms[index], grid)
            return subject.coded, coordinates, self.weights[index]

        return average(map(item, range(len(self.subjects))), grid)

    def target(self, grid: Grid, blur: float, most: float = AFFINE_ENTRIES) -> Target:
        sigma = max(1.0, blur * grid.size ** (1 / grid.ndim))
        return target_of(self.mean(grid), sigma, self.region_weights, most)

    def maps(self) -> Array:
        """The transforms' linear parts, between local coordinates."""
        pairs = zip(self.transforms, self.subjects, strict=True)
        return np.array([to_local(transform, self.frame, s) for transform, s in pairs])

    def centred(self, maps: Array) -> Group:
        """The group with these linear maps, less their mean: it neither drifts nor shrinks."""
        centres = np.array([subject.centre for subject in self.subjects])
        volumes = np.array([subject.volume for subject in self.subjects])
        maps = maps @ mean_pose(maps, centres, volumes, self.weights)
        if self.rigid:
            middle = self.weights @ centres
            maps = np.array([rigid_part(matrix, middle) for matrix in maps])
        pairs = zip(maps, self.subjects, strict=True)
        return replace(self, transforms=[to_world(matrix, self.frame, s) for matrix, s in pairs])


def as_they_lie(
    subjects: Sequence[RegionMap], region_weights: Mapping[int, float], rigid: bool = False
) -> Group:
    """The subjects with equal weights, where their headers put them."""
    frame, count = common_frame(subjects), len(subjects)
    transforms = [to_world(np.eye(s.ndim + 1), frame, s) for s in subjects]
    return Group(subjects, np.full(count, 1 / count), transforms, frame, region_weights, rigid)


def align_moments(group: Group, all_pairs: bool) -> Group:
    """The coarse start (V): from all pairs, or by composition from N - 1."""
    maps = composed_maps(group.subjects, group.region_weights)
    if all_pairs:
        maps = all_pairs_maps(group.subjects, maps, group.region_weights)
    return group.centred(maps)


def refine_affine(group: Group) -> tuple[Group, int]:
    """Lower the groupwise energy (equation 1) from coarse to fine; also count the rounds."""
    rounds = 0
    for scale, (most, blur, limit) in enumerate(SCALES):
        grid = group.grid_for(most, blur)
        for _ in range(limit):
            report("Aligning to the mean", scale, len(SCALES))
            target = group.target(grid, blur)
            before, group = group, _affine_round(group, target)
            rounds += 1
            if _movement(before, group) < _SETTLED * target.sigma * grid.spacing[-1]:
                break
    report("Aligning to the mean", len(SCALES), len(SCALES))
    return group, rounds


def refine_deformable(group: Group) -> Group:
    """Go on with a diffeomorphism for each subject, on a coarse grid and then on a finer one."""
    schedule = [group.grid(most) for most, _, _ in SCALES[1:] for _ in range(2)]
    for done, grid in enumerate(schedule):
        report("Deforming to the mean", done, len(schedule))
        group = _deformable_round(group, group.target(grid, 0.0, np.inf))
    report("Deforming to the mean", len(schedule), len(schedule))
    return group


def rigid_part(matrix: Array, centre: Array) -> Array:
    """The rigid map nearest to an affine one about a point."""
    return affine_map(nearest_rotation(matrix[:-1, :-1]), centre, apply_affine(matrix, centre))


def undoing(transforms: Iterable[Transform], weights: Array, grid: Grid) -> Transform:
    """The inverse of the mean displacement. Put before each transform, it centres them."""
    drift = sum(w * t.vectors(grid) for w, t in zip(weights, transforms, strict=True))
    return Transform(field=Field(grid, np.asarray(drift, np.float32)).inverse(grid))


def _affine_round(group: Group, target: Target) -> Group:
    pairs = zip(group.subjects, group.transforms, strict=True)
    steps = spread(lambda pair: descend_affine(target, *pair, group.rigid, 2), pairs)
    return group.centred(replace(group, transforms=list(steps)).maps())


def _deformable_round(group: Group, target: Target) -> Group:
    return groupwise_round(
        group.subjects,
        group.transforms,
        register=lambda subject, start: descend_deformable(target, subject, start, ROUND_STEPS),
        mean_drift=lambda transforms: undoing(transforms, group.weights, target.grid),
        recentre=lambda transform, undo: transform.after(undo, target.grid),
        average=lambda transforms: replace(group, transforms=transforms),
        each=spread,
    )[0]


def _movement(before: Group, after: Group) -> float:
    """How far a round moved the subjects' voxels, as a root mean square in millimetres."""
    changes = after.maps() @ np.linalg.inv(before.maps())
    samples = [subject.sample[::20] for subject in after.subjects]
    squares = [
        ((apply_affine(c, s) - s) ** 2).sum(1).mean() for c, s in zip(changes, samples, strict=True)
    ]
    return float(np.sqrt(after.weights @ squares))
