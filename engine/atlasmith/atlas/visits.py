"""A person's own template: the unbiased mean of their visits, which stands for them in an atlas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar

import numpy as np

from atlasmith.atlas.drift import mean_drift, recentre
from atlasmith.atlas.fusion import brain_share, covered_mean
from atlasmith.atlas.reference import Alignment, Reference, align_from, around_heads, mean_frame
from atlasmith.core.geometry.affines import rigid_part
from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.threads import spread
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.deformable import Level, register_deformable, working_spacing
from atlasmith.registration.groupwise import groupwise_round
from atlasmith.registration.scan import FOREGROUND, Scan, pull, without_ignored
from atlasmith.registration.schedules import schedule

_ROUNDS = 2  # The first mean is blurred by what the visits differ in; the second is not.
_GENTLE = 0.5  # Of the gain that suits two people. Between visits, longer steps only jitter.
_LEAST_KEPT = 0.5  # Of a side. A steeply tilted slab is rather left whole than cut to a sliver.
_FAINTEST = np.float32(1e-3)  # The darkest voxel of a brain that was taken out of a head.


@dataclass(frozen=True, eq=False)
class PersonFrame:
    """The `maps` from a person's template to their visits. Their affines are rigid."""

    grid: Grid
    maps: Sequence[Transform]

    STORED_AS: ClassVar = {"grid": "grid_", "maps": "map{}/"}


def join_visits(reference: Reference, scans: Sequence[Scan], poses: Sequence[Array]) -> PersonFrame:
    """Register visits to their mean, at their mean pose and shape. None of them seeds it.

    `poses` are the affines from the reference to the scans, which lay them roughly on one another.
    """
    spacing = min(working_spacing(scan.grid) for scan in scans)
    grid, found = mean_frame(reference.scan, list(scans), list(poses), spacing)
    maps = [Transform(rigid_part(way.affine, grid.centre)) for way in found]
    average = partial(_mean, scans, grid=grid)
    mean = average(maps)
    for done in range(_ROUNDS):
        template = _as_scan(mean, scans, maps)
        levels = [_gentle(level) for level in schedule(template.grid, "fast")[-1 if done else 0 :]]
        mean, maps = groupwise_round(
            scans,
            maps,
            register=partial(register_deformable, template, levels=levels),
            mean_drift=partial(mean_drift, weights=np.ones(len(scans))),
            recentre=recentre,
            average=average,
            each=spread,
        )
    return PersonFrame(grid, maps)


def _gentle(level: Level) -> Level:
    return replace(level, gain=_GENTLE * level.gain)


def person_template(person: PersonFrame, scans: Sequence[Scan]) -> Scan:
    """The mean of the visits, each resampled once, as a scan like any of them.

    What any visit has `ignored` is ignored in it.
    """
    mean = _mean_scan(person, scans)
    if all(scan.ignored is None for scan in scans):
        return mean
    marks = np.zeros(mean.grid.shape, np.float32)
    for scan, way in zip(scans, person.maps, strict=True):
        marks = without_ignored(marks, scan, way, mean.grid)
    return replace(mean, ignored=np.isnan(marks))


def _mean_scan(person: PersonFrame, scans: Sequence[Scan]) -> Scan:
    grid, maps, heads = person.grid, list(person.maps), [s.head for s in scans if s.head]
    if len(heads) < len(scans):
        return _as_scan(_mean(scans, maps, grid, 3), scans, maps)
    head = _mean(heads, maps, around_heads(grid, heads, maps), 3)
    shares = (
        np.where(np.isnan(pull(*pair, grid, 0)), np.nan, brain_share(*pair, grid))
        for pair in zip(scans, maps, strict=True)
    )
    inside = covered_mean(shares, np.ones(len(scans))) > 0.5
    brain = np.maximum(Transform().resample(head, grid, order=0).data, _FAINTEST) * inside
    return replace(
        _as_scan(Image(brain, grid.affine), scans, maps), head=_as_scan(head, heads, maps)
    )


def align_person(
    reference: Reference, template: Scan, person: PersonFrame, poses: Sequence[Array]
) -> Alignment:
    """A person's template in the reference's frame, from the `poses` that their visits have."""
    found = [np.linalg.solve(way.affine, p) for way, p in zip(person.maps, poses, strict=True)]
    return align_from(reference, template, np.mean(found, axis=0))


def _mean(scans: Sequence[Scan], maps: Sequence[Transform], grid: Grid, order: int = 1) -> Image:
    """NaN where no visit's field of view reaches."""
    pulled = list(spread(lambda pair: pull(*pair, grid, order), zip(scans, maps, strict=True)))
    mean = covered_mean(pulled, np.ones(len(scans))).clip(0)
    mean[reduce(np.logical_and, map(np.isnan, pulled))] = np.nan
    return Image(mean, grid.affine)


def _as_scan(mean: Image, scans: Sequence[Scan], maps: Sequence[Transform]) -> Scan:
    """The mean of the scans, cropped as any scan is, but with its intensities left as they are.

    A scan is cut only along its own axes. So where the visits' fields of view end obliquely, the
    mean is cut where the first of its anatomy ends: the rest would pass for background.
    """
    known = Image(np.nan_to_num(mean.data), mean.affine)
    box = prepare(known)
    start = np.rint(mean.grid.to_voxels(box.grid.to_world(np.zeros(3))))
    limits, cut = np.column_stack([start, start + box.grid.shape]), box.cut.copy()
    unseen, anatomy = np.isnan(mean.data), known.data > FOREGROUND
    for axis, side in _cut_faces(scans, maps, mean.grid):
        ends = np.nonzero(anatomy & np.roll(unseen, 1 - 2 * side, axis))[axis]
        if len(ends):
            limits[axis, side], cut[axis, side] = ends.min() + 1 if side else ends.max(), True
    if (np.diff(limits)[:, 0] < _LEAST_KEPT * np.array(box.grid.shape)).any():
        grid, cut = box.grid, box.cut
    else:
        grid = subgrid(mean.grid, *limits.T)
    scale = float(np.mean([scan.scale for scan in scans]))
    return Scan(Transform().resample(known, grid, order=0), scale, cut, offset=scans[0].offset)


def _cut_faces(
    scans: Sequence[Scan], maps: Sequence[Transform], grid: Grid
) -> set[tuple[int, int]]:
    """The axis and side of the grid that is nearest to each cut face of the scans."""
    faces = set()
    for scan, way in zip(scans, maps, strict=True):
        axes = np.linalg.solve(way.affine @ grid.affine, scan.grid.affine)[:3, :3]
        for axis, side in np.argwhere(scan.cut):
            outward = axes[:, axis] * (2 * side - 1)
            nearest = int(np.abs(outward).argmax())
            faces.add((nearest, int(outward[nearest] > 0)))
    return faces
