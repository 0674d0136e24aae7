"""`Study`: a cohort with its labels, its map, its clusters and their atlases, in one folder."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array, Image
from atlasmith.io.files import PathLike
from atlasmith.progress import checkpoint
from atlasmith.registration.transforms import Transform
from atlasmith.study import clustering
from atlasmith.study.editable import EditableStudy
from atlasmith.study.estimate import estimate
from atlasmith.study.kinds import scans
from atlasmith.study.kinds.base import Frame, kind_named
from atlasmith.study.pipeline import BadSubjects
from atlasmith.study.results import (
    Atlas,
    Cluster,
    Clusters,
    CohortMap,
    Estimate,
    SubjectView,
)
from atlasmith.study.state import State
from atlasmith.study.steps import Step
from atlasmith.study.store import ReadOnlyStudy

if TYPE_CHECKING:
    from atlasmith.shapes.labelmodel import LabelModel
    from atlasmith.shapes.meanshape import MeanShape
    from atlasmith.study.analysis import Orders, Regression, Statistics
    from atlasmith.study.placement import Placement
    from atlasmith.study.segmenting import Segmented
    from atlasmith.study.synthesis import Synthesizer


class Study(EditableStudy):
    """Make one with `Study.create` or `Study.open`, and close it, or use it in a `with` block.

    Every change is saved before its method returns. Results are computed when they are first asked
    for, and cached. Methods that compute may run on several threads at once; they work on the
    `state` that they are given, or else on the study's state at the time of the call. A cluster
    carries the state that it came from.
    """

    _latest: tuple[State, Clusters] | None = None

    def build(self, *, atlases: bool = True, skip_bad: bool = False) -> Clusters:
        """Compute whatever is not cached yet. `skip_bad` excludes subjects that cannot be used."""
        self._pipeline.forget()
        if (workers := self._pipeline.runner.workers) is not None:
            workers.connect()
        while True:
            try:
                self._pipeline.read(self.state)
                clusters = self.clusters()
                break
            except BadSubjects as bad:
                if not skip_bad:
                    raise
                self.exclude(bad.problems)
                self._store.notes += [
                    f"{id} is excluded: {why}" for id, why in bad.problems.items()
                ]
        if atlases:
            for cluster in clusters:
                self.atlas(cluster)
            self.prune_cache()
        return clusters

    def map(self, state: State | None = None) -> CohortMap:
        """The distances and the embedding. Subjects that are not yet aligned are aligned first."""
        return self._pipeline.map(state or self.state)

    def is_mapped(self, state: State | None = None) -> bool:
        """Whether the map is there, or can be had without registering anything."""
        return self._pipeline.is_mapped(state or self.state)

    def clusters(self, state: State | None = None) -> Clusters:
        """The partition. It takes milliseconds once there is a map."""
        state = state or self.state
        cohort, latest = self.map(state), self._latest
        if latest is None or latest[0] is not state or latest[1].map is not cohort:
            latest = self._latest = state, clustering.find_clusters(self._cache, cohort, state)
        return latest[1]

    def next_to_label(self, skip: Iterable[str] = (), state: State | None = None) -> str | None:
        """The unlabelled subject whose label would help most."""
        state = state or self.state
        return clustering.next_to_label(self.map(state), state, skip)

    def held_out_accuracy(self, state: State | None = None) -> float | None:
        """How often a label is predicted right by the others; None with too few labels."""
        state = state or self.state
        return clustering.held_out_accuracy(self.map(state), state)

    def weights(self, cluster: Cluster | str) -> dict[str, float]:
        """Each member's share in the cluster's atlas, heaviest first. They sum to 1."""
        cluster = self._cluster(cluster)
        weights = self._pipeline.localize(cluster).weights
        return {cluster.members[i]: float(weights[i]) for i in np.argsort(-weights, kind="stable")}

    def position(self, cluster: Cluster | str) -> Array:
        """The atlas's place in the embedding, x1..x10."""
        return self._pipeline.localize(self._cluster(cluster)).position

    def preview(self, cluster: Cluster | str) -> Atlas:
        """A coarse atlas that needs no new registration."""
        return self._cache.get(self._pipeline.realization(self._cluster(cluster)).rounds[0])

    def realize(self, cluster: Cluster | str) -> Iterator[Atlas]:
        """Yield the cluster's atlas after each round, from the best that is cached to the last."""
        cluster = self._cluster(cluster)
        rounds = self._pipeline.realization(cluster).rounds
        yield from self._pipeline.runner.rounds(rounds, f"{cluster.name}: ")

    def atlas(self, cluster: Cluster | str) -> Atlas:
        """The finished atlas, which is made now if it has not been."""
        return next(atlas for atlas in self.realize(cluster) if atlas.finished)

    def cached_atlas(self, cluster: Cluster | str) -> Atlas | None:
        """The finished atlas if it has been made."""
        return self._cache.find(self._pipeline.realization(self._cluster(cluster)).rounds[-1])

    def transforms(self, cluster: Cluster | str) -> Iterator[tuple[str, Transform]]:
        """Each member's id with the transform from the finished atlas to it."""
        cluster = self._cluster(cluster)
        steps = self._pipeline.realization(cluster).transforms
        self.atlas(cluster)
        self._pipeline.runner.make(steps.values(), f"{cluster.name}: ")
        for id in cluster.members:
            yield id, self._cache.get(steps[id])

    def subject_view(
        self,
        subject: str,
        cluster: Cluster | str | None = None,
        *,
        warped: bool = False,
        state: State | None = None,
    ) -> SubjectView:
        """A subject on the atlases' grid: in its own shape, or `warped` into the atlas's.

        It is led to `cluster`'s atlas if that is finished, and otherwise to the reference.
        """
        state, transform = self._lead(subject, cluster, state)
        return kind_named(state.kind).view(self._frame(state), subject, transform, warped)

    def subject_slice(self, subject: str, state: State | None = None) -> Image:
        """A subject in its own shape on one axial slice of the atlases' grid: a quick picture."""
        state, _ = self._lead(subject, None, state)
        frame = self._frame(state)
        if state.kind == "scans":
            return scans.subject_slice(frame, subject)
        image = kind_named(state.kind).view(frame, subject, None, False).image
        return Transform().resample(image, scans.telling_slice(image.grid), order=0)

    def log_jacobian(
        self, subject: str, cluster: Cluster | str | None = None, *, state: State | None = None
    ) -> Image:
        """Where the subject is larger (positive) or smaller than the atlas, overall size apart."""
        state, step = self._lead(subject, cluster, state)
        if state.kind != "scans":
            raise InputError(f"A study of {state.kind} has no Jacobian maps; they need scans.")
        frame = self._frame(state)
        grid = self._cache.get(frame.reference).grid
        alignment = self._cache.get(frame.alignments[subject])
        transform = self._cache.get(step) if step else alignment.reference_to_subject
        return Image(np.log(np.maximum(transform.jacobian(grid), 1e-3)), grid.affine)

    def export(
        self,
        folder: PathLike,
        *,
        transforms: bool = False,
        overwrite: bool = False,
        meshes: bool = False,
    ) -> Path:
        """Write the atlases as a BIDS template dataset, with a report. Builds what is missing."""
        from atlasmith.study.export import export

        return export(self, folder, transforms=transforms, overwrite=overwrite, meshes=meshes)

    def place(self, image: PathLike, *, mask: PathLike | None = None) -> Placement:
        """Where a new scan lies among the subjects. The study is not changed."""
        from atlasmith.study.placement import place

        return place(self, image, mask)

    def segment(
        self,
        image: PathLike,
        *,
        quality: str = "standard",
        truth: PathLike | None = None,
        mask: PathLike | None = None,
    ) -> Segmented:
        """Segment a new scan from its cluster's atlas; `best` fuses its nearest subjects."""
        from atlasmith.study.segmenting import segment

        return segment(self, image, quality, truth, mask)

    def synthesizer(self, state: State | None = None) -> Synthesizer:
        """Makes brains for points of the embedding, in series and in grids."""
        from atlasmith.study.synthesis import Synthesizer

        return Synthesizer(self, state)

    def synthesize(
        self, at: Sequence[float] | None = None, *, where: Mapping[str, float | str] | None = None
    ) -> Atlas:
        """The brain `at` a point of the embedding, or `where` covariates have given values."""
        if (at is None) == (where is None):
            raise InputError("Give either a point (at=) or covariates' values (where=).")
        maker = self.synthesizer()
        return maker.realize(maker.where(where or {}) if at is None else maker.at(at))

    def regress(
        self,
        covariate: str,
        *,
        controls: Sequence[str] | str = (),
        subset: Sequence[str] | str = (),
        orders: Orders | None = None,
    ) -> Regression:
        """Regress a covariate on the embedding's coordinates."""
        from atlasmith.study.analysis import regress

        return regress(self, covariate, controls, subset, orders)

    def stats(
        self,
        folder: PathLike | None = None,
        *,
        covariates: Sequence[str] | str | None = None,
        controls: Sequence[str] | str = (),
        subset: Sequence[str] | str = (),
        orders: Orders | None = None,
    ) -> Statistics:
        """The embedding's fit, its outliers and the regressions; written to `folder` if given."""
        from atlasmith.study.analysis import statistics
        from atlasmith.study.analysis_files import write_statistics

        found = statistics(self, covariates, controls, subset, orders)
        if folder is not None:
            write_statistics(found, folder)
        return found

    def mean_shape(
        self, cluster: Cluster | str, region: int | Sequence[int] | None = None
    ) -> MeanShape:
        """The mean outline of a region in a cluster, or the mean of its point sets."""
        from atlasmith.study.shape_clusters import cluster_shape

        return cluster_shape(self, cluster, region)

    def shape_model(self, cluster: Cluster | str) -> LabelModel:
        """The PCA in label space of a cluster of segmentations."""
        from atlasmith.study.shape_clusters import cluster_model

        return cluster_model(self, cluster)

    def estimate(self) -> Estimate:
        """Roughly what a build from nothing takes."""
        return estimate([subject.image for subject in self.state.included], self.state.settings)

    def preload(self) -> None:
        """Bring what previews need into memory, so that the first is as quick as later ones."""
        cluster = self.clusters()[0]
        for step in self._frame(cluster.state).alignments.values():
            checkpoint()
            self._cache.get(step)
        # A preview of three subjects loads the solver and the kernels.
        self.preview(replace(cluster, members=cluster.members[:3], key=f"{cluster.key} sample"))

    def cache_size(self) -> int:
        """Bytes on disk."""
        return self._cache.size()

    def prune_cache(self) -> None:
        """Delete superseded results, but for the latest few, which an undo may want."""
        state = self.state
        if self.read_only is None:
            wanted = self._pipeline.keys_in_use(state, self.clusters(state))
            if state is self.state:
                self._cache.prune(wanted)

    def clear_cache(self) -> None:
        """Delete every result. Labels and settings stay, and the next build starts afresh."""
        if self.read_only is not None:
            raise ReadOnlyStudy(self.read_only)
        self._cache.clear()
        self._pipeline.forget()

    def _frame(self, state: State | None = None) -> Frame:
        """The subjects' steps, for the modules of this package that work on a study."""
        return self._pipeline.frame(state or self.state)

    def _cluster(self, cluster: Cluster | str) -> Cluster:
        return cluster if isinstance(cluster, Cluster) else self.clusters()[cluster]

    def _lead(
        self, subject: str, cluster: Cluster | str | None, state: State | None
    ) -> tuple[State, Step[Any] | None]:
        """The state in question, and the step from the finished atlas to a subject, if any."""
        cluster = None if cluster is None else self._cluster(cluster)
        state = cluster.state if cluster else state or self.state
        if state.subject(subject).excluded:
            raise InputError(f"{subject} is excluded, so it has no place in the atlases' frame.")
        if cluster is not None:
            realization = self._pipeline.realization(cluster)
            if self._cache.has(realization.rounds[-1]):
                return state, realization.transforms.get(subject)
        return state, None
