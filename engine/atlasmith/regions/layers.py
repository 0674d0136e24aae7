"""One subject's regions from all their sources: a parcellation, its own outlines, and others'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from atlasmith.core.geometry.grids import subgrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.prepare.priors import FLUID
from atlasmith.prepare.tissues import Tissues
from atlasmith.regions.carrying import Patch, narrowed
from atlasmith.regions.drawing import Drawing, bounding_box, corners, covering
from atlasmith.regions.parcellation import Parcels
from atlasmith.regions.segment import dice

SAME_REGION = 0.3  # The least Dice of two outlines of one structure.
_STILL_SOLID = 0.25  # The most CSF in a voxel that a region of tissue may gain.
_WHOLE_BRAIN = 0.5  # Of the parcellation's volume.


def as_outlined(
    given: Segmentation | None, ids: Mapping[int, int], drawings: Mapping[int, Drawing]
) -> Patch:
    """A subject's or an atlas's own: the regions of a `given` file under new `ids`, and
    drawings."""
    points = [corners(drawing.grid) for drawing in drawings.values()]
    if given is not None and (box := bounding_box(np.isin(given.data, list(ids)))):
        points.append(corners(subgrid(given.grid, *box)))
    lattice = given.grid if given is not None else next(iter(drawings.values())).grid
    grid = covering(np.vstack(points or [lattice.to_world(np.zeros((1, 3)))]), lattice, 1)
    data, sizes = np.zeros(grid.shape, np.int64), dict.fromkeys(ids.values(), 0.0)
    if given is not None:
        values, places = np.unique(nearest(given, grid), return_inverse=True)
        data[:] = np.array([ids.get(value, 0) for value in values.tolist()])[places].reshape(
            data.shape
        )
        sizes |= Segmentation(data, grid.affine).volumes()
    for id, drawing in drawings.items():
        drawing.paint(data, grid, id)
        sizes[id] = drawing.count() * drawing.grid.voxel_volume
    order = sorted(sizes)
    volumes = np.array([sizes[id] for id in order])
    return Patch(narrowed(data, grid), np.array(order, np.int64), volumes, np.zeros(len(order)))


def combined(
    grid: Grid,
    parcels: Segmentation | None,
    corrections: Sequence[Patch],
    own: Sequence[Patch],
    tissues: Tissues | None = None,
    fluid: Sequence[int] = (),
) -> Parcels:
    """The parcellation's regions with their `corrections`, under the user's `own` regions.

    Later patches lie on top. An own region takes no volume from the regions that it covers.
    With `tissues`, others' corrections give CSF only to the regions `fluid`, and only CSF to those.
    Otherwise an outline of a young brain would fill the fluid around an old one's hippocampus.
    """
    patches, voxel = [*corrections, *own], grid.voxel_volume
    grid = covering(
        np.vstack([corners(grid), *(corners(one.regions.grid) for one in patches)]), grid
    )
    data = (
        np.zeros(grid.shape, np.int64)
        if parcels is None
        else nearest(parcels, grid).astype(np.int64)
    )
    sizes: dict[int, Array] = {}
    if isinstance(parcels, Parcels):
        sizes = dict(zip(parcels.ids.tolist(), parcels.sizes.T.copy(), strict=True))
    elif parcels is not None:
        sizes = {id: _size(volume) for id, volume in parcels.volumes().items()}

    for patch in corrections:
        before, (box, placed) = data.copy(), _placed(patch.regions, grid)
        if patch.changed is None:
            data[np.isin(data, patch.ids)] = 0
            changed = placed != 0
        else:
            changed = _placed(Image(patch.changed, patch.regions.affine), grid)[1] > 0
            changed &= (placed != 0) | np.isin(data[box], patch.ids)
            if tissues is not None:
                wet = nearest(tissues.fraction(FLUID), _part(patch.regions, grid))
                is_solid = (wet < _STILL_SOLID) & ~np.isin(data[box], fluid)
                changed &= (placed == 0) | np.where(np.isin(placed, fluid), wet > 0.5, is_solid)
        data[box][changed] = placed[changed]
        differs = data != before
        for sign, values in ((-1, before[differs]), (1, data[differs])):
            for id, count in zip(*np.unique(values[values != 0], return_counts=True), strict=True):
                was = sizes.get(int(id), _size(0))
                volume = max(was[0] + sign * count * voxel, 0)
                sizes[int(id)] = was * (volume / was[0]) if was[0] else _size(volume)
    for patch in own:
        box, placed = _placed(patch.regions, grid)
        data[box][placed != 0] = placed[placed != 0]
    for patch in (patch for patch in patches if patch.changed is None):
        sizes |= dict(zip(patch.ids.tolist(), map(_size, patch.sizes), strict=True))
    ids = sorted(sizes)
    table = np.array([sizes[id] for id in ids]).reshape(-1, 3).T
    return Parcels(narrowed(data, grid).data, grid.affine, np.array(ids, np.int64), table)


def shown_ids(
    given: Segmentation, parcels: Segmentation, offset: int, by_name: Mapping[int, int]
) -> dict[int, int]:
    """The id beside a parcellation of each region of a user's file.

    A file that mostly agrees with `parcels` has the parcellation's ids. Otherwise its regions are
    the user's own, but for those that have a parcel's name. One that parcellates the whole brain
    in another way gets no ids, since it would hide the parcellation.
    """
    ids, volume = given.regions.tolist(), sum(given.volumes().values())
    scores = dice(given, Segmentation(nearest(parcels, given.grid), given.affine))
    if 2 * sum(score > SAME_REGION for score in scores.values()) > len(ids):
        return {id: id for id in ids}
    if volume > _WHOLE_BRAIN * sum(parcels.volumes().values()):
        return {}
    return {id: by_name.get(id, id + offset) for id in ids if id > 0}


def nearest(image: Image, grid: Grid) -> Array:
    """The image's nearest voxel at each of the grid's, with its own type; zero outside."""
    between = np.linalg.solve(image.affine, grid.affine)
    if grid.shape == image.shape and np.allclose(between, np.eye(4), atol=1e-4):
        return image.data
    at = np.floor(Transform().coordinates(grid, image.grid) + 0.5).astype(np.int32)
    inside = ((at >= 0) & (at < np.reshape(image.shape, (3, 1, 1, 1)))).all(axis=0)
    return image.data.ravel()[np.ravel_multi_index(tuple(at), image.shape, "clip")] * inside


def _part(image: Image, grid: Grid) -> Grid:
    return covering(corners(image.grid), grid)


def _placed(image: Image, grid: Grid) -> tuple[tuple[slice, ...], Array]:
    """The box of a grid that holds the image, and the image there."""
    part = _part(image, grid)
    start = np.rint(grid.to_voxels(part.to_world(np.zeros(3)))).astype(int)
    return tuple(map(slice, start, start + part.shape)), nearest(image, part)


def _size(volume: float) -> Array:
    """A column of `Parcels.sizes` for a region whose tissues are not known."""
    return np.array([volume, np.nan, np.nan])
