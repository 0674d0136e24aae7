"""Warping and averaging of segmentations in label space (Rathi 2010, III).

Each region is a vertex of a regular simplex, and a mixture of regions is the point with those
probabilities as its barycentric coordinates. Linear interpolation and averaging stay inside the
simplex, so they never invent a region. A squared distance there is half of that between the vectors
of probabilities, so those stand for the points, and only the ones that are not zero are stored.

`coordinates` are voxel indices into the source, (3, *grid.shape), as `Transform.coordinates`
gives them. Whatever lies outside the source is background.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry import labelspace_kernels as kernels
from atlasmith.core.geometry.labelspace_kernels import CHUNK, MIXED, Layout
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import slabs

MOST_REGIONS = MIXED - 1


@dataclass(frozen=True, eq=False)
class Coded:
    """A segmentation as the kernels read it, for callers that sample it many times.

    `codes` are uint16 indices into `ids`, which are the background's 0 and then ascending.
    """

    ids: Array
    codes: Array

    def codes_of(self, regions: Array) -> Array:
        """The code of each of these ids; for one that does not occur, a code that no voxel has."""
        known = {int(region): code for code, region in enumerate(self.ids)}
        return np.array([known.get(int(region), MIXED) for region in regions], np.uint16)

    def shares(self, points: Array, codes: Array) -> Array:
        """The probability of `codes[n]` at the voxel position `points[:, n]`."""
        out = np.empty(len(codes), np.float32)
        points = np.require(points, np.float32, ["C", "W"])
        kernels.shares(*self.flattened(), points, codes.astype(np.uint16), out)
        return out

    def flattened(self) -> tuple[Array, Layout]:
        fortran = self.codes.flags.f_contiguous
        return self.codes.ravel("F" if fortran else "C"), _layout(self.codes.shape, fortran)


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The probability of each region at each voxel of a grid.

    Entry e says that region `regions[codes[e] - 1]` has probability `values[e]` at the flat index
    `voxels[e]`. Entries are in the order of the voxels. The background has what is left over.
    """

    grid: Grid
    regions: Array
    voxels: Array
    codes: Array
    values: Array

    def of(self, region: int) -> Image:
        """One region's probability map; 0 asks for the background's."""
        if region == 0:
            data = self._background()
        else:
            data = np.zeros(self.grid.size, np.float32)
            for index in np.flatnonzero(self.regions == region):
                entries = np.flatnonzero(self.codes == index + 1)
                data[self.voxels[entries]] = self.values[entries]
        return Image(data.reshape(self.grid.shape), self.grid.affine)

    def volumes(self) -> Array:
        """The expected volume of each of `regions`, in mm^3 (mm^2 in 2D)."""
        totals = np.bincount(self.codes, self.values, len(self.regions) + 1)
        return totals[1:] * self.grid.voxel_volume

    def most_likely(self) -> Segmentation:
        """The likeliest region at each voxel. A tie goes to the one that is likelier nearby."""
        out = np.empty(self.grid.size, np.uint16)
        slabs(kernels.most_likely, _chunks(self.grid), *self._sparse(), out)
        return _decode(out, self._ids, self.grid)

    def warp(self, coordinates: Array, grid: Grid) -> Probabilities:
        """The probabilities on another grid, each interpolated linearly."""
        starts, codes, values, layout, ranks = self._sparse()
        points = _points(coordinates, grid)
        entries = kernels.warp_entries(starts, codes, values, layout, len(ranks), points)
        return Probabilities(grid, self.regions, *entries)

    def warp_most_likely(self, coordinates: Array, grid: Grid) -> Segmentation:
        """Carry the probabilities to another grid, and only then choose the likeliest region."""
        return self.warp(coordinates, grid).most_likely()

    def entropy(self) -> Image:
        """The uncertainty at each voxel in bits, the background counting as a region."""
        data = self._background()
        mixed = np.flatnonzero((data > 0) & (data < 1))
        background = _information(data[mixed])
        data[:] = 0
        data[mixed] = background
        data += np.bincount(self.voxels, _information(self.values), self.grid.size)
        return Image(data.reshape(self.grid.shape), self.grid.affine)

    @property
    def _ids(self) -> Array:
        ids = np.insert(self.regions, 0, 0)
        narrow = (t for t in (np.uint8, np.int16, np.int32) if (ids.astype(t) == ids).all())
        return ids.astype(next(narrow, np.int64))

    @cached_property
    def _ranks(self) -> Array:
        """An order for settling ties that owes nothing to ids: by size, then by place."""
        count = len(self.regions) + 1
        sizes = np.bincount(self.codes, self.values, count).round(2)
        places = np.bincount(self.codes, self.values * self.voxels, count)
        sizes[0] = np.iinfo(np.int32).max
        return np.argsort(np.lexsort((places, sizes)))

    def _background(self) -> Array:
        data = 1 - np.bincount(self.voxels, self.values, self.grid.size).astype(np.float32)
        data[data < 1e-6] = 0
        return data

    def _sparse(self) -> tuple[Array, Array, Array, Layout, Array]:
        starts = np.zeros(self.grid.size + 1, np.int64)
        np.cumsum(np.bincount(self.voxels, minlength=self.grid.size), out=starts[1:])
        return starts, self.codes, self.values, _layout(self.grid.shape), self._ranks


def warp_segmentation(
    segmentation: Segmentation | Coded, coordinates: Array, grid: Grid, nearest: bool = False
) -> Segmentation:
    """Interpolate linearly in label space and take the nearest vertex (Rathi, III), or voxel."""
    coded = encode(segmentation)
    out = np.empty(grid.size, np.uint16)
    points = _points(coordinates, grid)
    slabs(kernels.warp, _chunks(grid), *coded.flattened(), points, bool(nearest), out)
    return _decode(out, coded.ids, grid)


