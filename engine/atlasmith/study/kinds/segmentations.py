"""Segmentations as a kind of subject: aligned, compared and averaged in label space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array, Grid, Image, Segmentation
from atlasmith.io.images import read_on_grid, read_segmentation
from atlasmith.registration.grids import regrid
from atlasmith.registration.labelspace import Coded, Probabilities, average
from atlasmith.registration.transforms import Transform
from atlasmith.shapes import labelreference
from atlasmith.shapes.descent import Target, descend_deformable, target_of
from atlasmith.shapes.group import undoing
from atlasmith.shapes.labelreference import LabelAlignment, LabelReference
from atlasmith.shapes.regionmap import RegionMap, region_map, scattered
from atlasmith.study.cache import Cache
from atlasmith.study.kinds.base import Frame, Realization, Source
from atlasmith.study.kinds.scans import feature_distances
from atlasmith.study.results import Atlas, SubjectView
from atlasmith.study.state import Settings
from atlasmith.study.steps import Step, stage

_DEFORMATIONS = {"fast": (), "standard": (2, 1), "best": (2, 2, 1, 1)}
"""For each quality, the deformable rounds' voxel sizes, in voxels of the preview's grid."""

Members = tuple[tuple[Step[RegionMap], Step[Transform]], ...]


class Segmentations:
    def read(self, image: Source, mask: Source | None, settings: Settings) -> Step[RegionMap]:
        return regions(image, mask)

    def ndim(self, subject: RegionMap) -> int:
        return subject.ndim

    def reference(
        self, founders: Sequence[Step[RegionMap]], settings: Settings
    ) -> Step[LabelReference]:
        return label_reference(tuple(founders), settings.align)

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
        factors = _DEFORMATIONS[frame.settings.quality]
        count = len(factors) + 1

        stretch = proportions(common, alignments, shares)
        leads = {id: stretched(frame.alignments[id], stretch) for id in weights}

        def members() -> Members:
            return tuple((frame.subjects[id], leads[id]) for id in kept)

        rounds = [label_preview(common, alignments, shares, stretch, count)]
        for number, factor in enumerate(factors, 1):
            target = label_target(common, members(), shares, factor)
            steps = tuple(deformed(target, *member, 4) for member in members())
            undo = label_drift(steps, shares)
            centre = label_lead if number == len(factors) else label_centred
            leads |= {id: centre(step, undo) for id, step in zip(kept, steps, strict=True)}
            rounds.append(label_round(common, members(), shares, number, count))
        rounds.append(label_atlas(common, members(), shares, count))
        if factors:
            target = label_target(common, members(), shares, 1)
            for id in weights.keys() - kept:
                leads[id] = label_led(target, frame.subjects[id], leads[id])
        return Realization(rounds, leads)

    def view(
        self, frame: Frame, subject: str, transform: Step[Transform] | None, warped: bool
    ) -> SubjectView:
        cache = frame.cache
        common: LabelReference = cache.get(frame.reference)
        lead = cache.get(frame.alignments[subject]).reference_to_subject
        if transform is not None:
            lead = cache.get(transform) if warped else Transform(cache.get(transform).affine)
        own: RegionMap = cache.get(frame.subjects[subject])
        shown = own.warped(lead, common.grid)
        greys = np.insert(_greys(own.regions, common), 0, 0)
        order = np.argsort(own.coded.ids)
        picture = greys[order][np.searchsorted(own.coded.ids[order], shown.data)]
        return SubjectView(Image(picture, shown.affine), shown)


KIND = Segmentations()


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
        for (step, lead), weight in zip(members, weights, strict=True):
            subject = cache.get(step)
            yield subject.coded, subject.coordinates(cache.get(lead), grid), weight

    return average(items(), grid)


# From files to distances


@stage("Reading segmentations", RegionMap, compress=True)
def regions(cache: Cache, image: Source, mask: Source | None) -> RegionMap:
    whole = read_segmentation(image.value)
    if mask is not None:
        inside = read_on_grid(mask.value, whole.grid).data != 0
        whole = Segmentation(whole.data * inside, whole.affine)
    return region_map(whole, f"{image.value} inside {mask.value}" if mask else image.value)


@stage("Making the reference", LabelReference, hot=True)
def label_reference(
    cache: Cache, founders: tuple[Step[RegionMap], ...], align: str
) -> LabelReference:
    return labelreference.build_reference(list(cache.lazily(founders)), align == "rigid")


@stage("Aligning subjects", LabelAlignment, compress=True, hot=True)
def label_alignment(
    cache: Cache, reference: Step[LabelReference], subject: Step[RegionMap]
) -> LabelAlignment:
    common, own, path = cache.get(reference), cache.get(subject), subject.arguments[0].value
    if own.ndim != common.grid.ndim:
        raise InputError(
            f"{path} is {own.ndim}D, among {common.grid.ndim}D subjects; a study holds one or "
            "the other."
        )
    if not np.isin(own.regions, common.anchor.regions).any():
        raise InputError(
            f"{path} shares no region with the typical subject. Number the regions alike in all "
            "segmentations."
        )
    return labelreference.align_subject(common, own)


@stage("Describing subjects", np.ndarray)
def label_features(
    cache: Cache,
    reference: Step[LabelReference],
    subject: Step[RegionMap],
    alignment: Step[LabelAlignment],
) -> Array:
    transform = cache.get(alignment).reference_to_subject
    return labelreference.features(cache.get(reference), cache.get(subject), transform)


# From weights to an atlas


@stage("Centring", np.ndarray)
def proportions(
    cache: Cache,
    reference: Step[LabelReference],
    alignments: tuple[Step[LabelAlignment], ...],
    weights: Array,
) -> Array:
    return labelreference.own_proportions(cache.get(reference), cache.lazily(alignments), weights)


@stage("Centring", Transform)
def stretched(cache: Cache, alignment: Step[LabelAlignment], stretch: Step[Array]) -> Transform:
    return Transform(cache.get(alignment).reference_to_subject.affine @ cache.get(stretch))


@stage("Previewing", Atlas, scratch=True)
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


@stage("Averaging", Target, scratch=True)
def label_target(
    cache: Cache, reference: Step[LabelReference], members: Members, weights: Array, factor: int
) -> Target:
    grid = regrid(cache.get(reference).mean.grid, factor)
    return target_of(_mean(cache, members, weights, grid), 1.0, {})


@stage("Deforming", Transform, scratch=True)
def deformed(
    cache: Cache, target: Step[Target], subject: Step[RegionMap], start: Step[Transform], steps: int
) -> Transform:
    return descend_deformable(cache.get(target), cache.get(subject), cache.get(start), steps)


@stage("Centring", Transform, scratch=True)
def label_drift(cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array) -> Transform:
    return undoing(cache.lazily(transforms), weights, _field_grid(cache.get(transforms[0])))


@stage("Centring", Transform, scratch=True)
def label_centred(cache: Cache, transform: Step[Transform], undo: Step[Transform]) -> Transform:
    return cache.get(transform).after(cache.get(undo), _field_grid(cache.get(undo)))


@stage("Centring", Transform)
def label_lead(cache: Cache, transform: Step[Transform], undo: Step[Transform]) -> Transform:
    """The last round's `label_centred`, which is kept."""
    return label_centred.function(cache, transform, undo)


@stage("Deforming the other members", Transform)
def label_led(
    cache: Cache, target: Step[Target], subject: Step[RegionMap], start: Step[Transform]
) -> Transform:
    """From a finished atlas to a member that has no weight in it."""
    return deformed.function(cache, target, subject, start, 10)


@stage("Averaging", Atlas, scratch=True)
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


@stage("Finishing the atlas", Atlas, compress=True)
def label_atlas(
    cache: Cache, reference: Step[LabelReference], members: Members, weights: Array, count: int
) -> Atlas:
    common = cache.get(reference)
    return _atlas(_mean(cache, members, weights, common.grid), common, count, count)


def _field_grid(transform: Transform) -> Grid:
    assert transform.field is not None
    return transform.field.grid
