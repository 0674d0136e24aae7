"""Where each tissue may lie in a human brain, from MNI152, and that template's fit to a scan."""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.grids import regrid, resize, subgrid, working_order
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.template import mni152
from atlasmith.registration.deformable import register_deformable
from atlasmith.registration.linear import register_linear
from atlasmith.registration.scan import Scan
from atlasmith.registration.schedules import schedule
from atlasmith.registration.symmetric import Pass, register_symmetric

GREY, WHITE, FLUID, MAY_BE_GREY, NUCLEI, NUCLEUS, INTERIOR = range(7)
"""The priors: three shares; how far grey intensity can be grey matter; where the deep nuclei and
the brain stem are, and the share of grey matter in the solid tissue there; and what lies well below
the brain's surface."""

SPACING = 2.0  # Millimetres at which the template is registered; it holds no finer detail.
_BLUR = 0.35
_CORE = 4.0  # Millimetres by which brains' surfaces differ after an affine map.
_PLAINLY_POSED = 0.9  # The right contrast reaches this similarity in most brains, and no other.
# The tissues' typical intensities in T1 and in T2. Between them they find the pose of any contrast.
_CONTRASTS = ((0.65, 1.0, 0.25), (0.6, 0.42, 1.0))

# Places are in MNI millimetres.
_AROUND_VENTRICLES = (-42, -78, -6), (42, 40, 38)
_IN_VENTRICLES = (-10, -10, 23), (10, -10, 23)
_BASE = (-26, -56, -56), (26, 8, -6)  # Here white matter meets fluid: the stem, the optic tracts.
_WALL = 4.0  # Within this of a lateral ventricle, thin grey matter is the template's own blur.
_SURE_GREY = 0.7  # Beside the ventricles, a voxel is grey only as far as its prior reaches this.
_ELLIPSOIDS = ((0, -7, 7), (34, 32, 19)), ((0, -29, -30), (19, 17, 27))  # The nuclei; the stem.
_PALE = 0.1, 0.65  # The template's shares of grey matter at which a nucleus begins, and is solid.
DEEP = (-46, -58, -36), (46, 42, 42)
"""The box around the deep nuclei, the hippocampi and the ventricles' bodies."""
_FEATHER = 6.0  # Millimetres over which the deep registration takes over.
_DEEP_SPACING = 1.4
# The first pass is stiff, and takes back what a lesion has stretched the nucleus beside it.
_DEEP_PASSES = [
    Pass(3, 1.5, 16, detail=0.4, gain=1.0, tension=0.15, momentum=0.63, share=0.0),
    Pass(2, 1, 28, detail=0.65, gain=1.0, tension=0.045, momentum=0.63, share=0.0),
]

_loading = threading.Lock()


@dataclass(frozen=True, eq=False)
class Priors:
    """`maps` (7, ...) on `grid`, and the three tissues' shares at 1 mm on `fine`."""

    grid: Grid
    maps: Array
    fine: Grid
    fine_shares: Array

    def painted(self, levels: Array) -> Scan:
        """The template in the contrast that gives the tissues these intensities."""
        return prepare(Image(np.tensordot(levels, self.maps[:3], 1), self.grid.affine))

    def shares_at(self, coordinates: Array) -> Array:
        """(3, n) for positions (3, n) among the voxels of `grid`."""
        points = np.ascontiguousarray(coordinates)[:, None, None]
        return np.stack([sample(share, points, 1).ravel() for share in self.maps[:3]])

    @functools.cached_property
    def deep(self) -> tuple[Grid, Array]:
        """The shares in and around the box `DEEP`."""
        grid = regrid(_boxed(self.fine, np.array(DEEP) + np.array([[-8], [8]])), _DEEP_SPACING)
        parts = (one.astype(np.float32) for one in self.fine_shares)
        return grid, np.stack([resize(one, self.fine, grid, _BLUR) for one in parts])

    @functools.cached_property
    def interleaved(self) -> Array:
        """`maps` with the priors last and a rim of zeros, as `unmix` reads them."""
        return np.pad(np.moveaxis(self.maps, 0, -1), [(1, 1), (1, 1), (1, 1), (0, 0)]).copy()

    @functools.cached_property
    def core(self) -> Array:
        """The solid tissue that an affine map lays inside any whole brain."""
        depth = ndimage.distance_transform_edt(self.maps[:3].sum(axis=0) > 0.5, self.grid.spacing)
        return (depth > _CORE) & (self.maps[GREY] + self.maps[WHITE] > 0.6)

    @functools.cached_property
    def typical(self) -> list[Scan]:
        return [self.painted(np.array(contrast)) for contrast in _CONTRASTS]


