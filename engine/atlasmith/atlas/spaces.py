"""Public templates: whether a parcellation fits one, and the map from an atlas to it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resolution
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.registration.pair import deform, find_pose
from atlasmith.registration.scan import FOREGROUND, Scan
from atlasmith.registration.schedules import schedule

_MOST_SIZE_RATIO = 1.5  # In length. MNI152 is 1.25 times a small adult's brain, and 1.7 a baby's.
_MOST_VIEW_RATIO = 5  # A field of view with the neck is about twice as long as the brain.
_SLACK = 0.02  # Of the brain's length: regions may reach so far beyond the template's mask.
_LEAST_INSIDE = 0.97
# Regions that fill more than a hemisphere reach the brain's edge on all sides but one, the stem's.
_WHOLE, _MOST_GAP = 0.55, 0.03
_LEAST_SHARE = 0.001  # Of the brain; a mouse's regions fill a quarter of this in a human's.
_LEAST_COHERENCE = 0.5  # Most neighbours share a region, whereas a scan's differ in intensity.
_SIDES = {
    -1: re.compile(r"(?<![a-z])(left|lh)(?![a-z])", re.IGNORECASE),
    1: re.compile(r"(?<![a-z])(right|rh)(?![a-z])", re.IGNORECASE),
}


@dataclass(frozen=True, eq=False)
class Space:
    """A template's stripped `brain`, and the `grid` of its file."""

    name: str
    brain: Scan
    grid: Grid

    STORED_AS: ClassVar = {"brain": "brain/", "grid": "grid/"}


def check_view(space: Space, scan: Grid, whose: str) -> None:
    """Refuse a space that a scan's header already rules out."""
    if scan.ndim != space.grid.ndim:
        raise InputError(
            f"The space {space.name} is {space.grid.ndim}D, and {whose} is {scan.ndim}D. Give a "
            f"{scan.ndim}D template's file as the space."
        )
    view, brain = _length(scan), _length(space.brain.grid)
    if not 1 / _MOST_SIZE_RATIO < view / brain < _MOST_VIEW_RATIO:
        raise _other_size(space, f"is {brain:.0f} mm long, and all of {whose} is {view:.0f} mm")


def map_to_space(brain: Scan, space: Space) -> Transform:
    """From an atlas's brain to the space, in whatever contrast each is."""
    own, theirs = _volume(brain), _volume(space.brain)
    if abs(np.log(own / theirs)) > brain.grid.ndim * np.log(_MOST_SIZE_RATIO):
        raise _other_size(space, f"is {theirs / own:.2g} times as large as the cohort's")
    pose = find_pose(brain, space.brain)
    if not pose.check.aligned:
        raise InputError(
            f"The cohort cannot be mapped to the space {space.name}. {pose.check.doubt} Choose "
            "a space of the same species and age, or none."
        )
    start, levels = Transform(pose.fixed_to_moving), schedule(brain.grid, "standard")
    return deform(brain, space.brain, start, levels, pose.check.metric)


def check_parcellation(regions: Segmentation, space: Space, file: str) -> None:
    """Refuse regions that were not drawn on this space. They may be on any grid."""
    data, brain = regions.data, space.brain
    drawn = data != 0
    if not drawn.any():
        raise InputError(f"The parcellation {file} has no regions: every voxel is 0.")
    axis = regions.grid.axes[0]
    if (data == np.roll(data, 1, axis))[drawn].mean() < _LEAST_COHERENCE:
        raise InputError(
            f"The parcellation {file} looks like a scan: neighbouring voxels mostly differ. Give "
            "the file that holds the regions' ids."
        )
    misfit = f"The parcellation {file} does not fit the space {space.name}: "
    way_out = ". Give the template that it was drawn on as the space."
    if regions.ndim != space.grid.ndim:
        raise InputError(f"{misfit}it is {regions.ndim}D, the space {space.grid.ndim}D{way_out}")
    reach = np.rint(_SLACK * _length(brain.grid) / brain.grid.spacing).astype(int)
    reach *= np.array(brain.grid.shape) > 1
    mask = np.pad(ndimage.binary_fill_holes(brain.mask.data), reach[:, None])
    near = ndimage.maximum_filter(mask, 2 * reach + 1)
    shift = np.eye(4)
    shift[:3, 3] = -reach
    inside = Transform().resample(Image(near, brain.grid.affine @ shift), regions.grid, order=0)
    if (share := inside.data[drawn].mean()) < _LEAST_INSIDE:
        raise InputError(f"{misfit}{1 - share:.0%} of its regions lie outside the brain{way_out}")
    filled = drawn.sum() * regions.grid.voxel_volume / _volume(brain)
    if filled < _LEAST_SHARE and _length(regions.grid) < _length(brain.grid) / _MOST_VIEW_RATIO:
        raise InputError(f"{misfit}it is only {_length(regions.grid):.0f} mm long{way_out}")
    if filled > _WHOLE:  # One person's segmentation can lie wholly inside the larger MNI152.
        gaps = np.abs(_box(drawn, regions.grid) - _box(brain.mask.data > 0, brain.grid))
        if (gap := np.sort(gaps.ravel())[-2]) > _MOST_GAP * _length(brain.grid):
            raise InputError(f"{misfit}its outline is {gap:.2g} mm from the brain's{way_out}")