def average(
    items: Iterable[tuple[Segmentation | Coded, Array, float | Array]], grid: Grid
) -> Probabilities:
    """The weighted mean of `(segmentation, coordinates, weight)`, one at a time (Rathi, IV).

    A weight is a number or an array on `grid`. A voxel to which no item gives weight is background.
    """
    tally = _Tally(grid)
    for segmentation, coordinates, weight in items:
        checkpoint()
        tally.add(encode(segmentation), coordinates, weight)
    return tally.mean()


def encode(segmentation: Segmentation | Coded) -> Coded:
    """Number the regions from 1. The work is done on runs of equal voxels, which are few."""
    if isinstance(segmentation, Coded):
        return segmentation
    data = segmentation.data
    order: Literal["C", "F"] = "F" if data.flags.f_contiguous else "C"
    flat = data.ravel(order)
    edges = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1, [flat.size]])
    values = flat[edges[:-1]]
    if values.min() >= 0 and int(values.max()) <= MOST_REGIONS:
        present = np.bincount(values.astype(np.intp)) > 0
        present[0] = False
        regions, runs = np.flatnonzero(present).astype(data.dtype), np.cumsum(present)[values]
    else:
        regions = np.unique(values[values != 0])
        runs = np.where(values == 0, 0, np.searchsorted(regions, values) + 1)
    _check_count(len(regions))
    codes = np.repeat(runs.astype(np.uint16), np.diff(edges))
    return Coded(np.insert(regions, 0, 0), codes.reshape(data.shape, order=order))


def warm_up() -> None:
    """Compile the kernels."""
    segmentation = Segmentation(np.arange(8).reshape(2, 2, 2), np.eye(4))
    grid, coordinates = segmentation.grid, np.indices(segmentation.shape)
    warp_segmentation(segmentation, coordinates, grid)
    encode(segmentation).shares(np.zeros((3, 1)), np.zeros(1))
    probabilities = average([(segmentation, coordinates, 1.0)], grid)
    probabilities.most_likely()
    probabilities.warp_most_likely(coordinates, grid)


class _Tally:
    """Running sums: a linked list of regions for each voxel, from a pool for each chunk."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.codes = {0: 0}
        self.total = np.zeros(1, np.float32)
        count = _chunks(grid)[0]
        self.used = np.full(count, CHUNK)
        self.nodes = [np.zeros((count, 2 * CHUNK), t) for t in (np.uint16, np.float32, np.int32)]

    def add(self, coded: Coded, coordinates: Array, weight: float | Array) -> None:
        if np.ndim(weight) and np.shape(weight) != self.grid.shape:
            raise InputError(f"Weights of shape {np.shape(weight)} are not on {self.grid.shape}.")
        weights = np.array(weight, np.float32, order="C").ravel()
        weights[~(weights > 0)] = 0
        self.total = self.total + weights
        known = [self.codes.setdefault(int(region), len(self.codes)) for region in coded.ids]
        _check_count(len(self.codes))
        points = _points(coordinates, self.grid)
        source = (*coded.flattened(), np.array(known, np.uint16), points, weights)
        done = np.zeros_like(self.used)
        while True:
            slabs(kernels.accumulate, _chunks(self.grid), *source, *self.nodes, self.used, done)
            if done.min() == CHUNK:
                return
            self._grow()

    def _grow(self) -> None:
        for index, old in enumerate(self.nodes):
            # Only what is in use is copied: pages that are never written take no memory.
            new = np.zeros((len(old), old.shape[1] * 3 // 2), old.dtype)
            for chunk, used in enumerate(self.used):
                new[chunk, :used] = old[chunk, :used]
            self.nodes[index] = new

    def mean(self) -> Probabilities:
        if not self.total.any():
            raise InputError("There is no segmentation with a positive weight to average.")
        voxels, codes, sums = kernels.gather(*self.nodes)
        sums /= self.total[voxels] if self.total.size > 1 else self.total
        ids = np.array(list(self.codes), np.int64)
        regions = np.sort(ids[1:])
        ascending = (np.searchsorted(regions, ids) + 1).astype(np.uint16)
        return Probabilities(self.grid, regions, voxels, ascending[codes], np.minimum(sums, 1))


def _check_count(regions: int) -> None:
    if regions > MOST_REGIONS:
        raise InputError(
            f"A segmentation may have {MOST_REGIONS:,} regions; {regions:,} different values "
            "suggest a scan. Give the file that holds the region ids."
        )


def _layout(shape: tuple[int, ...], fortran: bool = False) -> Layout:
    x, y, z = lengths = [int(length) for length in shape]
    strides = (1, x, x * y) if fortran else (y * z, z, 1)
    return x, y, z, *(stride * (n > 1) for stride, n in zip(strides, lengths, strict=True))


def _chunks(grid: Grid) -> tuple[int, int, int]:
    return -(-grid.size // CHUNK), CHUNK, 1


def _points(coordinates: Array, grid: Grid) -> Array:
    if coordinates.shape != (3, *grid.shape):
        raise InputError(f"Coordinates of shape {coordinates.shape} are not on {grid.shape}.")
    return np.require(coordinates, np.float32, ["C", "W", "E"]).reshape(3, -1)


def _decode(codes: Array, ids: Array, grid: Grid) -> Segmentation:
    return Segmentation(ids[codes].reshape(grid.shape), grid.affine)


def _information(probabilities: Array) -> Array:
    return -probabilities * np.log2(np.maximum(probabilities, np.float32(1e-30))) + np.float32(0)
