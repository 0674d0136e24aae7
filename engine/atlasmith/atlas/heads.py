"""The head around an atlas of brains."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from atlasmith.atlas.fusion import pull
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array, Grid
from atlasmith.image import Segmentation
from atlasmith.parallel import spread
from atlasmith.registration.scan import Scan

MOST_HEADS = 24
"""The scalp is not registered, so its mean would grow no sharper with more heads."""


def brain_share(scan: Scan, transform: Transform, grid: Grid) -> Array:
    """How much of each voxel of a template's grid the scan's brain fills."""
    return transform.resample(scan.mask, grid).data


def mean_surroundings(
    members: Sequence[Callable[[], tuple[Scan, Transform]]], weights: Array, grid: Grid
) -> tuple[Array, Segmentation] | None:
    """The mean of all that lies outside the members' brains, and the brain's mask.

    Added to the atlas of their brains, it gives a head with no seam. None if no member has a head.
    """

    def outside(load: Callable[[], tuple[Scan, Transform]]) -> tuple[Array | None, Array]:
        scan, transform = load()
        brain = brain_share(scan, transform, grid)
        return pull(scan.head, transform, grid) * (1 - brain) if scan.head else None, brain

    total, cover, brains = np.zeros((3, *grid.shape), np.float32)
    for (rest, brain), weight in zip(spread(outside, members), weights.tolist(), strict=True):
        brains += weight * brain
        if rest is not None:
            total += weight * np.nan_to_num(rest)
            cover += weight * np.isfinite(rest)
    if not cover.any():
        return None
    mask = Segmentation((brains > np.sum(weights) / 2).view(np.uint8), grid.affine)
    return np.divide(total, cover, out=total, where=cover > 0), mask
