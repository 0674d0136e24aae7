"""From a cluster of scans and their weights to its atlas, as cached steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from atlasmith.atlas import realize, symmetry
from atlasmith.atlas.drift import mean_drift, recentre
from atlasmith.atlas.fusion import fuse
from atlasmith.atlas.heads import MOST_HEADS, mean_surroundings
from atlasmith.atlas.reference import Alignment, Reference, with_spacing
from atlasmith.geometry import labelspace
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array
from atlasmith.image import Image, Segmentation
from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.phases import ATLASES, SCANS_1
from atlasmith.pipeline.values import Atlas
from atlasmith.registration.groupwise import groupwise_round
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import Settings

_LARGEST_STACK = 128 << 20
"""Bytes of resampled subjects above which they stay on disk while they are fused."""
_MOST_DONORS = 16
"""Members without weight cost a registration each; more would hardly change the mean regions."""


def realization(frame: Frame, weights: Mapping[str, float]) -> Realization:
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
    if settings.brain != "off":
        rows = np.argsort(-shares, kind="stable")[:MOST_HEADS]
        heaviest = tuple((scans[row], to_scans[row]) for row in rows)
        rounds[-1] = headed(atlas_frame(frame), rounds[-1], heaviest, shares[rows])
    rounds[-1] = finished(rounds[-1], _donors(frame, weights, transforms), settings)
    if settings.symmetric:
        rounds[-1] = finally_symmetrised(rounds[-1])
    for id in weights.keys() - transforms.keys():
        transforms[id] = registered_to_atlas(
            rounds[-1], frame.subjects[id], frame.alignments[id], settings
        )
    weighted = tuple(zip(alignments, shares.tolist(), strict=True))
    return Realization(rounds, {id: transforms[id] for id in weights}, weighted)


def atlas_frame(frame: Frame) -> Step[Reference]:
    """The reference with the grid that atlases are made on."""
    settings = frame.settings
    return frame.reference if settings.spacing is None else spaced(frame.reference, settings)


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

    reference = atlas_frame(frame)
    undoing = symmetric_drift if frame.settings.symmetric else drift

    def average(transforms: list[Step[Transform]]) -> Step[Atlas]:
        stack = tuple(
            resampled(reference, *pair, settled, weigh_by).titled(title + "resampling")
            for pair in zip(scans, transforms, strict=True)
        )
        mean = fused(reference, stack, shares, number, count).titled(title + "fusing")
        return symmetrised(mean) if frame.settings.symmetric else mean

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
    """Whose segmentations an atlas averages: with its own weights, where those subjects have any.

    Otherwise some of the other members serve, equally. They come with their scan and alignment in
    place of a transform, and are registered to the atlas.
    """
    segmented = [id for id in weights if id in frame.segmentations]
    if weighted := [id for id in segmented if id in transforms]:
        return tuple((frame.segmentations[id], weights[id], transforms[id]) for id in weighted)
    return tuple(
        (frame.segmentations[id], 1.0, (frame.subjects[id], frame.alignments[id]))
        for id in segmented[:_MOST_DONORS]
    )


@ATLASES.stage("preview", SCANS_1, "Previewing", scratch=True)
def preview(
    cache: Cache,
    reference: Step[Reference],
    alignments: tuple[Step[Alignment], ...],
    weights: Array,
    rounds: int,
) -> Atlas:
    common = cache.get(reference)
    image = realize.preview(common, cache.lazily(alignments), weights)
    return Atlas(common.in_units(image), 0, rounds, common.scale, offset=common.offset)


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


@ATLASES.stage("resampled", SCANS_1, "Resampling", scratch=True)
def resampled(
    cache: Cache,
    reference: Step[Reference],
    subject: Step[Scan],
    transform: Step[Transform],
    settled: bool,
    before: Step[Atlas] | None,
) -> Array:
    """In the final round alone, the subject is weighed against the atlas of the round `before`."""
    grid, template = (
        cache.get(reference).working_grid,
        cache.get(before).template if before else None,
    )
    return realize.resample_scan(cache.get(subject), cache.get(transform), grid, settled, template)


@ATLASES.stage("fused", SCANS_1, "Fusing", scratch=True)
def fused(
    cache: Cache,
    reference: Step[Reference],
    stack: tuple[Step[Array], ...],
    weights: Array,
    number: int,
    rounds: int,
) -> Atlas:
    common = cache.get(reference)
    fetch = (
        cache.on_disk if 4 * common.working_grid.size * len(stack) > _LARGEST_STACK else cache.get
    )
    images: list = [fetch(step) for step in stack]
    result, scale = fuse(images, weights, common.working_grid), common.scale
    image, mean = common.in_units(result.image), common.in_units(result.mean)
    variance = result.variance.scaled(scale**2)
    return Atlas(image, number, rounds, scale, mean, variance, offset=common.offset)


@ATLASES.stage("headed", "1", "Adding the head", scratch=True)
def headed(
    cache: Cache,
    reference: Step[Reference],
    last: Step[Atlas],
    members: tuple[tuple[Step[Scan], Step[Transform]], ...],
    weights: Array,
) -> Atlas:
    """The atlas within the mean head of some `members`, if the cohort is one of heads."""
    atlas, common = cache.get(last), cache.get(reference)
    if common.brain_grid is None:
        return atlas
    assert atlas.mean is not None and atlas.variance is not None
    image, mean, variance = (
        Transform().resample(one, common.grid, order=0)
        for one in (atlas.image, atlas.mean, atlas.variance)
    )

    def load(scan: Step[Scan], transform: Step[Transform]) -> tuple[Scan, Transform]:
        return cache.get(scan), cache.get(transform)

    mask = None
    if found := mean_surroundings(
        [partial(load, *member) for member in members], weights, common.grid
    ):
        rest, mask = found
        image, mean = (
            Image(one.data + np.float32(atlas.scale) * rest, one.affine) for one in (image, mean)
        )
    return replace(atlas, image=image, mean=mean, variance=variance, mask=mask)


@ATLASES.stage("finished", SCANS_1, "Finishing the atlas", reads=["quality"], compress=True)
def finished(cache: Cache, last: Step[Atlas], donors: tuple, settings: Settings) -> Atlas:
    """The last round's atlas, with the mean of its `_donors`' segmentations."""
    atlas = cache.get(last)
    grid = atlas.image.grid

    def item(
        step: Step[Segmentation], weight: float, way: Step[Transform] | tuple[Step, Step]
    ) -> tuple[Segmentation, Array, float]:
        to_subject = (
            cache.get(way)
            if isinstance(way, Step)
            else registered_to_atlas.function(cache, last, *way, settings)
        )
        own = cache.get(step)
        return own, to_subject.coordinates(grid, own.grid), weight

    if not donors:
        return atlas
    probabilities = labelspace.average((item(*donor) for donor in donors), grid)
    return replace(atlas, probabilities=probabilities, segmentation=probabilities.most_likely())


@ATLASES.stage("spaced", "1", "Choosing the atlases' grid", reads=["spacing"], hot=True)
def spaced(cache: Cache, reference: Step[Reference], settings: Settings) -> Reference:
    assert settings.spacing is not None
    return with_spacing(cache.get(reference), settings.spacing)


@ATLASES.stage("symmetric_drift", "1", "Centring", scratch=True)
def symmetric_drift(
    cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array, settled: bool
) -> Transform:
    both = (one for own in cache.lazily(transforms) for one in (own, symmetry.mirrored(own)))
    return mean_drift(both, weights.repeat(2), settled)


@ATLASES.stage("symmetrised", "1", "Mirroring", scratch=True)
def symmetrised(cache: Cache, step: Step[Atlas]) -> Atlas:
    atlas = cache.get(step)
    assert atlas.mean is not None and atlas.variance is not None
    image, mean = symmetry.symmetric(atlas.image), symmetry.symmetric(atlas.mean)
    spread = Image(atlas.variance.data + (atlas.mean.data - mean.data) ** 2, mean.affine)
    atlas = replace(atlas, image=image, mean=mean, variance=symmetry.symmetric(spread))
    if (mask := atlas.mask) is not None:
        atlas = replace(atlas, mask=Segmentation(mask.data | mask.data[..., ::-1], mask.affine))
    if atlas.probabilities is not None:
        probabilities, likeliest = symmetry.symmetric_regions(atlas.probabilities)
        atlas = replace(atlas, probabilities=probabilities, segmentation=likeliest)
    return atlas


@ATLASES.stage("finally_symmetrised", "1", "Mirroring", compress=True)
def finally_symmetrised(cache: Cache, finished: Step[Atlas]) -> Atlas:
    """The finished atlas's `symmetrised`, which is kept. Its head and regions were not yet so."""
    return symmetrised.function(cache, finished)


@ATLASES.stage("led", SCANS_1, "Registering the other members", reads=["quality"])
def registered_to_atlas(
    cache: Cache,
    atlas: Step[Atlas],
    subject: Step[Scan],
    alignment: Step[Alignment],
    settings: Settings,
) -> Transform:
    """From a finished atlas to a member that has no weight in it."""
    start = cache.get(alignment).reference_to_subject
    return realize.register_to_atlas(
        cache.get(atlas).template, cache.get(subject), start, settings.quality
    )