@dataclass(frozen=True, eq=False)
class TemplateFit:
    """The map from a scan to the template: one for the `whole` brain, and a finer `deep` in it."""

    whole: Transform
    deep: Transform

    STORED_AS: ClassVar = {"whole": "whole/", "deep": "deep/"}

    def coordinates(self, grid: Grid, template: Grid) -> Array:
        """As `Transform.coordinates`, for a grid with the scan's axes."""
        found = self.whole.coordinates(grid, template)
        if self.deep.field is None:
            return found
        corners = grid.to_voxels(self.deep.field.grid.corners)
        start = np.ceil(corners.min(axis=0)).clip(0).astype(int)
        stop = np.floor(corners.max(axis=0) + 1).clip(start, grid.shape).astype(int)
        share = np.ones((1, 1, 1), np.float32)
        for axis, (length, step) in enumerate(zip(stop - start, grid.spacing, strict=True)):
            inward = np.minimum(np.arange(length), np.arange(length)[::-1]) * step - 2 * SPACING
            share = share * np.moveaxis((inward / _FEATHER).clip(0, 1)[:, None, None], 0, axis)
        part = found[(slice(None), *map(slice, start, stop))]
        part += share * (self.deep.coordinates(subgrid(grid, start, stop), template) - part)
        return found


def priors() -> Priors:
    with _loading:
        return _priors()


def pose(scan: Scan, levels: int = 3) -> Transform:
    """The affine map from a brain of any contrast to the template; rough with fewer `levels`."""
    fits = []
    for typical in priors().typical:
        fits.append(register_linear(scan, typical, levels=levels))
        if fits[-1].similarity > _PLAINLY_POSED:
            break
    return Transform(max(fits, key=lambda fit: fit.similarity).fixed_to_moving)


def deform(scan: Scan, levels: Array, start: Transform) -> Transform:
    return register_deformable(scan, priors().painted(levels), start, schedule(scan.grid, "fast"))


def refine_deep(scan: Scan, levels: Array, whole: Transform) -> TemplateFit:
    """Register the box `DEEP` again with a finer field, since small structures lie there."""
    box = np.array(np.meshgrid(*zip(*DEEP, strict=True))).reshape(3, -1).T
    own = _boxed(scan.grid, Transform(np.linalg.inv(whole.affine)).map_points(box))
    if (own.spacing * own.shape).min() < 4 * _FEATHER:
        return TemplateFit(whole, Transform(whole.affine))
    grid, cut = regrid(own, _DEEP_SPACING / own.spacing), np.ones((3, 2), bool)
    ignored = None if scan.ignored is None else ~scan.counted(grid)
    values, (deep, shares) = resize(scan.image.data, scan.grid, grid, _BLUR), priors().deep
    part = Scan(Image(values, grid.affine), 1.0, cut, ignored=ignored)
    painted = Scan(Image(np.tensordot(levels, shares, 1), deep.affine), 1.0, cut)
    return TemplateFit(whole, register_symmetric(part, painted, whole, _DEEP_PASSES))


