"""Segmentations as a kind of subject: aligned, compared and averaged in label space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid
from atlasmith.core.geometry.labelspace import Coded, Probabilities, average
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.images import read_on_grid, read_segmentation
from atlasmith.pipeline.failures import file_of, require_ndim
from atlasmith.pipeline.frame import Frame, KindSteps, Realization
from atlasmith.pipeline.kinds.scans import feature_distances
from atlasmith.pipeline.phases import ALIGNMENTS, ATLASES, MAP, SEGMENTATIONS_1
from atlasmith.pipeline.values import Atlas, SubjectView
from atlasmith.registration.groupwise import groupwise_round
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.shapes.segmentations import labelreference
from atlasmith.shapes.segmentations.descent import Target, descend_deformable, target_of
from atlasmith.shapes.segmentations.group import ROUND_STEPS, undoing
from atlasmith.shapes.segmentations.labelreference import LabelAlignment, LabelReference
from atlasmith.shapes.segmentations.regionmap import RegionMap, region_map, scattered
from atlasmith.study.record import Source
from atlasmith.study.state import Settings

_DEFORMATIONS = {"fast": (), "standard": (2, 1), "best": (2, 2, 1, 1)}
"""For each quality, the deformable rounds' voxel sizes, in voxels of the preview's grid."""
_CATCH_UP_STEPS = 10
"""A member without weight descends once, about as far as the others do in all their rounds."""

Members = tuple[tuple[Step[RegionMap], Step[Transform]], ...]


class Segmentations(KindSteps):
    def read(
        self, files: Mapping[str, Source], settings: Settings, template: Step[Any] | None
    ) -> Step[RegionMap]:
        return regions(files["image"], files.get("mask"))

    def ndim(self, subject: RegionMap) -> int:
        return subject.ndim

    def reference(
        self, reference_subjects: Sequence[Step[RegionMap]], settings: Settings
    ) -> Step[LabelReference]:
        return label_reference(tuple(reference_subjects), settings)

    def alignment(
        self, reference: Step[LabelReference], subject: Step[RegionMap], settings: Settings
    ) -> Step[LabelAlignment]:
        return label_alignment(reference, subject)

    def distances(self, frame: Frame) -> Step[Array]:
        pairs = zip(frame.subjects.values(), frame.alignments.values(), strict=True)
        return feature_distances(tuple(label_features(frame.reference, *pair) for pair in pairs))

    def realization(self, frame: Frame, weights: Mapping[str, float]) -> Realization:
        kept = [id for id, weight in weights.items() if weight > 0]
        shares, common = np.array([weights[id] for id in kept]), frame.reference
        alignments = tuple(frame.alignments[id] for id in kept)
        subjects = [frame.subjects[id] for id in kept]
        factors = _DEFORMATIONS[frame.settings.quality]
        count = len(factors) + 1

        def members(transforms: list[Step[Transform]]) -> Members:
            return tuple(zip(subjects, transforms, strict=True))

        def deform(number: int, starts: list[Step[Transform]]) -> tuple[Step[Atlas], list]:
            target = label_target(common, members(starts), shares, factors[number - 1])
            return groupwise_round(
                subjects,
                starts,
                register=lambda subject, start: deformed(target, subject, start, ROUND_STEPS),
                mean_drift=lambda maps: label_drift(maps, shares),
                recentre=label_finally_centred if number == len(factors) else label_centred,
                average=lambda maps: label_round(common, members(maps), shares, number, count),
            )

        stretch = proportions(common, alignments, shares)
        transforms = {id: stretched(frame.alignments[id], stretch) for id in weights}
        to_kept = [transforms[id] for id in kept]
        rounds = [label_preview(common, alignments, shares, stretch, count)]
        for number in range(1, count):
            atlas, to_kept = deform(number, to_kept)
            rounds.append(atlas)
        rounds.append(label_atlas(common, members(to_kept), shares, count))
        if factors:
            target = label_target(common, members(to_kept), shares, 1)
            for id in weights.keys() - kept:
                transforms[id] = deformed_to_atlas(target, frame.subjects[id], transforms[id])
        return Realization(rounds, transforms | dict(zip(kept, to_kept, strict=True)))

    def regions(self, frame: Frame, subject: str) -> Segmentation:
        own = frame.cache.get(frame.subjects[subject])
        return Segmentation(own.coded.ids[own.coded.codes], own.grid.affine)

    def view(
        self, frame: Frame, subject: str, transform: Step[Transform] | None, warped: bool
    ) -> SubjectView:
        cache = frame.cache
        common: LabelReference = cache.get(frame.reference)
        to_subject = cache.get(frame.alignments[subject]).reference_to_subject
        if transform is not None:
            to_subject = cache.get(transform) if warped else Transform(cache.get(transform).affine)
        own: RegionMap = cache.get(frame.subjects[subject])
        shown = own.warped(to_subject, common.grid)
        greys = np.insert(_greys(own.regions, common), 0, 0)
        order = np.argsort(own.coded.ids)
        picture = greys[order][np.searchsorted(own.coded.ids[order], shown.data)]
        return SubjectView(Image(picture, shown.affine), shown)


def _greys(ids: Array, reference: LabelReference) -> Array:
    """A grey for each region, the same throughout a study, and unlike those of the next ids."""
    known = reference.targets[-1].ids[1:]
    ranks = np.searchsorted(known, ids)
    shades = (ranks + 1) / len(known) if len(known) < 6 else scattered(ranks)
    return (0.25 + 0.75 * shades.clip(max=1)).astype(np.float32)


def _atlas(mean: Probabilities, reference: LabelReference, number: int, count: int) -> Atlas:
    """The mean with a grey picture of it, for the views that show an image."""
    shades = mean.values * _greys(mean.regions, reference)[mean.codes - 1]
    picture = np.bincount(mean.voxels, shades, mean.grid.size).astype(np.float32)
    image = Image(picture.reshape(mean.grid.shape), mean.grid.affine)
    return Atlas(image, number, count, segmentation=mean.most_likely(), probabilities=mean)


def _mean(cache: Cache, members: Members, weights: Array, grid: Grid) -> Probabilities:
    def items() -> Iterator[tuple[Coded, Array, float]]:
        for (step, to_subject), weight in zip(members, weights, strict=True):
            subject = cache.get(step)
            yield subject.coded, subject.coordinates(cache.get(to_subject), grid), weight

    return average(items(), grid)


# From files to distances


@ALIGNMENTS.stage(
    "regions", SEGMENTATIONS_1, "Reading segmentations", compress=True, copies_file=True
)
def regions(cache: Cache, image: Source, mask: Source | None) -> RegionMap:
    whole = read_segmentation(image.value, image.segments)
    if mask is not None:
        inside = read_on_grid(mask.value, whole.grid).data != 0
        whole = Segmentation(whole.data * inside, whole.affine)
    return region_map(whole, f"{image.value} inside {mask.value}" if mask else image.value)


@ALIGNMENTS.stage(
    "label_reference", SEGMENTATIONS_1, "Making the reference", reads=["align"], hot=True
)
def label_reference(
    cache: Cache, reference_subjects: tuple[Step[RegionMap], ...], settings: Settings
) -> LabelReference:
    return labelreference.build_reference(
        list(cache.lazily(reference_subjects)), settings.align == "rigid"
    )


@ALIGNMENTS.stage("label_alignment", SEGMENTATIONS_1, "Aligning subjects", compress=True, hot=True)
def label_alignment(
    cache: Cache, reference: Step[LabelReference], subject: Step[RegionMap]
) -> LabelAlignment:
    common, own, path = cache.get(reference), cache.get(subject), file_of(subject)
    require_ndim(path, own.ndim, common.grid.ndim)
    if not np.isin(own.regions, common.anchor.regions).any():
        raise InputError(
            f"{path} shares no region with the typical subject. Number the regions alike in all "
            "segmentations."
        )
    return labelreference.align_subject(common, own)


@MAP.stage("label_features", SEGMENTATIONS_1, "Describing subjects")
def label_features(
    cache: Cache,
    reference: Step[LabelReference],
    subject: Step[RegionMap],
    alignment: Step[LabelAlignment],
) -> Array:
    transform = cache.get(alignment).reference_to_subject
    return labelreference.features(cache.get(reference), cache.get(subject), transform)


# From weights to an atlas


@ATLASES.stage("proportions", SEGMENTATIONS_1, "Centring")
def proportions(
    cache: Cache,
    reference: Step[LabelReference],
    alignments: tuple[Step[LabelAlignment], ...],
    weights: Array,
) -> Array:
    return labelreference.own_proportions(cache.get(reference), cache.lazily(alignments), weights)


@ATLASES.stage("stretched", SEGMENTATIONS_1, "Centring")
def stretched(cache: Cache, alignment: Step[LabelAlignment], stretch: Step[Array]) -> Transform:
    return Transform(cache.get(alignment).reference_to_subject.affine @ cache.get(stretch))


@ATLASES.stage("label_preview", SEGMENTATIONS_1, "Previewing", scratch=True)
def label_preview(
    cache: Cache,
    reference: Step[LabelReference],
    alignments: tuple[Step[LabelAlignment], ...],
    weights: Array,
    stretch: Step[Array],
    count: int,
) -> Atlas:
    common = cache.get(reference)
    grid = common.mean.grid
    coordinates = Transform(cache.get(stretch)).coordinates(grid, grid)
    pairs = zip(cache.lazily(alignments), weights, strict=True)
    mean = average(((one.warped, coordinates, weight) for one, weight in pairs), grid)
    return _atlas(mean, common, 0, count)


@ATLASES.stage("label_target", SEGMENTATIONS_1, "Averaging", scratch=True)
def label_target(
    cache: Cache, reference: Step[LabelReference], members: Members, weights: Array, factor: int
) -> Target:
    grid = regrid(cache.get(reference).mean.grid, factor)
    return target_of(_mean(cache, members, weights, grid), 1.0, {})


@ATLASES.stage("deformed", SEGMENTATIONS_1, "Deforming", scratch=True)
def deformed(
    cache: Cache, target: Step[Target], subject: Step[RegionMap], start: Step[Transform], steps: int
) -> Transform:
    return descend_deformable(cache.get(target), cache.get(subject), cache.get(start), steps)


@ATLASES.stage("label_drift", SEGMENTATIONS_1, "Centring", scratch=True)
def label_drift(cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array) -> Transform:
    return undoing(cache.lazily(transforms), weights, _field_grid(cache.get(transforms[0])))


@ATLASES.stage("label_centred", SEGMENTATIONS_1, "Centring", scratch=True)
def label_centred(cache: Cache, transform: Step[Transform], undo: Step[Transform]) -> Transform:
    return cache.get(transform).after(cache.get(undo), _field_grid(cache.get(undo)))


@ATLASES.stage("label_lead", SEGMENTATIONS_1, "Centring")
def label_finally_centred(
    cache: Cache, transform: Step[Transform], undo: Step[Transform]
) -> Transform:
    """The last round's `label_centred`, which is kept."""
    return label_centred.function(cache, transform, undo)


@ATLASES.stage("label_led", SEGMENTATIONS_1, "Deforming the other members")
def deformed_to_atlas(
    cache: Cache, target: Step[Target], subject: Step[RegionMap], start: Step[Transform]
) -> Transform:
    """From a finished atlas to a member that has no weight in it."""
    return deformed.function(cache, target, subject, start, _CATCH_UP_STEPS)


@ATLASES.stage("label_round", SEGMENTATIONS_1, "Averaging", scratch=True)
def label_round(
    cache: Cache,
    reference: Step[LabelReference],
    members: Members,
    weights: Array,
    number: int,
    count: int,
) -> Atlas:
    common = cache.get(reference)
    return _atlas(_mean(cache, members, weights, common.mean.grid), common, number, count)


@ATLASES.stage("label_atlas", SEGMENTATIONS_1, "Finishing the atlas", compress=True)
def label_atlas(
    cache: Cache, reference: Step[LabelReference], members: Members, weights: Array, count: int
) -> Atlas:
    common = cache.get(reference)
    return _atlas(_mean(cache, members, weights, common.grid), common, count, count)


def _field_grid(transform: Transform) -> Grid:
    assert transform.field is not None
    return transform.field.grid
