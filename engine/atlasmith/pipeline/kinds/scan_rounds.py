"""Recipe 1: every round of an atlas registers its members, beginning from the preview."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from atlasmith.atlas import realize, symmetry
from atlasmith.atlas.drift import mean_drift, recentre
from atlasmith.atlas.reference import Alignment
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.kinds.scan_fusion import (
    atlas_frame,
    averaged,
    completed,
    donor_weights,
    preview,
    registered_to_atlas,
    resampled,
    within_heads,
)
from atlasmith.pipeline.phases import ATLASES, SCANS_1
from atlasmith.pipeline.values import Atlas
from atlasmith.registration.groupwise import groupwise_round
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import Settings


def rounds_from_preview(frame: Frame, weights: Mapping[str, float]) -> Realization:
    """The preview, then rounds of groupwise registration, then the mean of the segmentations."""
    settings = frame.settings
    count = realize.round_count(settings.quality, frame.ndim)
    kept = [id for id, weight in weights.items() if weight > 0]
    shares = np.array([weights[id] for id in kept])
    scans = [frame.subjects[id] for id in kept]
    alignments = tuple(frame.alignments[id] for id in kept)

    rounds = [preview(frame.reference, alignments, shares, count)]
    undo = first_drift(alignments, shares)
    to_scans = [first_start(alignment, undo) for alignment in alignments]
    for number in range(1, count + 1):
        atlas, to_scans = _round(frame, rounds[-1], scans, to_scans, shares, number, count)
        rounds.append(atlas)

    transforms = dict(zip(kept, to_scans, strict=True))
    rounds[-1] = within_heads(frame, rounds[-1], scans, to_scans, shares)
    rounds[-1] = completed(frame, rounds[-1], _donors(frame, weights, transforms))
    for id in weights.keys() - transforms.keys():
        transforms[id] = registered_to_atlas(
            rounds[-1], frame.subjects[id], frame.alignments[id], settings
        )
    weighted = tuple(zip(alignments, shares.tolist(), strict=True))
    return Realization(rounds, {id: transforms[id] for id in weights}, weighted)


def _round(
    frame: Frame,
    atlas: Step[Atlas],
    scans: list[Step[Scan]],
    to_scans: list[Step[Transform]],
    shares: Array,
    number: int,
    count: int,
) -> tuple[Step[Atlas], list[Step[Transform]]]:
    settled, final, title = number > 1, number == count, f"Round {number} of {count}, "
    centre, weigh_by = (finally_centred, atlas) if final else (centred, None)

    undoing = symmetric_drift if frame.settings.symmetric else drift

    def average(transforms: list[Step[Transform]]) -> Step[Atlas]:
        reference, pairs = atlas_frame(frame), zip(scans, transforms, strict=True)
        stack = (resampled(reference, *pair, settled, weigh_by) for pair in pairs)
        return averaged(frame, stack, shares, number, count)

    return groupwise_round(
        scans,
        to_scans,
        register=lambda scan, start: refined(atlas, scan, start, frame.settings).titled(
            title + "registering"
        ),
        mean_drift=lambda maps: undoing(maps, shares, settled).titled(title + "centring"),
        recentre=lambda *pair: centre(*pair).titled(title + "centring"),
        average=average,
    )


def _donors(
    frame: Frame, weights: Mapping[str, float], transforms: Mapping[str, Step[Transform]]
) -> tuple[tuple[Step[Segmentation], float, Step[Transform] | tuple[Step, Step]], ...]:
    """Those without weight come with their scan and alignment, to be registered to the atlas."""
    return tuple(
        (
            frame.segmentations[id],
            share,
            transforms.get(id, (frame.subjects[id], frame.alignments[id])),
        )
        for id, share in donor_weights(frame, weights).items()
    )


@ATLASES.stage("first_drift", SCANS_1, "Centring", scratch=True)
def first_drift(cache: Cache, alignments: tuple[Step[Alignment], ...], weights: Array) -> Transform:
    return mean_drift((a.reference_to_subject for a in cache.lazily(alignments)), weights)


@ATLASES.stage("first_start", SCANS_1, "Centring", scratch=True)
def first_start(cache: Cache, alignment: Step[Alignment], drift: Step[Transform]) -> Transform:
    return recentre(cache.get(alignment).reference_to_subject, cache.get(drift))


@ATLASES.stage("refined", SCANS_1, "Registering", reads=["quality"], scratch=True)
def refined(
    cache: Cache,
    atlas: Step[Atlas],
    subject: Step[Scan],
    start: Step[Transform],
    settings: Settings,
) -> Transform:
    sofar = cache.get(atlas)
    return realize.refine(
        sofar.template, cache.get(subject), cache.get(start), settings.quality, sofar.round
    )


@ATLASES.stage("drift", SCANS_1, "Centring", scratch=True)
def drift(
    cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array, settled: bool
) -> Transform:
    return mean_drift(cache.lazily(transforms), weights, settled)


@ATLASES.stage("centred", SCANS_1, "Centring", scratch=True)
def centred(cache: Cache, transform: Step[Transform], drift: Step[Transform]) -> Transform:
    return recentre(cache.get(transform), cache.get(drift))


@ATLASES.stage("lead", SCANS_1, "Centring")
def finally_centred(cache: Cache, transform: Step[Transform], drift: Step[Transform]) -> Transform:
    """The last round's `centred`, which is kept: it maps from the finished atlas to a subject."""
    return centred.function(cache, transform, drift)


@ATLASES.stage("symmetric_drift", "1", "Centring", scratch=True)
def symmetric_drift(
    cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array, settled: bool
) -> Transform:
    both = (one for own in cache.lazily(transforms) for one in (own, symmetry.mirrored(own)))
    return mean_drift(both, weights.repeat(2), settled)