def _boxed(grid: Grid, points: Array) -> Grid:
    """The part of a grid that lies around some places."""
    voxels = grid.to_voxels(points)
    start = np.floor(voxels.min(axis=0)).clip(0).astype(int)
    return subgrid(grid, start, np.ceil(voxels.max(axis=0) + 1).clip(start, grid.shape).astype(int))


@functools.cache
def _priors() -> Priors:
    t1, grey, white = (working_order(mni152(name)) for name in ("t1", "gm", "wm"))
    fine, inside = t1.grid, t1.data > 0
    shares = np.stack([grey.data, white.data, np.maximum(1 - grey.data - white.data, 0)]) * inside
    wall = _clear_walls(shares, fine)
    base, stalks = _box(fine, _BASE), np.zeros(fine.shape, np.float32)
    stalks[base] = np.clip((_beyond_grey(shares[GREY][base]) - 1.5) / 1.5, 0, 1)
    grid = regrid(fine, SPACING / fine.spacing)
    *coarse, wall, stalks = (resize(part, fine, grid, _BLUR) for part in (*shares, wall, stalks))
    depth = ndimage.distance_transform_edt(sum(coarse) > 0.5, grid.spacing)
    interior = np.clip((depth - 7) / 3, 0, 1)
    # Folds are registered to within a few millimetres, so cortex may lie that far from its prior.
    deep_white = np.clip(1 - ndimage.gaussian_filter(coarse[GREY], 0.8) / 0.25, 0, 1) * interior
    beside = np.clip(coarse[GREY] / _SURE_GREY, 0, 1)
    may_be_grey = wall * beside + (1 - wall) * (1 - np.clip(2 * deep_white, 0, 1))
    may_be_grey *= 1 - stalks
    places = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    nuclei, stem = (
        np.clip((1 - np.linalg.norm((places - centre) / radii, axis=-1)) * 8, 0, 1)
        for centre, radii in _ELLIPSOIDS
    )
    # The template's own shares follow its intensity, so they miss the paler parts of the nuclei.
    share = coarse[GREY] / np.maximum(coarse[GREY] + coarse[WHITE], 1e-3)
    nucleus = np.interp(share, _PALE, (0, 1)) * (1 - stem)
    maps = np.stack([*coarse, may_be_grey, np.maximum(nuclei, stem), nucleus, interior])
    return Priors(grid, maps.astype(np.float32), fine, shares.astype(np.float16))


def _clear_walls(shares: Array, grid: Grid) -> Array:
    """Give the grey rim between the lateral ventricles and white matter to those two, in place.

    Returns where the ventricles and their walls are.
    """
    box = _box(grid, _AROUND_VENTRICLES)
    part = shares[(slice(None), *box)]
    pieces = ndimage.label(part[FLUID] > 0.6)[0]
    seeds = grid.to_voxels(np.array(_IN_VENTRICLES, float)).astype(int) - [
        axis.start for axis in box
    ]
    away = ndimage.distance_transform_edt(~np.isin(pieces, pieces[tuple(seeds.T)]))
    rim = part[GREY] * np.clip(_beyond_grey(part[GREY]) - 1.5, 0, 1) * (away < _WALL)
    part += np.array([-1, 0.55, 0.45], np.float32)[:, None, None, None] * rim
    wall = np.zeros(grid.shape, np.float32)
    wall[box] = np.clip((_WALL + 5 - away) / 3, 0, 1)
    return wall


def _beyond_grey(grey: Array) -> Array:
    """Millimetres from grey matter that is too thick to be the blur between the other tissues."""
    thick = ndimage.grey_dilation(ndimage.grey_opening(grey, 4), 3)
    return ndimage.distance_transform_edt(np.minimum(grey, thick) <= 0.55)


def _box(grid: Grid, corners: Sequence[Sequence[float]]) -> tuple[slice, ...]:
    voxels = grid.to_voxels(np.array(corners, float)).astype(int)
    return tuple(map(slice, voxels.min(axis=0), voxels.max(axis=0)))
