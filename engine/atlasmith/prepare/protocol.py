"""How a brain was scanned, as far as its voxels tell, and whether others were scanned alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.core.grid import Array
from atlasmith.prepare.priors import FLUID, GREY, WHITE
from atlasmith.prepare.tissues import Tissues
from atlasmith.registration.scan import Scan

_SAME_CONTRAST = 0.1  # Of its size. Within one protocol, its standard deviation is 4%.
_SAME_VOXELS = 1.15  # The ratio of their sides.
_COMPANY = 0.1  # With a smaller share of the others like it, their spread does not cover a scan.
# Another weighting has a contrast so much apart, and of the other sign or under this share.
_APART, _FADED = 0.1, 0.2


@dataclass(frozen=True, eq=False)
class Protocol:
    """`voxel` has the sides, shortest first.

    `grey` and `fluid` are how much darker than white matter those are, as a share of it. Both are
    0 if the tissues are not known.
    """

    voxel: Array
    is_head: bool
    has_lesion_mask: bool
    grey: float
    fluid: float

    @classmethod
    def of(cls, scan: Scan, tissues: Tissues | None) -> Protocol:
        darker = 1 - tissues.levels / max(tissues.levels[WHITE], 1e-3) if tissues else np.zeros(3)
        sides = np.sort(scan.grid.spacing[scan.grid.axes])
        return cls(
            sides,
            scan.head is not None,
            scan.ignored is not None,
            float(darker[GREY]),
            float(darker[FLUID]),
        )

    @property
    def weighting(self) -> str:
        """It completes "It looks"."""
        if self.fluid < 0:
            return "T2- or PD-weighted"
        return "T1-weighted" if self.grey > _APART / 2 else "like a FLAIR"

    def contradicts(self, other: Protocol) -> bool:
        """Whether it has another weighting."""
        weak, strong = sorted((self.grey, other.grey), key=abs)
        return self.weighting != other.weighting and (
            self.fluid * other.fluid < 0 or (abs(strong - weak) > _APART and weak / strong < _FADED)
        )

    def is_foreign_to(self, others: Sequence[Protocol]) -> bool:
        return bool(sum(map(self._resembles, others)) < _COMPANY * len(others))

    def _resembles(self, other: Protocol) -> bool:
        return (
            self.is_head == other.is_head
            and abs(self.grey - other.grey) <= _SAME_CONTRAST * max(abs(other.grey), 2 * _APART)
            and np.abs(np.log(self.voxel / other.voxel)).max() <= np.log(_SAME_VOXELS)
        )
