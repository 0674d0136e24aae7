"""Scans as a kind of subject: aligned by registration, and averaged by groupwise registration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from atlasmith.atlas import features, realize
from atlasmith.atlas.fusion import fuse
from atlasmith.atlas.reference import Alignment, Reference, align_subject, build_reference
from atlasmith.errors import InputError
from atlasmith.image import Array, Grid, Image, Segmentation
from atlasmith.io.files import PathLike
from atlasmith.io.images import read_image, read_on_grid
from atlasmith.manifold import distances
from atlasmith.registration import labelspace
from atlasmith.registration.grids import subgrid
from atlasmith.registration.scan import Scan, prepare
from atlasmith.registration.transforms import Transform
from atlasmith.study.cache import Cache
from atlasmith.study.kinds.base import Frame, Realization, Source
from atlasmith.study.results import Atlas, SubjectView
from atlasmith.study.state import Settings
from atlasmith.study.steps import Step, stage

_LARGEST_STACK = 128 << 20
"""Bytes of resampled subjects above which they stay on disk while they are fused."""
_MOST_DONORS = 16


def read_scan(path: PathLike, mask: PathLike | None = None, n4: bool = False) -> Scan:
    """A file, made ready for registration just as a study's own subjects are."""
    image = read_image(path)
    inside = read_on_grid(mask, image.grid) if mask else None
    try:
        if n4:
            from atlasmith.io.shading import correct_shading

            image = correct_shading(image, inside)
        return prepare(image, inside)
    except InputError as error:
        where = f"{path} inside its mask {mask}" if mask else path
        raise InputError(f"{where} cannot be used. {error}") from error


def feature_steps(frame: Frame) -> dict[str, Step[Array]]:
    """Each subject's vector for the study's distance, or for the stand-in of a pairwise one."""
    name, version = frame.settings.distance, features.FEATURES_VERSION
    return {
        id: described(frame.reference, alignment, name, version)
        for id, alignment in frame.alignments.items()
    }


def telling_slice(grid: Grid) -> Grid:
    """A 2D grid itself; of a volume, the axial slice that passes through a brain's ventricles."""
    if grid.ndim == 2:
        return grid
    upward = grid.affine[2, :3] / grid.spacing
    axis = int(np.abs(upward).argmax())
    start, stop = np.zeros(3, int), np.array(grid.shape)
    start[axis] = (grid.shape[axis] - 1) * (0.5 + 0.04 * np.sign(upward[axis])) + 0.5
    stop[axis] = start[axis] + 1
    return subgrid(grid, start, stop)


def subject_slice(frame: Frame, subject: str) -> Image:
    common, own = frame.cache.get(frame.reference), frame.cache.get(frame.subjects[subject])
    affine = frame.cache.get(frame.alignments[subject]).reference_to_subject.affine
    return _scaled(Transform(affine).resample(own.image, telling_slice(common.grid)), common.scale)


