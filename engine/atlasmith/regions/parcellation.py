"""Carrying a parcellation to a subject, with its borders moved to the subject's own tissues.

Registration leaves a region's border a millimetre or two off. A voxel whose tissue its region is
not made of therefore goes to the nearest region that is: fluid in the hippocampus to the
ventricle, grey matter in the white to the cortex. That depends only on the place and the tissue,
so it is worked out once, in the space.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.progress import checkpoint

_GREY, _WHITE, _CSF = 1, 2, 3
_MADE_OF = 0.28  # A region keeps grey and white matter if it has this share of each: the putamen.
_REACH = 4.0  # Millimetres that a border may move.
# In a mean of young brains the narrow parts of the ventricles look grey, so only their names tell.
_FLUID = re.compile(
    r"ventricle|aqueduct|cerebrospinal|(?<![a-z])(vent|csf)(?![a-z])", re.IGNORECASE
)


def is_fluid(name: str) -> bool:
    return bool(_FLUID.search(name))


def regions_by_tissue(regions: Segmentation, tissues: Segmentation, fluid: Sequence[int]) -> Array:
    """For each tissue, the region that a voxel of it belongs to at each place: (3, *shape).

    Both are the space's, on one grid. The regions `fluid` are of CSF, whatever the space shows.
    What has no region counts as one wherever it has that tissue.
    """
    coded = labelspace.encode(regions)
    pairs = coded.codes.ravel().astype(np.intp) * 4 + tissues.data.ravel()
    counts = np.bincount(pairs, minlength=4 * len(coded.ids)).reshape(-1, 4)
    wet = np.isin(coded.ids, fluid) | (counts[:, _CSF] > counts[:, _GREY] + counts[:, _WHITE])
    enough = _MADE_OF * (counts[:, _GREY] + counts[:, _WHITE])
    solid = np.where(wet[coded.codes], 0, regions.data)
    found = []
    for tissue in (_GREY, _WHITE, _CSF):
        checkpoint()
        made_of = wet if tissue == _CSF else ~wet & (counts[:, tissue] >= enough)
        fits = np.where(coded.codes > 0, made_of[coded.codes], tissues.data == tissue)
        distance, nearest = ndimage.distance_transform_edt(
            ~fits, regions.grid.spacing, return_indices=True
        )
        near = (distance <= _REACH) & fits.any()
        found.append(np.where(near, regions.data[tuple(nearest)], 0 if tissue == _CSF else solid))
    return np.stack(found)


def carried(regions: Segmentation, scan_to_space: Transform, grid: Grid) -> Segmentation:
    """The space's regions on a scan's grid, as they are."""
    coordinates = scan_to_space.coordinates(grid, regions.grid)
    return labelspace.warp_segmentation(regions, coordinates, grid)


def refined(
    by_tissue: Array, space: Grid, scan_to_space: Transform, tissues: Segmentation
) -> Segmentation:
    """The regions of a scan with these `tissues`, from `regions_by_tissue` on the grid `space`."""
    brain = tissues.data > 0
    places = np.rint(scan_to_space.coordinates(tissues.grid, space)[:, brain]).astype(np.intp)
    places = places.clip(0, np.array(space.shape)[:, None] - 1)
    data = np.zeros(brain.shape, by_tissue.dtype)
    data[brain] = by_tissue[(tissues.data[brain] - 1, *places)]
    return Segmentation(data, tissues.affine)
