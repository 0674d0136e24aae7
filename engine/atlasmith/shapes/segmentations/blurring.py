"""Smoothing in label space (Rathi 2010, III): a Gaussian of each region's probability map."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.labelspace import Probabilities
from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint

_REACH = 3.0  # Standard deviations at which a Gaussian is cut off: little weight lies beyond.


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