class Scans:
    def read(self, image: Source, mask: Source | None, settings: Settings) -> Step[Scan]:
        return scan(image, mask, settings.n4)

    def ndim(self, subject: Scan) -> int:
        return subject.image.ndim

    def reference(self, founders: Sequence[Step[Scan]], settings: Settings) -> Step[Reference]:
        return reference(tuple(founders), settings.align)

    def alignment(
        self, reference: Step[Reference], subject: Step[Scan], settings: Settings
    ) -> Step[Alignment]:
        return aligned(reference, subject, settings.align)

    def distances(self, frame: Frame) -> Step[Array]:
        cheap = feature_distances(tuple(feature_steps(frame).values()))
        if frame.settings.distance not in features.PAIRWISE:
            return cheap
        candidates = features.PAIRWISE[frame.settings.distance]
        pairs = distances.shortlist(frame.runner.get(cheap), candidates)
        subjects = [(frame.subjects[id], frame.alignments[id]) for id in frame.subjects]
        measured = []
        for pair in pairs.tolist():
            # An order that is the pair's own lets it be reused when the table is reordered.
            first, second = sorted((subjects[row] for row in pair), key=lambda s: s[0].key)
            measured.append(
                pair_distance(frame.reference, first, second, features.FEATURES_VERSION)
            )
        return measured_distances(cheap, pairs, tuple(measured))

    def realization(self, frame: Frame, weights: Mapping[str, float]) -> Realization:
        quality, common = frame.settings.quality, frame.reference
        count = realize.round_count(quality, frame.ndim)
        kept = [id for id, weight in weights.items() if weight > 0]
        shares = np.array([weights[id] for id in kept])
        scans = [frame.subjects[id] for id in kept]
        alignments = tuple(frame.alignments[id] for id in kept)

        rounds = [preview(common, alignments, shares, count)]
        lean = first_drift(alignments, shares)
        leads = [first_start(alignment, lean) for alignment in alignments]
        for number in range(1, count + 1):
            settled, final = number > 1, number == count
            title, before = f"Round {number} of {count}, ", rounds[-1] if final else None
            registered = tuple(
                refined(rounds[-1], *pair, quality).titled(title + "registering")
                for pair in zip(scans, leads, strict=True)
            )
            lean = drift(registered, shares, settled).titled(title + "centring")
            centre = lead if final else centred
            leads = [centre(step, lean).titled(title + "centring") for step in registered]
            stack = tuple(
                resampled(common, *pair, settled, before).titled(title + "resampling")
                for pair in zip(scans, leads, strict=True)
            )
            rounds.append(fused(common, stack, shares, number, count).titled(title + "fusing"))

        transforms = dict(zip(kept, leads, strict=True))
        rounds[-1] = finished(rounds[-1], _donors(frame, weights, transforms), quality)
        for id in weights.keys() - transforms.keys():
            transforms[id] = led(rounds[-1], frame.subjects[id], frame.alignments[id], quality)
        return Realization(rounds, {id: transforms[id] for id in weights})

    def view(
        self, frame: Frame, subject: str, transform: Step[Transform] | None, warped: bool
    ) -> SubjectView:
        cache = frame.cache
        common: Reference = cache.get(frame.reference)
        if transform is None:
            to_subject = cache.get(frame.alignments[subject]).reference_to_subject
        else:
            to_subject = cache.get(transform)
        if not warped:
            to_subject = Transform(to_subject.affine)
        image = to_subject.resample(cache.get(frame.subjects[subject]).image, common.grid)
        regions = None
        if subject in frame.segmentations:
            own = cache.get(frame.segmentations[subject])
            coordinates = to_subject.coordinates(common.grid, own.grid)
            regions = labelspace.warp_segmentation(own, coordinates, common.grid)
        return SubjectView(_scaled(image, common.scale), regions)


KIND = Scans()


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


def _scaled(image: Image, factor: float) -> Image:
    return Image(image.data * np.float32(factor), image.affine)


# From files to distances


@stage("Reading scans", Scan, compress=True)
def scan(cache: Cache, image: Source, mask: Source | None, n4: bool) -> Scan:
    return read_scan(image.value, mask.value if mask else None, n4)


@stage("Making the reference", Reference, hot=True)
def reference(cache: Cache, founders: tuple[Step[Scan], ...], align: str) -> Reference:
    return build_reference([partial(cache.get, founder) for founder in founders], align)


@stage("Aligning subjects", Alignment, hot=True)
def aligned(cache: Cache, reference: Step[Reference], subject: Step[Scan], align: str) -> Alignment:
    common, moving = cache.get(reference), cache.get(subject)
    if moving.grid.ndim != common.grid.ndim:
        raise InputError(
            f"{subject.arguments[0].value} is {moving.grid.ndim}D, among {common.grid.ndim}D "
            "subjects; a study holds one or the other."
        )
    return align_subject(common, moving, align)


@stage("Describing subjects", np.ndarray)
def described(
    cache: Cache, reference: Step[Reference], alignment: Step[Alignment], name: str, version: int
) -> Array:
    return features.features(cache.get(reference), cache.get(alignment), name)


@stage("Measuring distances", np.ndarray)
def feature_distances(cache: Cache, vectors: tuple[Step[Array], ...]) -> Any:
    """The matrix is stored with its rows' keys, so that the next one need measure only new rows."""
    keys, known = [vector.key for vector in vectors], None
    earlier = cache.newest("feature_distances")
    if earlier.keys() == {"array", "keys"} and earlier["array"].shape == 2 * earlier["keys"].shape:
        rows = {key: row for row, key in enumerate(earlier["keys"])}
        known = earlier["array"], np.array([rows.get(key, -1) for key in keys])
    return {"array": distances.pairwise(cache.lazily(vectors), known), "keys": np.array(keys)}


@stage("Registering pairs", np.ndarray)
def pair_distance(
    cache: Cache,
    reference: Step[Reference],
    first: tuple[Step[Scan], Step[Alignment]],
    second: tuple[Step[Scan], Step[Alignment]],
    version: int,
) -> Array:
    sides = cache.get(first[0]), cache.get(first[1]), cache.get(second[0]), cache.get(second[1])
    return np.array(features.pair_distance(cache.get(reference), *sides))


