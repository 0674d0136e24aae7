"""One template for the whole cohort, which no label enters, and every subject's map from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.kinds.scan_atlas import realization, registered_to_atlas


def common_frame(frame: Frame, founders: Sequence[str]) -> Realization:
    """The founders' atlas. All subjects are registered to it alike, the founders too."""
    bare = replace(frame, given_segmentations={}, tissues=None)
    rounds = realization(bare, dict.fromkeys(founders, 1 / len(founders))).rounds
    transforms = {
        id: registered_to_atlas(rounds[-1], scan, frame.alignments[id], frame.settings)
        for id, scan in frame.subjects.items()
    }
    return Realization(rounds, transforms)
