"""Point sets as a kind of subject: matched to a mean shape, and averaged by joint clustering."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.files import write_text
from atlasmith.core.grid import Array, apply_affine
from atlasmith.io.points import read_points, write_points
from atlasmith.manifold.distances import pairwise
from atlasmith.pipeline.failures import file_of, require_ndim
from atlasmith.pipeline.frame import Frame, KindSteps, Realization
from atlasmith.pipeline.phases import ALIGNMENTS, ATLASES, MAP, POINTS_1
from atlasmith.pipeline.values import Atlas, SubjectView
from atlasmith.run.cache import Cache
from atlasmith.run.codec import decode, encode
from atlasmith.run.steps import Step
from atlasmith.shapes.points import pointreference
from atlasmith.shapes.points.annealing import AnnealingStep
from atlasmith.shapes.points.meanshape import MeanShape, estimate_mean
from atlasmith.shapes.points.pointreference import PointAlignment, picture
from atlasmith.shapes.points.pointset import point_set
from atlasmith.study.record import Source
from atlasmith.study.state import Settings

Members = tuple[tuple[Step[Array], Step[PointAlignment]], ...]


@dataclass(frozen=True, eq=False)
class Correspondence:
    """A cluster's mean shape with one of its members alone: what stands for a transform here."""

    shape: MeanShape

    def save(self, folder: Path) -> None:
        write_points(self.shape.centres[0], folder / "centres.csv")
        write_text(folder / "splines.json", self.shape.splines_as_json(0))


class Points(KindSteps):
    def read(
        self, files: Mapping[str, Source], settings: Settings, template: Step[Any] | None
    ) -> Step[Array]:
        return points(files["image"])

    def ndim(self, subject: Array) -> int:
        return subject.shape[1]

    def reference(
        self, reference_subjects: Sequence[Step[Array]], settings: Settings
    ) -> Step[MeanShape]:
        return point_reference(tuple(reference_subjects), settings)

    def alignment(
        self, reference: Step[MeanShape], subject: Step[Array], settings: Settings
    ) -> Step[PointAlignment]:
        return matched(reference, subject)

    def distances(self, frame: Frame) -> Step[Array]:
        return centre_distances(tuple(frame.alignments.values()))

    def realization(self, frame: Frame, weights: Mapping[str, float]) -> Realization:
        members = tuple((frame.subjects[id], frame.alignments[id]) for id in weights)
        arguments = frame.reference, members, np.array(list(weights.values()))
        atlas = point_atlas(*arguments)
        transforms = {id: correspondence(atlas, index) for index, id in enumerate(weights)}
        return Realization([point_preview(*arguments), atlas], transforms)

    def view(
        self, frame: Frame, subject: str, transform: Step[Correspondence] | None, warped: bool
    ) -> SubjectView:
        cache = frame.cache
        common, own = cache.get(frame.reference), cache.get(frame.subjects[subject])
        if transform is None:
            alignment = cache.get(frame.alignments[subject])
            centres = apply_affine(np.linalg.inv(alignment.subject_to_reference), alignment.centres)
            shape = common.with_only(centres)
        else:
            shape = cache.get(transform).shape
        placed = shape.subject_to_mean(0)(own) if warped else apply_affine(shape.poses[0], own)
        return SubjectView(picture(placed, common), points=placed)


def joint_mean(
    cache: Cache,
    reference: Step[MeanShape],
    members: Members,
    weights: Array,
    watch: Callable[[AnnealingStep], None] | None = None,
) -> MeanShape:
    """A cluster's mean in the reference's frame. Members with no weight are matched to it too."""
    sets = [cache.get(subject) for subject, _ in members]
    alignments = [cache.get(alignment) for _, alignment in members]
    names, scaling = [""] * len(sets), cache.get(reference).scaling
    shape = estimate_mean(sets, names, weights=weights, scaling=scaling, watch=watch)
    return pointreference.in_frame(shape, alignments)


@ALIGNMENTS.stage("points", POINTS_1, "Reading point sets", copies_file=True)
def points(cache: Cache, file: Source) -> Array:
    return point_set(read_points(file.value), file.value).points


@ALIGNMENTS.stage("point_reference", POINTS_1, "Making the reference", reads=["align"], hot=True)
def point_reference(
    cache: Cache, reference_subjects: tuple[Step[Array], ...], settings: Settings
) -> MeanShape:
    sets = list(cache.lazily(reference_subjects))
    return estimate_mean(sets, [""] * len(sets), scaling=settings.align != "rigid")


@ALIGNMENTS.stage("matched", POINTS_1, "Matching subjects", hot=True)
def matched(cache: Cache, reference: Step[MeanShape], subject: Step[Array]) -> PointAlignment:
    common, own = cache.get(reference), point_set(cache.get(subject))
    require_ndim(file_of(subject), own.ndim, common.mean.shape[1])
    return pointreference.align_subject(common, own)


@MAP.stage("centre_distances", POINTS_1, "Measuring distances")
def centre_distances(cache: Cache, alignments: tuple[Step[PointAlignment], ...]) -> Array:
    """The root mean square distance between corresponding centres."""
    centres = np.array([one.centres for one in cache.lazily(alignments)])
    offsets = (centres - centres.mean(axis=0)) / np.sqrt(centres.shape[1])
    return pairwise(list(offsets.reshape(len(centres), -1).astype(np.float32)))


@ATLASES.stage("point_preview", POINTS_1, "Previewing", scratch=True)
def point_preview(
    cache: Cache, reference: Step[MeanShape], members: Members, weights: Array
) -> Atlas:
    mean = pointreference.mean_of([cache.get(alignment) for _, alignment in members], weights)
    return Atlas(picture(mean, cache.get(reference)), 0, 1, points=mean)


@ATLASES.stage("point_atlas", POINTS_1, "Annealing", compress=True)
def point_atlas(
    cache: Cache, reference: Step[MeanShape], members: Members, weights: Array
) -> Atlas:
    shape = joint_mean(cache, reference, members, weights)
    image = picture(shape.mean, cache.get(reference))
    return Atlas(image, 1, 1, points=shape.mean, extras=encode(shape))


@ATLASES.stage("correspondence", POINTS_1, "Listing correspondences")
def correspondence(cache: Cache, atlas: Step[Atlas], index: int) -> Correspondence:
    shape = decode(MeanShape, dict(cache.get(atlas).extras))
    return Correspondence(shape.with_only(shape.centres[index]))