@stage("Measuring distances", np.ndarray)
def measured_distances(
    cache: Cache, cheap: Step[Array], pairs: Array, measured: tuple[Step[Array], ...]
) -> Array:
    lengths = np.array(list(cache.lazily(measured)))
    return distances.with_measured_pairs(cache.get(cheap), pairs, lengths)


# From weights to an atlas


@stage("Previewing", Atlas, scratch=True)
def preview(
    cache: Cache,
    reference: Step[Reference],
    alignments: tuple[Step[Alignment], ...],
    weights: Array,
    rounds: int,
) -> Atlas:
    common = cache.get(reference)
    image = realize.preview(common, cache.lazily(alignments), weights)
    return Atlas(_scaled(image, common.scale), 0, rounds, common.scale)


@stage("Centring", Transform, scratch=True)
def first_drift(cache: Cache, alignments: tuple[Step[Alignment], ...], weights: Array) -> Transform:
    return realize.mean_drift((a.reference_to_subject for a in cache.lazily(alignments)), weights)


@stage("Centring", Transform, scratch=True)
def first_start(cache: Cache, alignment: Step[Alignment], drift: Step[Transform]) -> Transform:
    return realize.recentre(cache.get(alignment).reference_to_subject, cache.get(drift))


@stage("Registering", Transform, scratch=True)
def refined(
    cache: Cache, atlas: Step[Atlas], subject: Step[Scan], start: Step[Transform], quality: str
) -> Transform:
    sofar = cache.get(atlas)
    return realize.refine(
        sofar.template, cache.get(subject), cache.get(start), quality, sofar.round
    )


@stage("Centring", Transform, scratch=True)
def drift(
    cache: Cache, transforms: tuple[Step[Transform], ...], weights: Array, settled: bool
) -> Transform:
    return realize.mean_drift(cache.lazily(transforms), weights, settled)


@stage("Centring", Transform, scratch=True)
def centred(cache: Cache, transform: Step[Transform], drift: Step[Transform]) -> Transform:
    return realize.recentre(cache.get(transform), cache.get(drift))


@stage("Centring", Transform)
def lead(cache: Cache, transform: Step[Transform], drift: Step[Transform]) -> Transform:
    """The last round's `centred`, which is kept: it leads from the finished atlas to a subject."""
    return centred.function(cache, transform, drift)


@stage("Resampling", np.ndarray, scratch=True)
def resampled(
    cache: Cache,
    reference: Step[Reference],
    subject: Step[Scan],
    transform: Step[Transform],
    settled: bool,
    before: Step[Atlas] | None,
) -> Array:
    """In the final round alone, the subject is weighed against the atlas of the round `before`."""
    grid, template = cache.get(reference).grid, cache.get(before).template if before else None
    return realize.resample_scan(cache.get(subject), cache.get(transform), grid, settled, template)


@stage("Fusing", Atlas, scratch=True)
def fused(
    cache: Cache,
    reference: Step[Reference],
    stack: tuple[Step[Array], ...],
    weights: Array,
    number: int,
    rounds: int,
) -> Atlas:
    common = cache.get(reference)
    fetch = cache.on_disk if 4 * common.grid.size * len(stack) > _LARGEST_STACK else cache.get
    images: list = [fetch(step) for step in stack]
    result, scale = fuse(images, weights, common.grid), common.scale
    mean, variance = _scaled(result.mean, scale), _scaled(result.variance, scale**2)
    return Atlas(_scaled(result.image, scale), number, rounds, scale, mean, variance)


@stage("Finishing the atlas", Atlas, compress=True)
def finished(cache: Cache, last: Step[Atlas], donors: tuple, quality: str) -> Atlas:
    """The last round's atlas, with the mean of its `_donors`' segmentations."""
    atlas = cache.get(last)
    grid = atlas.image.grid

    def item(
        step: Step[Segmentation], weight: float, way: Step[Transform] | tuple[Step, Step]
    ) -> tuple[Segmentation, Array, float]:
        to_subject = (
            cache.get(way) if isinstance(way, Step) else led.function(cache, last, *way, quality)
        )
        own = cache.get(step)
        return own, to_subject.coordinates(grid, own.grid), weight

    if not donors:
        return atlas
    probabilities = labelspace.average((item(*donor) for donor in donors), grid)
    return replace(atlas, probabilities=probabilities, segmentation=probabilities.most_likely())


@stage("Registering the other members", Transform)
def led(
    cache: Cache, atlas: Step[Atlas], subject: Step[Scan], alignment: Step[Alignment], quality: str
) -> Transform:
    """From a finished atlas to a member that has no weight in it."""
    start = cache.get(alignment).reference_to_subject
    return realize.register_to_atlas(cache.get(atlas).template, cache.get(subject), start, quality)
