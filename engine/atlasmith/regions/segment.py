"""How well two segmentations agree."""

from __future__ import annotations

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation

_SMALLEST_REGION = {2: 20, 3: 100}  # In voxels: the Dice of a smaller region is mostly chance.


def _counts(data: Array) -> dict[int, int]:
    regions, counts = np.unique(data[data != 0], return_counts=True)
    return dict(zip(regions.tolist(), counts.tolist(), strict=True))


def dice(truth: Segmentation, found: Segmentation) -> dict[int, float]:
    """The Dice overlap of each of the true segmentation's regions."""
    if truth.shape != found.shape:
        raise InputError(
            f"Segmentations of shapes {truth.shape} and {found.shape} cannot be compared."
        )
    theirs, shared = _counts(found.data), _counts(truth.data[truth.data == found.data])
    return {
        region: 2 * shared.get(region, 0) / (count + theirs.get(region, 0))
        for region, count in _counts(truth.data).items()
    }


def mean_dice(truth: Segmentation, found: Segmentation) -> float:
    """The mean Dice of the true regions of at least 100 voxels (20 in 2D); NaN without any."""
    counts, least = _counts(truth.data), _SMALLEST_REGION[truth.ndim]
    scores = [score for region, score in dice(truth, found).items() if counts[region] >= least]
    return float(np.mean(scores)) if scores else float("nan")
