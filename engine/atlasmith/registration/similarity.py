"""How alike two aligned images are."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from atlasmith.grid import Array

_DETAIL = 5  # Voxels across the local mean, as in the windows of the deformable stage.


def local_mean(data: Array, width: int) -> Array:
    """The mean over a box of `width` voxels."""
    return ndimage.uniform_filter(data, [width if n > 1 else 1 for n in data.shape], np.float32)


def detail_correlation(fixed: Array, warped: Array) -> float:
    """The correlation of two images' fine detail, from 0 to 1. NaN marks what is not covered.

    Taking the local mean away first keeps the outline, which any two brains share, from counting
    for much.
    """
    known = np.isfinite(warped)
    a, b = (
        (data - local_mean(data, _DETAIL))[known].astype(np.float64)
        for data in (fixed, np.where(known, warped, fixed).astype(np.float32))
    )
    return float(np.clip((a * b).sum() / max(np.sqrt((a * a).sum() * (b * b).sum()), 1e-12), 0, 1))