def check_sides(regions: Segmentation, names: Mapping[int, str], file: str) -> None:
    """Refuse a parcellation whose regions named left lie to the right of those named right."""

    def rightward(ids: Iterable[int]) -> float:
        voxels = np.argwhere(np.isin(regions.data, list(ids)))
        return float(regions.grid.to_world(voxels.mean(axis=0))[0]) if len(voxels) else np.nan

    left, right = (
        rightward(id for id, name in names.items() if side.search(name)) for side in _SIDES.values()
    )
    if left > right:
        raise InputError(
            f"The parcellation {file} is mirrored: the regions named left lie on the right. "
            "Its header or its table of names is wrong. Give a corrected copy as a file."
        )


def _other_size(space: Space, how: str) -> InputError:
    return InputError(
        f"The space {space.name} does not suit this cohort: its brain {how}. Is it of another "
        "species or age, or is a voxel size wrong? Choose a template of the same kind of brain, "
        "by its TemplateFlow name or as a file."
    )


def _box(inside: Array, grid: Grid) -> Array:
    """The least and the greatest world coordinates of some voxels, (2, 3)."""
    points = grid.to_world(np.argwhere(inside))
    return np.array([points.min(axis=0), points.max(axis=0)])


def _length(grid: Grid) -> float:
    return float((grid.spacing * grid.shape)[grid.axes].max())


def _volume(brain: Scan) -> float:
    return np.count_nonzero(brain.image.data > FOREGROUND) * brain.grid.voxel_volume


_CORRECTIONS = 6  # An inverted field is exact only at its own voxels.


@dataclass(frozen=True, eq=False, repr=False)
class InSpace:
    """How an atlas, a subject or the common frame lies in the space `name`.

    `grid` is that of the space's template. Points are (..., 3) in RAS millimetres. A subject gets
    there through its atlas; for an atlas `atlas_to_own` is the identity.
    """

    name: str
    grid: Grid
    atlas_to_space: Transform
    atlas_grid: Grid
    atlas_to_own: Transform = field(default_factory=Transform)

    @cached_property
    def _space_to_atlas(self) -> Transform:
        return self.atlas_to_space.inverse()

    @cached_property
    def _own_to_atlas(self) -> Transform:
        return self.atlas_to_own.inverse()

    @cached_property
    def space_to_own(self) -> Transform:
        """The whole chain as one map. Its field needs no finer voxels than the atlas has."""
        grid = regrid(self.grid, np.maximum(resolution(self.atlas_grid) / self.grid.spacing, 1))
        return self.atlas_to_own.after(self._space_to_atlas, grid)

    def to_space(self, points: Array) -> Array:
        """The space's coordinates of points."""
        return self.atlas_to_space.map_points(self._own_to_atlas.map_points(points))

    def from_space(self, points: Array) -> Array:
        """Where the space's coordinates lie here: the places that `to_space` gives them for."""
        aim = np.array(points, float)
        for _ in range(_CORRECTIONS):
            found = self.atlas_to_own.map_points(self._space_to_atlas.map_points(aim))
            aim += points - self.to_space(found)
        return found

    def format(self, point: Array) -> str:
        """Coordinates as papers give them, about as finely as the template's voxels."""
        digits = max(int(np.ceil(-np.log10(resolution(self.grid)) - 0.1)), 0)
        return ", ".join(f"{value:z.{digits}f}" for value in point)

    def warp_image(self, image: Image, outside: float = 0.0, order: int = 1) -> Image:
        """Bring an image from here onto the space's grid; `order` 0 takes the nearest voxel."""
        coordinates = self.space_to_own.coordinates(self.grid, image.grid)
        return Image(sample(image.data, coordinates, order, fill=outside), self.grid.affine)

    def warp_segmentation(self, segmentation: Segmentation) -> Segmentation:
        coordinates = self.space_to_own.coordinates(self.grid, segmentation.grid)
        return warp_segmentation(segmentation, coordinates, self.grid)

    def __repr__(self) -> str:
        return f"InSpace({self.name})"
