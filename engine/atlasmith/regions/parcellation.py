"""A parcellation's regions in a human brain, from the fractions of its tissues.

Registration leaves a region's border a millimetre or two off. So each tissue of a voxel goes to the
region that has that tissue at its place: the fluid beside a hippocampus to the ventricle. That is
worked out once, in the template of the tissues.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from atlasmith.core.compiled import kernel
from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.grids import regrid
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.progress import checkpoint
from atlasmith.prepare.priors import DEEP, FLUID, GREY, SPACING, WHITE, priors
from atlasmith.prepare.tissue_kernels import LESION, OTHER
from atlasmith.prepare.tissues import Tissues

_MADE_OF = 0.28  # A region keeps grey and white matter if it has this share of each: the putamen.
_PLEXUS = 1.2  # Millimetres inside a ventricle, from where solid tissue counts as part of it.
_REACH = 2.5, 2.5, 8.0  # Millimetres that a border may move, for each tissue.
# Deep structures hold white matter of their own, so a voxel counts for one until it is half white.
# Their voxels that show fluid hide some more of it behind white matter, as at the alveus.
_STILL_GREY, _ALL_FLUID = 0.5, 0.7
_IS_MNI = 2.5  # Millimetres that the template moves to fit another edition of itself.


@dataclass(frozen=True, eq=False)
class Parcels(Segmentation):
    """Each voxel's likeliest region, and the regions' volumes from the fractions behind that."""

    ids: Array
    sizes: Array
    """(3, regions) in cubic millimetres: the volume, its grey matter, and what a mask hides."""

    def volumes(self) -> dict[int, float]:
        return self._row(0)

    def grey_volumes(self) -> dict[int, float]:
        return self._row(1)

    def hidden_volumes(self) -> dict[int, float]:
        """What a lesion mask, or anything else that is no tissue, takes up of each region."""
        return self._row(2)

    def _row(self, row: int) -> dict[int, float]:
        found = zip(self.ids.tolist(), self.sizes[row].tolist(), strict=True)
        return {id: size for id, size in found if size > 0}


@dataclass(frozen=True, eq=False)
class RegionsByTissue:
    """For each tissue and voxel of the priors' fine grid, a position among `ids`; 0 is no
    region."""

    ids: Array
    codes: Array

    def in_brain(self, tissues: Tissues) -> Parcels:
        grid, fine = tissues.grid, priors().fine
        coordinates = tissues.fit.coordinates(grid, fine)
        corners = np.sort(fine.to_voxels(np.array(DEEP, float)), axis=0).astype(np.float32)
        # A large voxel is looked up at eight points within it.
        steps = np.linalg.solve(fine.affine, tissues.fit.whole.affine @ grid.affine)[:3, :3]
        spread = np.indices((2, 2, 2)).reshape(3, -1) / 2 - 0.25
        offsets = (steps @ spread).T if grid.spacing.max() > 1.3 else np.zeros((1, 3))
        sizes, likeliest = np.zeros((3, len(self.ids))), np.zeros(grid.shape, np.uint16)
        offsets = np.ascontiguousarray(offsets, np.float32)
        _share_out(tissues.fractions, coordinates, offsets, self.codes, corners, sizes, likeliest)
        _absorb_strays(likeliest)
        data = self.ids.astype(np.int32 if np.abs(self.ids).max() > 32767 else np.int16)[likeliest]
        return Parcels(data, grid.affine, self.ids[1:], sizes[:, 1:] * grid.voxel_volume)


def regions_by_tissue(
    regions: Segmentation, space: Tissues, fluid: Sequence[int]
) -> RegionsByTissue:
    """From regions that are drawn on a brain whose tissues are `space`.

    The regions `fluid` are of CSF, whatever the template shows. What has no region counts as one
    wherever it has that tissue.
    """
    fine, shares = priors().fine, priors().fine_shares
    coded = labelspace.encode(carried(regions, _from_template(space), fine))
    codes, flat = np.ascontiguousarray(coded.codes), coded.codes.ravel()
    grey, white, wet = (np.bincount(flat, share.ravel(), len(coded.ids)) for share in shares)
    is_wet = np.isin(coded.ids, fluid) | (wet > grey + white)
    made_of = [~is_wet & (own >= _MADE_OF * (grey + white)) for own in (grey, white)] + [is_wet]
    likeliest = shares.argmax(axis=0)
    found = np.zeros((*fine.shape, 3), np.uint16)
    for tissue, reach in enumerate(_REACH):
        checkpoint()
        unnamed = (likeliest == tissue) & (shares[tissue] > 0)
        if tissue == FLUID:  # Ventricles are drawn a little within their walls.
            unnamed &= ~ndimage.maximum_filter(is_wet[codes], 5)
        fits = np.where(codes > 0, made_of[tissue][codes], unnamed)
        distance, nearest = ndimage.distance_transform_edt(~fits, return_indices=True)
        if tissue != FLUID:  # Solid tissue well inside a ventricle is its choroid plexus.
            distance[is_wet[codes] & (distance > _PLEXUS)] = np.inf
        near = (distance <= reach) & fits.any()
        found[..., tissue] = np.where(near, codes[tuple(nearest)], 0 if tissue == FLUID else codes)
    return RegionsByTissue(np.asarray(coded.ids, np.int64), found)


def carried(regions: Segmentation, scan_to_space: Transform, grid: Grid) -> Segmentation:
    """The space's regions on a scan's grid, as they are."""
    coordinates = scan_to_space.coordinates(grid, regions.grid)
    return labelspace.warp_segmentation(regions, coordinates, grid)


def _from_template(space: Tissues) -> Transform:
    """A space that is MNI152 already stays as it is: registration would only add its own error."""
    grid = regrid(space.grid, np.maximum(SPACING / space.grid.spacing, 1))
    brain = Transform().resample(space, grid, order=0).data > 0
    world = Grid(grid.shape, np.eye(4))
    places = space.fit.coordinates(grid, world)
    own = Transform().coordinates(grid, world)
    if np.percentile(np.linalg.norm(places - own, axis=0)[brain], 90) < _IS_MNI:
        return Transform()
    affine = space.fit.whole.affine
    vectors = np.tensordot(
        np.linalg.inv(affine)[:3], np.vstack([places, np.ones_like(places[:1])]), 1
    )
    return Transform(affine, Field(grid, (vectors - own).astype(np.float32))).inverse()


@kernel
def _share_out(
    fractions: Array,
    coordinates: Array,
    offsets: Array,
    codes: Array,
    deep: Array,
    sizes: Array,
    likeliest: Array,
) -> None:
    """Add each voxel's tissues to the `sizes` of their regions, and note the region with most."""
    votes, voted = np.zeros(sizes.shape[1]), np.zeros(3 * len(offsets), np.int64)
    share, place, part = np.zeros(3), np.zeros(3, np.int64), 1 / len(offsets)
    for i in range(likeliest.shape[0]):
        for j in range(likeliest.shape[1]):
            for k in range(likeliest.shape[2]):
                grey, fluid = fractions[GREY, i, j, k] / 255, fractions[FLUID, i, j, k] / 255
                white, other = fractions[WHITE, i, j, k] / 255, fractions[OTHER, i, j, k] / 255
                lesion = fractions[LESION, i, j, k] / 255
                if grey + white + fluid + lesion + other == 0:
                    continue
                share[GREY], share[WHITE], share[FLUID] = grey, white + lesion, fluid
                inward = np.inf
                for axis in range(3):
                    at = coordinates[axis, i, j, k]
                    inward = min(inward, at - deep[0, axis], deep[1, axis] - at)
                if inward > 0 and grey > 0:
                    firm = min(inward / 6, 1)
                    gained = min(white, grey * _STILL_GREY / (1 - _STILL_GREY)) * firm
                    lost = min(grey, fluid / _ALL_FLUID - fluid) * firm
                    share[GREY] += gained - lost
                    share[WHITE] -= gained
                    share[FLUID] += lost
                for n in range(len(offsets)):
                    for axis in range(3):
                        at = int(np.floor(coordinates[axis, i, j, k] + offsets[n, axis] + 0.5))
                        place[axis] = min(max(at, 0), codes.shape[axis] - 1)
                    own = codes[place[0], place[1], place[2]]
                    sizes[1, own[GREY]] += grey * part
                    sizes[2, own[GREY]] += other * part
                    for tissue in range(3):
                        sizes[0, own[tissue]] += share[tissue] * part
                        votes[own[tissue]] += share[tissue]
                        voted[3 * n + tissue] = own[tissue]
                most = other * len(offsets)
                for code in voted:
                    if votes[code] > most:
                        most, likeliest[i, j, k] = votes[code], code
                    votes[code] = 0


