"""Carrying outlines from the subjects and atlases that have them to a scan that has not.

Everything happens in a box around the regions, so a small region costs little in a large scan.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import ndimage, special

from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.fields import Field, mix
from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.progress import checkpoint
from atlasmith.prepare.intensity import template_scan
from atlasmith.regions.corrector import UNTRAINED, Corrector, Disputes, find_disputes
from atlasmith.regions.drawing import bounding_box, box_around, corners, covering
from atlasmith.regions.votes import UNKNOWN, Ballot, Votes, texture
from atlasmith.registration.pair import register_scans
from atlasmith.registration.scan import Scan, pull

_SOURCE_MARGIN, _TARGET_MARGIN = 8, 3  # In voxels.
_ALONG_EDGE = 0.1  # How much more often than by chance a border must face the image's gradient.


@dataclass(frozen=True, eq=False)
class Example:
    """One source's outlines, cut out of its scan or atlas.

    `regions` holds codes: the position of each region's id among those that are carried together,
    from 1, and `UNKNOWN` beyond the field of view. `texture` and `changed` lie on the same grid.
    """

    regions: Segmentation
    texture: Array
    from_template: Transform
    hull: Array
    """Points (n, 3) of the cohort's template that surround the regions."""
    changed: Array | None = None
    """Where the outlines differ from the parcellation's regions, if they correct those."""

    STORED_AS: ClassVar = {"regions": "regions/", "from_template": "from_template/"}


@dataclass(frozen=True, eq=False)
class Patch:
    """The regions `ids`, drawn or carried, in a box of a scan, with each one's size and its doubt,
    from 0 to 1."""

    regions: Segmentation
    ids: Array
    sizes: Array
    doubts: Array
    changed: Array | None = None
    """Where these replace the parcellation's regions, if they are others' corrections of those."""

    STORED_AS: ClassVar = {"regions": "regions/"}


def example(
    scan: Scan,
    from_template: Transform,
    outlined: Segmentation,
    ids: Sequence[int],
    parcels: Segmentation | None = None,
) -> Example:
    """The regions `ids`, which ascend, of a scan's own; `parcels` are those that they correct."""
    start, stop = bounding_box(np.isin(outlined.data, ids)) or (np.zeros(3, int), np.ones(3, int))
    points = corners(subgrid(outlined.grid, start, stop))
    if parcels is not None and (box := bounding_box(np.isin(parcels.data, ids))):
        points = np.vstack([points, corners(subgrid(parcels.grid, *box))])
    grid = covering(points, outlined.grid, _SOURCE_MARGIN)
    codes, image = codes_on(outlined, ids, grid), _seen(scan, grid)
    changed = None
    if parcels is not None:
        changed = ndimage.maximum_filter(codes != codes_on(parcels, ids, grid), 3)
    codes[np.isnan(image) & (codes == 0)] = UNKNOWN

    inner = covering(points, outlined.grid, 1)
    lattice = np.indices((5, 5, 5)).reshape(3, -1).T / 4 * (np.array(inner.shape) - 1)
    hull = _to_template(from_template, inner).map_points(inner.to_world(lattice))
    if (field := from_template.field) is not None:
        start, stop = box_around(hull, field.grid, 2 * _SOURCE_MARGIN)
        if (stop > start).all():
            part = field.vectors[(slice(None), *map(slice, start, stop))].copy()
            from_template = replace(
                from_template, field=Field(subgrid(field.grid, start, stop), part)
            )
    regions = Segmentation(codes, grid.affine)
    return Example(regions, texture(_filled(image)), from_template, hull, changed)


def register_closely(template: Image, scan: Scan, start: Transform) -> Transform:
    """To the finished template, afresh from the affine. That pairs the folds better than an atlas's
    short first round does, and is worth its time for regions that fill much of a scan."""
    return register_scans(template_scan(template), scan, "standard", Transform(start.affine))


def codes_on(regions: Segmentation, ids: Sequence[int], grid: Grid) -> Array:
    """Each voxel's position among `ids`, from 1; 0 for any other region."""
    data = labelspace.warp_segmentation(
        regions, Transform().coordinates(grid, regions.grid), grid
    ).data
    position = np.searchsorted(ids, data).clip(0, len(ids) - 1)
    return np.where(np.asarray(ids)[position] == data, position + 1, 0).astype(np.uint16)


def narrowed(data: Array, grid: Grid) -> Segmentation:
    """In the smallest type that holds the ids."""
    largest = max(int(data.max()), -int(data.min()), 128)
    return Segmentation(data.astype(np.min_scalar_type(-largest - 1)), grid.affine)


def has_edge(scan: Scan, outlined: Segmentation, id: int) -> bool:
    """Whether a region's border follows edges in the image, as a nucleus's does and a ball's
    not."""
    if (box := bounding_box(outlined.data == id)) is None:
        return False
    grid = covering(corners(subgrid(outlined.grid, *box)), outlined.grid, 4)
    inside, image = codes_on(outlined, [id], grid).astype(np.float32), _filled(_seen(scan, grid))
    sigma = np.array([float(length > 1) for length in grid.shape])
    normal, slope = (
        np.array(np.gradient(ndimage.gaussian_filter(data, width * sigma), axis=tuple(grid.axes)))
        for data, width in ((inside, 1.0), (image, 0.6))
    )
    border = ndimage.maximum_filter(inside, 3) > ndimage.minimum_filter(inside, 3)
    normal, slope = normal[:, border], slope[:, border]
    lengths = (normal**2).sum(axis=0)
    facing = (normal * slope).sum(axis=0) ** 2 / ((slope**2).sum(axis=0) + 1e-6)
    return bool(facing.sum() > (1 / grid.ndim + _ALONG_EDGE) * lengths.sum())


