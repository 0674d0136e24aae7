"""Point sets as a kind of subject: matched to a mean shape, and averaged by joint clustering."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array
from atlasmith.io.points import read_points, write_points
from atlasmith.manifold.distances import pairwise
from atlasmith.shapes import pointreference
from atlasmith.shapes.annealing import Stage
from atlasmith.shapes.meanshape import MeanShape, estimate_mean
from atlasmith.shapes.pointreference import PointAlignment, picture
from atlasmith.shapes.pointset import point_set
from atlasmith.shapes.poses import moved
from atlasmith.study.cache import Cache
from atlasmith.study.kinds.base import Frame, Realization, Source
from atlasmith.study.results import Atlas, SubjectView
from atlasmith.study.shape_files import write_splines
from atlasmith.study.state import Settings
from atlasmith.study.steps import Step, stage

Members = tuple[tuple[Step[Array], Step[PointAlignment]], ...]


@dataclass(frozen=True, eq=False)
class Correspondence:
    """A cluster's mean shape with one of its members alone: what stands for a transform here."""

    shape: MeanShape

    def save(self, folder: Path) -> None:
        write_points(self.shape.centres[0], folder / "centres.csv")
        write_splines(self.shape, 0, folder / "splines.json")

    def to_arrays(self) -> dict[str, Array]:
        return self.shape.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Correspondence:
        return cls(MeanShape.from_arrays(arrays))


class Points:
    def read(self, image: Source, mask: Source | None, settings: Settings) -> Step[Array]:
        return points(image)

    def ndim(self, subject: Array) -> int:
        return subject.shape[1]

    def reference(self, founders: Sequence[Step[Array]], settings: Settings) -> Step[MeanShape]:
        return point_reference(tuple(founders), settings.align)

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
            centres = moved(np.linalg.inv(alignment.subject_to_reference), alignment.centres)
            shape = common.with_only(centres)
        else:
            shape = cache.get(transform).shape
        placed = shape.subject_to_mean(0)(own) if warped else moved(shape.poses[0], own)
        return SubjectView(picture(placed, common), points=placed)


KIND = Points()


def joint_mean(
    cache: Cache,
    reference: Step[MeanShape],
    members: Members,
    weights: Array,
    watch: Callable[[Stage], None] | None = None,
) -> MeanShape:
    """A cluster's mean in the reference's frame. Members with no weight are matched to it too."""
    sets = [cache.get(subject) for subject, _ in members]
    alignments = [cache.get(alignment) for _, alignment in members]
    names, scaling = [""] * len(sets), cache.get(reference).scaling
    shape = estimate_mean(sets, names, weights=weights, scaling=scaling, watch=watch)
    return pointreference.in_frame(shape, alignments)


@stage("Reading point sets", np.ndarray)
def points(cache: Cache, file: Source) -> Array:
    return point_set(read_points(file.value), file.value).points


@stage("Making the reference", MeanShape, hot=True)
def point_reference(cache: Cache, founders: tuple[Step[Array], ...], align: str) -> MeanShape:
    sets = list(cache.lazily(founders))
    return estimate_mean(sets, [""] * len(sets), scaling=align != "rigid")


@stage("Matching subjects", PointAlignment, hot=True)
def matched(cache: Cache, reference: Step[MeanShape], subject: Step[Array]) -> PointAlignment:
    common, own = cache.get(reference), point_set(cache.get(subject))
    if own.ndim != common.mean.shape[1]:
        raise InputError(
            f"{subject.arguments[0].value} is {own.ndim}D, among {common.mean.shape[1]}D "
            "subjects; a study holds one or the other."
        )
    return pointreference.align_subject(common, own)


@stage("Measuring distances", np.ndarray)
def centre_distances(cache: Cache, alignments: tuple[Step[PointAlignment], ...]) -> Array:
    """The root mean square distance between corresponding centres."""
    centres = np.array([one.centres for one in cache.lazily(alignments)])
    offsets = (centres - centres.mean(axis=0)) / np.sqrt(centres.shape[1])
    return pairwise(list(offsets.reshape(len(centres), -1).astype(np.float32)))


@stage("Previewing", Atlas, scratch=True)
def point_preview(
    cache: Cache, reference: Step[MeanShape], members: Members, weights: Array
) -> Atlas:
    mean = pointreference.mean_of([cache.get(alignment) for _, alignment in members], weights)
    return Atlas(picture(mean, cache.get(reference)), 0, 1, points=mean)


@stage("Annealing", Atlas, compress=True)
def point_atlas(
    cache: Cache, reference: Step[MeanShape], members: Members, weights: Array
) -> Atlas:
    shape = joint_mean(cache, reference, members, weights)
    image = picture(shape.mean, cache.get(reference))
    return Atlas(image, 1, 1, points=shape.mean, extras=shape.to_arrays())


@stage("Listing correspondences", Correspondence)
def correspondence(cache: Cache, atlas: Step[Atlas], index: int) -> Correspondence:
    shape = MeanShape.from_arrays(cache.get(atlas).extras)
    return Correspondence(shape.with_only(shape.centres[index]))