@kernel
def _absorb_strays(codes: Array) -> None:
    """A voxel that has no face in common with its own region joins the one with most of its
    faces."""
    around = np.zeros(6, codes.dtype)
    for _ in range(2):
        for i in range(1, codes.shape[0] - 1):
            for j in range(1, codes.shape[1] - 1):
                for k in range(1, codes.shape[2] - 1):
                    own = codes[i, j, k]
                    if own == 0 or codes[i, j, k - 1] == own or codes[i, j, k + 1] == own:
                        continue
                    around[0], around[1] = codes[i - 1, j, k], codes[i + 1, j, k]
                    around[2], around[3] = codes[i, j - 1, k], codes[i, j + 1, k]
                    around[4], around[5] = codes[i, j, k - 1], codes[i, j, k + 1]
                    most = 0
                    for code in around:
                        count = 7 if code == own else np.sum(around == code)
                        if count > most:
                            most, codes[i, j, k] = count, code


def warm_up() -> None:
    """Compile the kernels."""
    fractions, codes = np.zeros((5, 2, 2, 2), np.uint8), np.zeros((2, 2, 2, 3), np.uint16)
    places, points = np.zeros((3, 2, 2, 2), np.float32), np.zeros((2, 3), np.float32)
    likeliest = np.zeros((2, 2, 2), np.uint16)
    _share_out(fractions, places, points, codes, points, np.zeros((3, 1)), likeliest)
    _absorb_strays(likeliest)
