"""What a study's subjects can be, and what follows from that for everything but the pipeline."""

from __future__ import annotations

import enum


class Kind(enum.StrEnum):
    """As text it is the name that study files use. Its steps are in `pipeline.kinds`."""

    SCANS = "scans"
    SEGMENTATIONS = "segmentations"
    POINTS = "points"

    @property
    def noun(self) -> str:
        """What one subject's file is called."""
        return "point set" if self is Kind.POINTS else self.removesuffix("s")

    @property
    def has_voxels(self) -> bool:
        """Whether subjects are images, with a place in the anatomical frame."""
        return self is not Kind.POINTS

    @property
    def has_intensities(self) -> bool:
        """Whether subjects are registered by their intensities, and may bring segmentations."""
        return self is Kind.SCANS

    @property
    def is_regions(self) -> bool:
        """Whether a subject is its own segmentation."""
        return self is Kind.SEGMENTATIONS
