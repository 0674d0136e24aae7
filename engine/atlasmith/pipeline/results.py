"""Everything that one state of a study gives: its map, clusters, alignments and atlases."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.manifold import labelling
from atlasmith.pipeline.assessment import Assessment, assess
from atlasmith.pipeline.clusters import label_numbers
from atlasmith.pipeline.contrasts import ContrastAtlas, Contrasts, further
from atlasmith.pipeline.kinds import STEPS
from atlasmith.pipeline.kinds.base import Frame, KindSteps, Realization
from atlasmith.pipeline.kinds.scan_atlas import atlas_frame
from atlasmith.pipeline.measures import Measures, measures
from atlasmith.pipeline.pipeline import Pipeline
from atlasmith.pipeline.values import Atlas, Cluster, Clusters, CohortMap, SubjectView
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import State


@dataclass(frozen=True, eq=False)
class Results:
    """One state, bound to the cache of the study in `folder`. Later edits do not reach it.

    Each result is computed on the calling thread when it is first asked for. `Study` describes the
    methods that it forwards.
    """

    pipeline: Pipeline
    folder: Path
    state: State

    @property
    def cache(self) -> Cache:
        return self.pipeline.cache

    @property
    def steps(self) -> KindSteps:
        return STEPS[self.state.kind]

    def frame(self) -> Frame:
        """The steps of the reference, the subjects and their alignments."""
        return self.pipeline.frame(self.state)

    def map(self) -> CohortMap:
        return self.pipeline.map(self.state)

    def clusters(self) -> Clusters:
        return self.pipeline.clusters(self.state)

    def has_regions(self) -> bool:
        """Whether any included subject is a segmentation, has one, or gets tissues."""
        state = self.state
        return state.has_regions or (state.may_have_tissues and bool(self.frame().segmentations))

    def without_parcellation(self) -> Results:
        """The same state with the regions that it has otherwise: the given ones, or tissues."""
        settings = replace(self.state.settings, parcellation=None)
        return replace(self, state=replace(self.state, settings=settings, parcels=()))

    def next_to_label(self, skip: Iterable[str] = ()) -> str | None:
        cohort = self.map()
        rows = cohort.rows(id for id in skip if id in cohort.index)
        row = labelling.next_to_label(cohort.manifold, label_numbers(cohort, self.state), rows)
        return None if row is None else cohort.ids[row]

    def validation(self) -> labelling.Validation | None:
        if len(self.state.labels_in_use) < 2:
            return None
        classifier = self.clusters().classifier
        return classifier.validation() if classifier else None

    def held_out_accuracy(self) -> float | None:
        return found.accuracy if (found := self.validation()) else None

    def assess(self) -> Assessment:
        return assess(self.cache, self.pipeline.record, self.state, self.clusters())

    def weights(self, cluster: Cluster) -> dict[str, float]:
        weights = self.cache.get(self.pipeline.localization(cluster)).weights
        return {cluster.members[i]: float(weights[i]) for i in np.argsort(-weights, kind="stable")}

    def position(self, cluster: Cluster) -> Array:
        return self.cache.get(self.pipeline.localization(cluster)).position

    def preview(self, cluster: Cluster, contrast: str | None = None) -> Atlas:
        rounds = self.pipeline.realization(cluster).rounds
        if (name := further(self.state, contrast)) is None:
            return self.cache.get(rounds[0])
        return self.contrasts().preview(name, self.weights(cluster), len(rounds) - 1, cluster.name)

    def live_atlas(self, cluster: Cluster) -> Atlas:
        return self.cached_atlas(cluster) or self._carried_over(cluster) or self.preview(cluster)

    def realize(self, cluster: Cluster) -> Iterator[Atlas]:
        live = None if self.cached_atlas(cluster) else self._carried_over(cluster)
        if live is not None:
            yield live
        for atlas in self._rounds(cluster):
            if live is None or atlas.finished:
                yield atlas
            elif atlas.round:  # The rounds before the last are blurrier than what is on show.
                yield replace(live, round=atlas.round)

    def atlas(self, cluster: Cluster, contrast: str | None = None) -> Atlas:
        if (name := further(self.state, contrast)) is not None:
            return self._contrast_atlas(cluster, name)
        return next(atlas for atlas in self._rounds(cluster) if atlas.finished)

    def contrasts(self) -> Contrasts:
        """The further contrasts: how each file lies, and which are left out."""
        return self.pipeline.contrasts(self.state)

    def contrast_counts(self, cluster: Cluster) -> dict[str, int]:
        """How many subjects the cluster's atlas of each further contrast holds."""
        every = self.contrasts()
        return {one.name: len(every.shares(one.name, self.weights(cluster))) for one in every}

    def contrast_atlases(self, cluster: Cluster) -> Iterator[ContrastAtlas]:
        """The cluster's atlas of each further contrast that some member has."""
        held = self.contrast_counts(cluster)
        return (self._contrast_atlas(cluster, name) for name in held if held[name])

    def _contrast_atlas(self, cluster: Cluster, name: str) -> ContrastAtlas:
        parts = self.pipeline.realization(cluster), self.weights(cluster), cluster.name
        return self.contrasts().atlas(name, self.atlas(cluster), *parts)

    def cached_atlas(self, cluster: Cluster) -> Atlas | None:
        realization = self.pipeline.realization(cluster)
        return self.cache.find(realization.parcellated or realization.rounds[-1])

    def transforms(self, cluster: Cluster) -> Iterator[tuple[str, Transform]]:
        steps = self.pipeline.realization(cluster).transforms
        self.atlas(cluster)
        self.pipeline.runner.make(steps.values(), f"{cluster.name}: ")
        for id in cluster.members:
            yield id, self.cache.get(steps[id])

    def common(self) -> Realization:
        """The frame that subjects are compared in, as steps: no label or covariate enters it."""
        return self.pipeline.common(self.state)

    def common_atlas(self) -> Atlas:
        """The template that the transforms of `common` lead from."""
        *_, last = self.pipeline.runner.rounds(self.common().rounds, "The cohort's template: ")
        return last

    def measures(
        self,
        measure: str = "volume",
        ids: Iterable[str] | None = None,
        smoothing: float | None = None,
        relative: bool = True,
    ) -> Measures:
        """Subjects' smoothed maps of local volume or of grey matter in the common frame."""
        common = self.common()
        return measures(self.state, self.frame(), common, measure, ids, smoothing, relative)

    def subject_view(
        self,
        subject: str,
        cluster: Cluster | None = None,
        warped: bool = False,
        tissues: bool = True,
        contrast: str | None = None,
    ) -> SubjectView:
        transform = self._atlas_to_subject(subject, cluster)
        frame = self.frame()
        if not tissues:  # Given segmentations must not pass for the parcellation's regions.
            given = {} if frame.parcels else frame.given_segmentations
            frame = replace(frame, tissues=None, parcels=None, given_segmentations=given)
        view = self.steps.view(frame, subject, transform, warped)
        if (name := further(self.state, contrast)) is None:
            return view
        return replace(view, image=self.contrasts().image(subject, name, transform, warped))

    def subject_slice(self, subject: str) -> Image:
        self.require_included(subject)
        return self.steps.slice(self.frame(), subject)

    def log_jacobian(self, subject: str, cluster: Cluster | None = None) -> Image:
        step, kind = self._atlas_to_subject(subject, cluster), self.state.kind
        if not kind.has_intensities:
            raise InputError(f"A study of {kind} has no Jacobian maps; they need scans.")
        frame = self.frame()
        alignment, grid = (
            self.cache.get(frame.alignments[subject]),
            self.cache.get(atlas_frame(frame)).grid,
        )
        transform = self.cache.get(step) if step else alignment.reference_to_subject
        return Image(np.log(np.maximum(transform.jacobian(grid), 1e-3)), grid.affine)

    def preload(self) -> None:
        cluster = self.clusters()[0]
        for step in self.frame().alignments.values():
            checkpoint()
            self.cache.get(step)
        # A preview of three subjects loads the solver and the kernels.
        self.preview(replace(cluster, members=cluster.members[:3], key=f"{cluster.key} sample"))

    def work_ahead(self) -> None:
        """Do what any atlas would need of each subject, so that a label leaves less to do."""
        if self.state.kind.has_intensities and (steps := self.common().ahead):
            self.pipeline.runner.make(
                [*steps, *self.without_parcellation().frame().segmentations.values()]
            )

    def _rounds(self, cluster: Cluster) -> Iterator[Atlas]:
        realization = self.pipeline.realization(cluster)
        for atlas in self.pipeline.runner.rounds(realization.rounds, f"{cluster.name}: "):
            if atlas.finished:
                self.pipeline.finished.remember(realization)
            if atlas.finished and (named := realization.parcellated):
                if not self.cache.has(named):  # The image is on show while regions are found.
                    yield replace(
                        atlas, round=atlas.round - 1, segmentation=None, probabilities=None
                    )
                atlas = self.pipeline.runner.get(named)
            yield atlas

    def _carried_over(self, cluster: Cluster) -> Atlas | None:
        wanted = self.pipeline.realization(cluster)
        live = self.pipeline.finished.carried_over(self.cache, self.frame().reference, wanted)
        return replace(live, segmentation=None) if live and wanted.parcellated else live

    def require_included(self, subject: str) -> None:
        if self.state.subject(subject).excluded:
            raise InputError(f"{subject} is excluded, so it has no place in the atlases' frame.")

    def _atlas_to_subject(self, subject: str, cluster: Cluster | None) -> Step[Any] | None:
        """The step from the cluster's atlas to a subject, if that atlas is finished."""
        self.require_included(subject)
        if cluster is None:
            return None
        realization = self.pipeline.realization(cluster)
        finished = self.cache.has(realization.rounds[-1])
        return realization.transforms.get(subject) if finished else None
