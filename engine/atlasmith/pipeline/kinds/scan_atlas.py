"""From a cluster of scans and their weights to its atlas, beginning in the common frame."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from atlasmith.atlas import realize
from atlasmith.atlas.drift import recentre
from atlasmith.atlas.reference import Reference
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.threads import spread
from atlasmith.pipeline.kinds import scan_fusion
from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.kinds.scan_common import common_image, common_transforms
from atlasmith.pipeline.kinds.scan_fusion import atlas_frame
from atlasmith.pipeline.kinds.scan_rounds import rounds_from_preview
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.values import Atlas
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import Settings

Member = tuple[Step[Transform], Step[Array]]
"""The map from a template to a subject, and the subject on that template's grid."""


def realization(frame: Frame, weights: Mapping[str, float]) -> Realization:
    """The preview, then the rounds of Xie 2013, III-D, then the mean of the segmentations.

    The first round's registrations are those of the common frame, which no label changes. Members
    without weight take the same steps as the others, when they are asked for.
    """
    settings, reference = frame.settings, atlas_frame(frame)
    if settings.recipe == 1:
        return rounds_from_preview(frame, weights)
    count = realize.ROUNDS[settings.quality]
    kept = [id for id, weight in weights.items() if weight > 0]
    shares = np.array([weights[id] for id in kept])
    alignments = tuple(frame.alignments[id] for id in kept)

    rounds = [scan_fusion.preview(frame.reference, alignments, shares, count)]
    transforms = common_transforms(frame, list(weights))
    for number in range(1, count):
        pulled = common_image if number == 1 else round_image
        members = tuple(
            (transforms[id], pulled(reference, frame.subjects[id], transforms[id])) for id in kept
        )
        mean = centred_mean(reference, members, shares, number, count, settings)
        rounds.append(mean.titled(f"Round {number} of {count}, centring"))
        register = finally_tightened if number + 1 == count else tightened
        title = f"Round {number + 1} of {count}, registering"
        transforms = {
            id: register(mean, frame.subjects[id], start, settings).titled(title)
            for id, start in transforms.items()
        }

    scans, to_scans = [frame.subjects[id] for id in kept], [transforms[id] for id in kept]
    atlas = scan_fusion.last_round(frame, rounds[-1], scans, to_scans, shares, count)
    donors = tuple(
        (frame.segmentations[id], share, transforms[id])
        for id, share in scan_fusion.donor_weights(frame, weights).items()
    )
    rounds.append(scan_fusion.completed(frame, atlas, donors))
    return Realization(rounds, transforms, tuple(zip(alignments, shares.tolist(), strict=True)))


def undone_drift(mean: Atlas) -> Transform:
    """The map from a `centred_mean` to the template that its members were registered to."""
    return Transform.from_arrays(mean.extras)


@ATLASES.stage("centred_mean", "1", "Centring", reads=["symmetric"])
def centred_mean(
    cache: Cache,
    reference: Step[Reference],
    members: tuple[Member, ...],
    weights: Array,
    number: int,
    rounds: int,
    settings: Settings,
) -> Atlas:
    common = cache.get(reference)
    loaded = spread(lambda member: (cache.get(member[0]), cache.get(member[1])), members)
    image, undo = realize.centred_mean(loaded, weights, common.working_grid, settings.symmetric)
    return Atlas(
        common.in_units(image),
        number,
        rounds,
        common.scale,
        extras=undo.to_arrays(),
        offset=common.offset,
    )


@ATLASES.stage("tightened", "1", "Registering", reads=["quality"], scratch=True)
def tightened(
    cache: Cache, mean: Step[Atlas], subject: Step[Scan], last: Step[Transform], settings: Settings
) -> Transform:
    atlas = cache.get(mean)
    start = recentre(cache.get(last), undone_drift(atlas))
    return realize.tighten(atlas.template, cache.get(subject), start, settings.quality)


@ATLASES.stage("finally_tightened", "1", "Registering", reads=["quality"])
def finally_tightened(
    cache: Cache, mean: Step[Atlas], subject: Step[Scan], last: Step[Transform], settings: Settings
) -> Transform:
    """The last round's `tightened`, which is kept: it maps from the finished atlas to a subject."""
    return tightened.function(cache, mean, subject, last, settings)


@ATLASES.stage("round_image", "1", "Resampling", scratch=True)
def round_image(
    cache: Cache, reference: Step[Reference], subject: Step[Scan], transform: Step[Transform]
) -> Array:
    return common_image.function(cache, reference, subject, transform)
