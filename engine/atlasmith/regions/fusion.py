"""Averaging segmentations that lie in different scans."""

from __future__ import annotations

from collections.abc import Iterable

from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.core.image import Segmentation


def mean_regions(
    sources: Iterable[tuple[Segmentation, float, Transform]], grid: Grid
) -> labelspace.Probabilities:
    """Each region's probability on a grid. A source has a weight, and a map from the grid to it."""
    placed = ((own, way.coordinates(grid, own.grid), weight) for own, weight, way in sources)
    return labelspace.average(placed, grid)
