"""How far a figure of change strays between two scans of an unchanged brain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.grid import Array, Grid
from atlasmith.io.regions import Region
from atlasmith.registration.scan import Scan

# Standard deviations in percent, from two rescans at 1 mm. Ventricles vary with hydration.
_BRAIN, _PART, _VENTRICLE = 0.2, 0.3, 2.0
_BORDER = 5.0  # More for a small part: so many times the map's scatter, over its width in voxels.
_SCATTER = 1.0, 2.5  # The least and the most that is noise; beyond that, the map shows change.
_UNEVEN = 0.25  # Of a correction of scale, so much may be wrong, as distortion is no mere scale.
_MAD, _RANGE = 1.4826, 1.96


@dataclass(frozen=True, eq=False)
class Noise:
    """That of one pair of visits, whose halfway frame is `grid`."""

    grid: Grid
    scatter: float
    coarseness: float
    """The factor that thick slices add."""
    correction: float
    """The change of scale that was taken out, in percent."""

    @classmethod
    def of(cls, changes: Array, grid: Grid, scans: Sequence[Scan], correction: float) -> Noise:
        """`changes` are the log Jacobian inside the brain; `correction` is a logarithm too."""
        scatter = 100 * _MAD * np.median(np.abs(changes - np.median(changes)))
        thickest = max(scan.grid.spacing[scan.grid.axes].max() for scan in scans)
        coarseness = np.sqrt(max(thickest / grid.spacing[grid.axes].max(), 1))
        return cls(grid, float(np.clip(scatter, *_SCATTER)), float(coarseness), 100 * correction)

    def range(self, kind: str, name: str, volume: float) -> float:
        """The percentage that a part stays within 19 times in 20."""
        least = {"brain": _BRAIN, "tissue": _PART}.get(
            kind, _VENTRICLE if Region(0, name, "").is_fluid else _PART
        )
        width = (volume / self.grid.voxel_volume) ** (1 / self.grid.ndim)
        own = self.coarseness * np.hypot(least, _BORDER * self.scatter / width)
        return float(_RANGE * np.hypot(own, _UNEVEN * self.correction))
