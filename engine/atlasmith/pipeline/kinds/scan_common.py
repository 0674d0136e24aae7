"""One template for the whole cohort, which no label enters, and every subject's map from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from atlasmith.atlas import realize
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.pipeline.kinds import scan_fusion
from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.kinds.scan_fusion import atlas_frame
from atlasmith.pipeline.kinds.scan_rounds import rounds_from_preview
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.values import Atlas
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import Settings


def common_frame(frame: Frame, founders: Sequence[str]) -> Realization:
    """The founders' atlas. All subjects are registered to it alike, the founders too."""
    if frame.settings.recipe == 1:
        bare = replace(frame, given_segmentations={}, tissues=None)
        rounds = rounds_from_preview(bare, dict.fromkeys(founders, 1 / len(founders))).rounds
        transforms = {
            id: scan_fusion.registered_to_atlas(
                rounds[-1], scan, frame.alignments[id], frame.settings
            )
            for id, scan in frame.subjects.items()
        }
        return Realization(rounds, transforms)
    transforms = common_transforms(frame, list(frame.subjects))
    scans, to_scans = [frame.subjects[id] for id in founders], [transforms[id] for id in founders]
    shares, target = np.full(len(scans), 1 / len(scans)), _target(frame)
    atlas = scan_fusion.last_round(frame, target, scans, to_scans, shares, 2)
    reference = atlas_frame(frame)
    images = tuple(common_image(reference, frame.subjects[id], to) for id, to in transforms.items())
    return Realization([target, scan_fusion.completed(frame, atlas, ())], transforms, ahead=images)


def common_transforms(frame: Frame, ids: Sequence[str]) -> dict[str, Step[Transform]]:
    """Recipe 2's maps from the common frame to some subjects."""
    target = _target(frame)
    return {
        id: in_common(target, frame.subjects[id], frame.alignments[id], frame.settings)
        for id in ids
    }


def register_to_common(
    frame: Frame, common: Realization, scan: Scan, alignment: Alignment
) -> Transform:
    """The map from the common frame to a scan from outside, found just as the subjects' were."""
    start, quality = alignment.reference_to_subject, frame.settings.quality
    if frame.settings.recipe == 1:
        template = frame.runner.get(common.rounds[-1]).template
        return realize.register_to_atlas(template, scan, start, quality)
    return realize.approach(frame.runner.get(common.rounds[0]).template, scan, start, quality)


def _target(frame: Frame) -> Step[Atlas]:
    """The founders on the atlases' grid, as they lie in the reference, which is their centre."""
    reference = atlas_frame(frame)
    stack = [
        scan_fusion.resampled(reference, scan, aligned_map(alignment), True, None)
        for scan, alignment in frame.founders
    ]
    return founded(scan_fusion.averaged(frame, stack, np.ones(len(stack)), 1, 2))


@ATLASES.stage("aligned_map", "1", "Making the cohort's template", scratch=True)
def aligned_map(cache: Cache, alignment: Step[Alignment]) -> Transform:
    return cache.get(alignment).reference_to_subject


@ATLASES.stage("founded", "1", "Making the cohort's template", hot=True)
def founded(cache: Cache, fused: Step[Atlas]) -> Atlas:
    return replace(cache.get(fused), mean=None, variance=None)


@ATLASES.stage(
    "in_common", "1", "Registering to the cohort's template", reads=["quality", "recipe"]
)
def in_common(
    cache: Cache,
    target: Step[Atlas],
    subject: Step[Scan],
    alignment: Step[Alignment],
    settings: Settings,
) -> Transform:
    start = cache.get(alignment).reference_to_subject
    return realize.approach(cache.get(target).template, cache.get(subject), start, settings.quality)


@ATLASES.stage("common_image", "1", "Resampling in the cohort's template", compress=True)
def common_image(
    cache: Cache, reference: Step[Reference], subject: Step[Scan], transform: Step[Transform]
) -> Array:
    return scan_fusion.resampled.function(cache, reference, subject, transform, True, None)
