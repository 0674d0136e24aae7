"""A PCA shape model of aligned segmentations in label space (Rathi 2010, VI-B)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from atlasmith.core.compiled import kernel
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, subgrid
from atlasmith.core.geometry.labelspace import encode, warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.progress import checkpoint
from atlasmith.shapes.modes import Modes, principal_modes

MOST_CODES = 24_000_000
"""Subjects times voxels above which a model is made on a coarser grid."""


@dataclass(frozen=True, eq=False)
class LabelModel:
    """The modes in which aligned segmentations differ."""

    grid: Grid
    modes: Modes
    _ids: Array
    _codes: Array
    """(voxels, N): each subject's region as an index into `_ids`."""

    @property
    def regions(self) -> Array:
        return self._ids[1:]

    @cached_property
    def middle(self) -> list[int]:
        """Along each axis, the slice that has the most foreground."""
        filled = np.count_nonzero(self._codes, axis=1).reshape(self.grid.shape)
        return [int(filled.sum(axis=other).argmax()) for other in ((1, 2), (0, 2), (0, 1))]

    def section(self, axis: int, index: int) -> LabelModel:
        """The same modes on one slice, where a shape takes no time."""
        start, stop = np.zeros(3, int), np.array(self.grid.shape)
        start[axis], stop[axis] = index, index + 1
        codes = self._codes.reshape(*self.grid.shape, -1).take(index, axis)
        codes = codes.reshape(-1, codes.shape[-1])
        return LabelModel(subgrid(self.grid, start, stop), self.modes, self._ids, codes)

    def shape(self, scores: Sequence[float] | Array = ()) -> Segmentation:
        """The segmentation at these standard deviations along the first modes; none: the mean."""
        out = np.empty(self.grid.size, np.uint16)
        _nearest_vertex(self._codes, self.modes.mixture(np.asarray(scores)), len(self._ids), out)
        return Segmentation(self._ids[out].reshape(self.grid.shape), self.grid.affine)

    def subject(self, index: int) -> Segmentation:
        """One of the subjects as the model sees it."""
        data = self._ids[self._codes[:, index]]
        return Segmentation(data.reshape(self.grid.shape), self.grid.affine)


def label_model(
    aligned: Sequence[Segmentation], regions: Sequence[int] | None = None
) -> LabelModel:
    """The PCA of segmentations on one grid (Rathi, VI). Regions not chosen count as background."""
    ids = chosen_regions(aligned, regions)
    grid, codes = stacked(aligned, ids, MOST_CODES / len(aligned))
    varying = np.ascontiguousarray(codes[:, (codes != codes[0]).any(axis=0)])
    agreements = np.zeros((len(codes),) * 2)
    for index, row in enumerate(varying):
        checkpoint()
        agreements[index, index:] = [np.count_nonzero(row == other) for other in varying[index:]]
    # With edges of length 1, a squared distance is the volume in which two shapes differ.
    products = np.maximum(agreements, agreements.T) * grid.voxel_volume / 2
    modes = principal_modes(products)
    return LabelModel(grid, modes, np.insert(ids, 0, 0), np.ascontiguousarray(codes.T))


def chosen_regions(aligned: Sequence[Segmentation], regions: Sequence[int] | None) -> Array:
    """The ids asked for, or all that occur, in ascending order."""
    present = reduce(np.union1d, [encode(segmentation).ids[1:] for segmentation in aligned])
    for region in regions or ():
        if region not in present:
            raise InputError(f"No segmentation has region {region}.")
    return present[np.isin(present, regions)] if regions else present


def stacked(aligned: Sequence[Segmentation], ids: Array, most: float) -> tuple[Grid, Array]:
    """A grid of about `most` voxels or fewer around these regions, and codes (N, voxels) on it."""
    whole = aligned[0].grid
    filled = np.zeros(whole.shape, bool)
    for segmentation in aligned:
        checkpoint()
        filled |= np.isin(segmentation.data, ids)
    where = np.nonzero(filled)
    start = np.maximum([axis.min() - 2 for axis in where], 0)
    grid = subgrid(whole, start, np.minimum([axis.max() + 3 for axis in where], whole.shape))
    if grid.size > most:
        grid = regrid(grid, (grid.size / most) ** (1 / grid.ndim))
    coordinates = Transform().coordinates(grid, whole)
    codes = np.empty((len(aligned), grid.size), np.uint16)
    for row, segmentation in zip(codes, aligned, strict=True):
        checkpoint()
        data = warp_segmentation(segmentation, coordinates, grid).data.ravel()
        row[:] = np.where(np.isin(data, ids), np.searchsorted(ids, data) + 1, 0)
    return grid, codes


@kernel
def _nearest_vertex(codes: Array, mixture: Array, count: int, out: Array) -> None:
    totals = np.zeros(count)
    for voxel in range(codes.shape[0]):
        for subject in range(mixture.size):
            totals[codes[voxel, subject]] += mixture[subject]
        most = 0.0
        for subject in range(mixture.size):
            code = codes[voxel, subject]
            if totals[code] > most + 1e-9:
                out[voxel], most = code, totals[code]
            totals[code] = 0
