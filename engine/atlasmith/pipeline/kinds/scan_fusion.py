"""From registered scans and their weights to an atlas, as cached steps of either recipe."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from atlasmith.atlas import realize, symmetry
from atlasmith.atlas.fusion import MOST_HEADS, fuse, mean_surroundings
from atlasmith.atlas.reference import Alignment, Reference, with_spacing
from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image, Segmentation
from atlasmith.pipeline.kinds.base import Frame
from atlasmith.pipeline.phases import ATLASES, SCANS_1
from atlasmith.pipeline.values import Atlas
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import Settings

_LARGEST_STACK = 128 << 20
"""Bytes of resampled subjects above which they stay on disk while they are fused."""
_ENOUGH_HEADS = 16
"""In recipe 2, where more would take a large share of the time after a label."""
_MOST_DONORS = 16
"""Members without weight cost a registration each; more would hardly change the mean regions."""


def atlas_frame(frame: Frame) -> Step[Reference]:
    """The reference with the grid that atlases are made on."""
    settings = frame.settings
    return frame.reference if settings.spacing is None else spaced(frame.reference, settings)


def averaged(
    frame: Frame, stack: Iterable[Step[Array]], shares: Array, number: int, count: int
) -> Step[Atlas]:
    """The resampled scans fused, as round `number` of `count`."""
    title = f"Round {number} of {count}, "
    images = tuple(step.titled(title + "resampling") for step in stack)
    mean = fused(atlas_frame(frame), images, shares, number, count).titled(title + "fusing")
    return symmetrised(mean) if frame.settings.symmetric else mean


def last_round(
    frame: Frame,
    mean: Step[Atlas],
    scans: Sequence[Step[Scan]],
    to_scans: Sequence[Step[Transform]],
    shares: Array,
    count: int,
) -> Step[Atlas]:
    """Recipe 2's fusion, by how well each scan shows the detail of the round before's `mean`."""
    own = shares / 2 if frame.settings.symmetric else shares
    stack = (weighed(mean, *one) for one in zip(scans, to_scans, own.tolist(), strict=True))
    atlas = averaged(frame, stack, shares, count, count)
    return within_heads(frame, atlas, scans, to_scans, shares, _ENOUGH_HEADS)


def within_heads(
    frame: Frame,
    atlas: Step[Atlas],
    scans: Sequence[Step[Scan]],
    to_scans: Sequence[Step[Transform]],
    shares: Array,
    most: int = MOST_HEADS,
) -> Step[Atlas]:
    """The atlas within its heaviest members' mean head, if they may have heads."""
    if frame.settings.brain == "off":
        return atlas
    rows = np.argsort(-shares, kind="stable")[:most]
    heaviest = tuple((scans[row], to_scans[row]) for row in rows)
    return headed(atlas_frame(frame), atlas, heaviest, shares[rows])


def completed(frame: Frame, atlas: Step[Atlas], donors: tuple) -> Step[Atlas]:
    """The finished atlas, with its regions."""
    atlas = finished(atlas, donors, frame.settings)
    return finally_symmetrised(atlas) if frame.settings.symmetric else atlas


def donor_weights(frame: Frame, weights: Mapping[str, float]) -> dict[str, float]:
    """Whose segmentations an atlas averages: with its own weights, where those subjects have any.

    Otherwise some of the other members serve, equally.
    """
    segmented = [id for id in weights if id in frame.segmentations]
    weighted = {id: weights[id] for id in segmented if weights[id] > 0}
    return weighted or dict.fromkeys(segmented[:_MOST_DONORS], 1.0)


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


@ATLASES.stage("weighed", "1", "Resampling", scratch=True)
def weighed(
    cache: Cache, mean: Step[Atlas], subject: Step[Scan], transform: Step[Transform], share: float
) -> Array:
    template = cache.get(mean).template
    return realize.weigh_scan(cache.get(subject), cache.get(transform), template, share)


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
    """The last round's atlas, with the mean of the `donors`' segmentations."""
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
