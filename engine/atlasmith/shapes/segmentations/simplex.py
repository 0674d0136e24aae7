"""Label space as coordinates, and smoothing and resizing in it (Rathi 2010, III).

With n regions, the background included, region l is vertex l of a regular simplex in n - 1
dimensions. A squared distance there is half of that between the vectors of probabilities, so the
rest of the package works on `Probabilities`, which need not store the zeros.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage

from atlasmith.geometry.labelspace import Probabilities, average
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array, Grid
from atlasmith.image import Segmentation
from atlasmith.progress import checkpoint

_REACH = 3.0
"""Standard deviations at which a Gaussian is cut off."""


def vertices(count: int) -> Array:
    """The corners (count, count - 1) of a regular simplex with unit edges, about the origin."""
    return linalg.helmert(count).T / np.sqrt(2)


def to_label_space(probabilities: Array) -> Array:
    """Probabilities (..., n) to points of the simplex (..., n - 1)."""
    return probabilities @ vertices(probabilities.shape[-1])


def to_probabilities(points: Array) -> Array:
    """Points of the simplex (..., n - 1) to their barycentric coordinates (..., n)."""
    count = points.shape[-1] + 1
    return 2 * points @ vertices(count).T + 1 / count


def as_probabilities(segmentation: Segmentation) -> Probabilities:
    """Each voxel at its region's vertex."""
    whole = np.indices(segmentation.shape, np.float32)
    return average([(segmentation, whole, 1.0)], segmentation.grid)


def smooth(source: Segmentation | Probabilities, sigma: float | Array) -> Probabilities:
    """Blur with a Gaussian of `sigma` millimetres: one number, or one for each array axis."""
    if isinstance(source, Segmentation):
        source = as_probabilities(source)
    parts = [(np.empty(0, np.uint32), np.empty(0, np.uint16), np.empty(0, np.float32))]
    for code, corner, _, blurred in blurred_regions(source, sigma):
        where = np.nonzero(blurred > 1e-5)
        voxels = np.ravel_multi_index(tuple(np.add(where, corner[:, None])), source.grid.shape)
        codes = np.full(len(voxels), code, np.uint16)
        parts.append((voxels.astype(np.uint32), codes, blurred[where]))
    voxels, codes, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(voxels, kind="stable")
    return Probabilities(source.grid, source.regions, voxels[order], codes[order], values[order])


def resize(segmentation: Segmentation, grid: Grid) -> Segmentation:
    """The segmentation on another grid, smoothed first as far as that grid is coarser."""
    source = segmentation.grid
    steps = np.linalg.norm(np.linalg.solve(source.affine, grid.affine)[:3, grid.axes], axis=1)
    sigma = 0.4 * source.spacing * np.sqrt(np.maximum(steps**2 - 1, 0))
    coordinates = Transform().coordinates(grid, source)
    return smooth(segmentation, sigma).warp_most_likely(coordinates, grid)


def blurred_regions(
    probabilities: Probabilities, sigma: float | Array, background: bool = False
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Each region's code, the first voxel of a box around it, and its map there: plain, blurred."""
    grid = probabilities.grid
    widths = np.where(np.array(grid.shape) > 1, sigma / grid.spacing, 0)
    margin = np.ceil(_REACH * widths).astype(int) + 1

    def blur(plain: Array) -> Array:
        return ndimage.gaussian_filter(plain, widths, mode="nearest", truncate=_REACH)

    if background:
        plain = probabilities.of(0).data
        yield 0, np.zeros(3, int), plain, blur(plain)
    order = np.argsort(probabilities.codes, kind="stable")
    ends = np.cumsum(np.bincount(probabilities.codes))
    for code, entries in enumerate(np.split(order, ends[:-1])):
        if len(entries):
            checkpoint()
            where = np.array(np.unravel_index(probabilities.voxels[entries], grid.shape))
            corner = np.maximum(where.min(axis=1) - margin, 0)
            end = np.minimum(where.max(axis=1) + margin + 1, grid.shape)
            plain = np.zeros(end - corner, np.float32)
            plain[tuple(where - corner[:, None])] = probabilities.values[entries]
            yield code, corner, plain, blur(plain)