class Target:
    """A scan that gets regions, in a box that holds all the examples' regions.

    `direct` gives the map from the scan to the nth example. Without it the maps are composed
    through the cohort's template, which takes no registration.
    """

    def __init__(
        self,
        scan: Scan,
        from_template: Transform,
        examples: Sequence[Example],
        ids: Sequence[int],
        direct: Callable[[], Iterable[Transform]] | None = None,
    ) -> None:
        self._scan, self._examples, self._ids = scan, examples, np.array([0, *ids], np.int64)
        self._from_template, self._direct = from_template, direct
        points = from_template.map_points(np.vstack([one.hull for one in examples]))
        whole = (scan.head or scan).grid
        start, stop = box_around(points, whole, _TARGET_MARGIN)
        self.grid = subgrid(whole, start, np.maximum(stop, start + 1))
        self._changed: list[Array] = []

    def as_drawn(self) -> Patch:
        """The examples' mean, without a look at the scan."""
        placed = ((way[0].regions, self._places(*way), 1.0) for way in self._ways())
        mean = labelspace.average(placed, self.grid)
        codes, count = np.append(0, mean.regions)[mean.codes], len(self._ids)
        unknown = np.bincount(mean.voxels, mean.values * (codes == UNKNOWN), self.grid.size)
        kept = codes != UNKNOWN
        values = mean.values[kept] / np.maximum(1 - unknown[mean.voxels[kept]], 1e-6)
        codes, values = codes[kept], np.minimum(values, 1).astype(np.float32)
        parts = mean.voxels[kept], codes.astype(np.uint16), values
        shares = labelspace.Probabilities(self.grid, self._ids[1:], *parts)
        unsure = np.bincount(codes, 2 * values * (1 - values), count)
        return self._patch(shares.most_likely().data, np.bincount(codes, values, count), unsure)

    def disputes(self) -> tuple[Votes, Disputes]:
        image = _filled(_seen(self._scan, self.grid))
        wanted, own = ndimage.maximum_filter(image != 0, 5), texture(image)
        ballot, points = Ballot(own, wanted, len(self._examples)), dict[bytes, Array]()
        for number, (one, first, then) in enumerate(self._ways()):
            field = then.field or Field(
                Grid((1, 1, 1), np.eye(4)), np.zeros((3, 1, 1, 1), np.float32)
            )
            if (key := field.grid.affine.tobytes()) not in points:  # Large boxes share their grid.
                points = {key: first.coordinates(self.grid, field.grid)}
            onward = np.linalg.solve(one.regions.affine, then.affine)
            vectors = np.moveaxis(mix(onward, field.vectors), 0, -1)
            affine = (onward @ field.grid.affine).astype(np.float32)
            ballot.place(number, points[key], vectors, affine, one.texture, one.regions.data)
        votes = ballot.count()
        return votes, find_disputes(votes, image, own)

    def fitted(self, corrector: Corrector) -> Patch:
        """The examples' votes, with what the corrector makes of those in dispute."""
        votes, disputes = self.disputes()
        odds = corrector.odds(disputes)
        if self._direct is not None:  # These votes are better than those that it learnt from.
            odds = (odds + UNTRAINED.odds(disputes)) / 2
        chance, count = special.expit(odds), len(self._ids)
        codes = votes.codes[0].copy()
        codes.ravel()[disputes.voxels[chance > 0.5]] = disputes.codes[1, chance > 0.5]
        unsure = np.tile(np.minimum(chance, 1 - chance), 2)
        return self._patch(
            self._ids[codes],
            np.bincount(codes.ravel(), minlength=count),
            np.bincount(disputes.codes.ravel(), unsure, count),
        )

    def _ways(self) -> Iterable[tuple[Example, Transform, Transform]]:
        """Each example, with the two maps that lead to it from the box, one after the other."""
        if self._direct is None:
            first = _to_template(self._from_template, self.grid)
            ways: Iterable[Transform] = (one.from_template for one in self._examples)
        else:
            first, ways = Transform(), self._direct()
        self._changed = []
        for one, then in zip(self._examples, ways, strict=True):
            checkpoint()
            if one.changed is not None:
                self._changed.append(sample(one.changed, self._places(one, first, then), 0) > 0)
            yield one, first, then

    def _places(self, one: Example, first: Transform, then: Transform) -> Array:
        return then.after(first, self.grid).coordinates(self.grid, one.regions.grid)

    def _patch(self, data: Array, voxels: Array, unsure: Array) -> Patch:
        # One subject's correction may be of its own fault alone; half of them show a common one.
        changed = np.mean(self._changed, axis=0) >= 0.5 if self._changed else None
        regions = narrowed(data, self.grid)
        doubts = np.where(voxels > 0, np.minimum(unsure / np.maximum(voxels, 1e-9), 1), 1)
        return Patch(
            regions, self._ids[1:], voxels[1:] * self.grid.voxel_volume, doubts[1:], changed
        )


def _to_template(from_template: Transform, grid: Grid) -> Transform:
    """The inverse, solved only where a box of the scan needs it."""
    if from_template.field is None:
        return from_template.inverse()
    points = apply_affine(np.linalg.inv(from_template.affine), corners(grid))
    return from_template.inverse(covering(points, from_template.field.grid, 1))


def _seen(scan: Scan, grid: Grid) -> Array:
    """NaN beyond the field of view. A head is not stripped, since outlines may cross its mask."""
    return pull(scan.head or scan, Transform(), grid)


def _filled(image: Array) -> Array:
    known = np.isfinite(image)
    return (
        image
        if known.all()
        else np.where(known, image, image[known].mean() if known.any() else 0).astype(np.float32)
    )
