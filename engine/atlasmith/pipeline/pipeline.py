"""From a state to its results: files, reference, alignments, distances, map, and atlases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlasmith.atlas.localize import Localization
from atlasmith.core.errors import InputError
from atlasmith.core.memory import Recent
from atlasmith.pipeline import embed
from atlasmith.pipeline.align import kept_reference, new_reference, stored_bytes
from atlasmith.pipeline.assessment import assessment_steps
from atlasmith.pipeline.clusters import find_clusters
from atlasmith.pipeline.contrasts import Contrasts, align_contrasts
from atlasmith.pipeline.failures import naming_subjects
from atlasmith.pipeline.head_sizes import head_size_steps
from atlasmith.pipeline.kinds import STEPS
from atlasmith.pipeline.kinds.base import Frame, Realization
from atlasmith.pipeline.kinds.scan_common import common_frame
from atlasmith.pipeline.live import FinishedAtlases
from atlasmith.pipeline.measures import measure_steps
from atlasmith.pipeline.phases import ALIGNMENTS, MAP
from atlasmith.pipeline.regions import region_steps
from atlasmith.pipeline.spaces import SpaceSteps, space_steps
from atlasmith.pipeline.values import Cluster, Clusters, CohortMap
from atlasmith.pipeline.visits import common_of_persons, weighted_mean
from atlasmith.run.cache import Cache
from atlasmith.run.executor import Threads
from atlasmith.run.processes import Processes
from atlasmith.run.runner import Runner, StepsFailed
from atlasmith.run.steps import Keyed, Step, digest
from atlasmith.study.edits import check_subject_count
from atlasmith.study.record import Record
from atlasmith.study.removed import design
from atlasmith.study.state import State

_WORKING_COPIES = 30
"""The memory that registering a subject takes, over what the subject itself takes."""
_UNSEEN_SUBJECT = 500 << 20
"""The memory set aside for reading a subject, before any has been seen."""
_MANY, _SMALL = 100, 150_000
"""So many subjects, each of fewer bytes than this, are shared between processes."""


class _NoReference(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Mapped:
    map: CohortMap
    steps: tuple[Step[Any], ...]
    contrasts: Contrasts


class Pipeline:
    """What the `Results` of a study's states share. Several threads may call it at once."""

    def __init__(self, cache: Cache, record: Record) -> None:
        self.cache, self.record = cache, record
        self.runner = Runner(cache)
        self.finished = FinishedAtlases()
        self.bytes_each = 0
        """The memory that work on one subject takes."""
        self._latest: tuple[State, Clusters] | None = None
        self._frames, self._maps, self._realizations = Recent(4), Recent(2), Recent(32)
        self._spaces = Recent(2)

    def forget(self) -> None:
        """Look at the files and the cache afresh from now on."""
        for recent in (self._frames, self._maps, self._realizations, self._spaces):
            recent.clear()

    def frame(self, state: State) -> Frame:
        frame = self._frame_for_atlases(state)
        if state.settings.parcellation is None:
            return frame
        return replace(frame, parcels=lambda: self.space(state).parcels)

    def _frame_for_atlases(self, state: State) -> Frame:
        """Without the parcellation, so that choosing one makes no atlas again."""
        return replace(self._shared_frame(state), settings=state.settings)

    def _shared_frame(self, state: State, may_read: bool = True) -> Frame:
        """The frame of all states that differ only in what comes after the alignments."""
        key = (id(state.subjects), state.kind, ALIGNMENTS.key(state.settings))
        if (known := self._frames.get(key)) is None:
            # The table is held with the frame, so that its `id` cannot pass to another.
            known = self._new_frame(state, may_read), state.subjects
            self._frames.put(key, known)
        return known[0]

    def _new_frame(self, state: State, may_read: bool) -> Frame:
        check_subject_count(state)
        kind, settings = STEPS[state.kind], state.settings
        sources = self.record.sources(state.included)
        template = kind.template(self.cache, self.record, state)
        subjects = {id: kind.read(files, settings, template) for id, files in sources.items()}
        retried = [subject.id for subject in state.included if subject.thorough]
        subjects |= {id: kind.retried(subjects[id]) for id in retried}
        segmentations = {
            id: step for id, files in sources.items() if (step := kind.segmentation(files))
        }
        reference = kept_reference(self.cache, self.record, state, subjects)
        if reference is None:
            if not may_read:
                raise _NoReference
            self._choose_executor(
                len(subjects) >= _MANY and self._begin_small(subjects), _UNSEEN_SUBJECT
            )
            self._read(subjects, segmentations)
            reference = new_reference(self.cache, self.record, state, subjects)
        founders = self.record.founders
        many_small = len(subjects) >= _MANY and founders.subject_bytes < _SMALL
        self._choose_executor(many_small, _WORKING_COPIES * founders.subject_bytes)
        alignments = {id: kind.alignment(reference, s, settings) for id, s in subjects.items()}
        alignments |= {id: kind.retried(alignments[id]) for id in retried}
        classify = state.may_have_tissues and founders.ndim == 3
        return Frame(
            self.runner,
            settings,
            founders.ndim,
            reference,
            subjects,
            segmentations,
            alignments,
            template,
            kind.tissues(reference, subjects) if classify else None,
            founders=tuple(
                (subjects[id], alignments[id]) for id, _ in founders.subjects if id in subjects
            ),
        )

    def _choose_executor(self, many_small: bool, bytes_each: int) -> None:
        self.bytes_each = bytes_each
        self.runner.local = Processes() if many_small else Threads(bytes_each)

    def _begin_small(self, subjects: Mapping[str, Step[Any]]) -> bool:
        try:
            return stored_bytes(self.cache.get(next(iter(subjects.values())))) < _SMALL
        except InputError:  # It is told with the other subjects' problems.
            return False

    def read(self, state: State) -> None:
        """Bring every included subject's files into the cache."""
        frame = self._shared_frame(state)
        self._read(frame.subjects, frame.given_segmentations)

    def _read(self, *groups: Mapping[str, Step[Any]]) -> None:
        """Read every file before anything is registered, so that all bad ones are told at once."""
        failures: dict[str, str] = {}
        for group in groups:
            try:
                self.runner.make(group.values())
            except StepsFailed as failed:
                failures |= failed.failures
        if failures:
            with naming_subjects(*groups):
                raise StepsFailed(failures)

    def is_mapped(self, state: State) -> bool:
        try:
            frame = self._shared_frame(state, may_read=False)
        except (_NoReference, InputError):
            return False
        return all(map(self.cache.has, frame.alignments.values()))

    def map(self, state: State) -> CohortMap:
        return self._mapped(state).map

    def _mapped(self, state: State) -> _Mapped:
        key = (self._shared_frame(state), MAP.key(state.settings))
        if (mapped := self._maps.get(key)) is None:
            mapped = self._new_map(state)
            self._maps.put(key, mapped)
        return mapped

    def _new_map(self, state: State) -> _Mapped:
        removed, frame, settings = design(state), self.frame(state), state.settings
        ids, alignments = tuple(frame.subjects), tuple(frame.alignments.values())
        fits = embed.similarities(alignments)
        if not self.cache.has(fits):
            self.read(state)
        with naming_subjects(frame.subjects, frame.alignments):
            checked = self.runner.get(fits)
            similarity = checked["array"]
            doubts = checked["doubts"].tolist() if "doubts" in checked else [""] * len(ids)
            flags = embed.flag_misfits(ids, similarity, doubts)
            distances, fitted = STEPS[state.kind].distances(frame), None
            if removed is not None:
                fitted = embed.removal(distances, removed.matrix, settings)
                distances = embed.residual_distances(distances, fitted)
            learnt: Step[Any] = embed.manifold(distances, settings)
            sizes = embed.sizes(alignments)
            misfits = ~(similarity >= embed.LEAST_MATCH * np.median(similarity))
            if state.joins_visits:
                scans = tuple(step.key for step in frame.subjects.values())
                doubted = np.array([id in flags for id in ids])
                learnt = embed.joined(
                    distances, sizes, fitted, state.persons, misfits, doubted, scans, settings
                )
            elif settings.denoise == "auto":
                learnt = embed.denoised(distances, sizes, fitted, state.persons, misfits, settings)
            model = self.runner.get(learnt)
        removal = self.runner.get(fitted) if fitted else None
        contrasts = align_contrasts(frame, self.record, state)
        key, all_flags = digest(learnt, ids), contrasts.with_flags(flags)
        cohort = CohortMap(key, ids, frame.ndim, model, similarity, all_flags, removal, flags)
        return _Mapped(cohort, (learnt, fits), contrasts)

    def contrasts(self, state: State) -> Contrasts:
        return replace(self._mapped(state).contrasts, frame=self.frame(state))

    def weights(self, cluster: Cluster) -> dict[str, float]:
        weights = self.cache.get(self.localization(cluster)).weights
        return dict(zip(cluster.members, weights.tolist(), strict=True))

    def clusters(self, state: State) -> Clusters:
        cohort, latest = self.map(state), self._latest
        if latest is None or latest[0] is not state or latest[1].map is not cohort:
            latest = self._latest = state, find_clusters(self.cache, cohort, state)
        return latest[1]

    def localization(self, cluster: Cluster) -> Step[Localization]:
        mapped, settings = self._mapped(cluster.state), cluster.state.settings
        if any(id not in mapped.map.index for id in cluster.members):
            raise InputError(f"The cluster {cluster.name} is of another study.")
        return embed.localized(
            Keyed(mapped.map.key, mapped.map.manifold), mapped.map.rows(cluster.members), settings
        )

    def realization(self, cluster: Cluster) -> Realization:
        if (known := self._realizations.get(cluster.key)) is None:
            state, weights = cluster.state, self.weights(cluster)
            frame = self._frame_for_atlases(state)
            known = weighted_mean(STEPS[state.kind], frame, self.map(state), weights)
            if state.settings.parcellation:
                known = self.space(state).with_parcels(known, weights)
            self._realizations.put(cluster.key, known)
        return known

    def common(self, state: State) -> Realization:
        """The steps of the cohort's own template, and of each subject's map from it."""
        if not state.kind.has_intensities:
            raise InputError(f"This needs a study of scans, and {state.name} holds {state.kind}.")
        frame = self._frame_for_atlases(state)
        founders = [id for id, _ in self.record.founders.subjects if id in frame.subjects]
        if state.joins_visits:
            return common_of_persons(frame, self.map(state), founders)
        return common_frame(frame, founders)

    def space(self, state: State) -> SpaceSteps:
        """The steps of the study's space and of its parcellation."""
        key = (self._shared_frame(state), state.settings, state.modality, state.parcels)
        if (known := self._spaces.get(key)) is None:
            known = space_steps(self.record, state, self.frame(state), self.common(state))
            self._spaces.put(key, known)
        return known

    def keys_in_use(self, state: State, clusters: Clusters) -> set[str]:
        """The keys of all that the state's results are, or would be made from again."""
        todo: list[Step[Any]] = [*self._mapped(state).steps]
        frame = self._frame_for_atlases(state)
        todo += frame.segmentations.values()
        todo += [frame.tissues.apply] if frame.tissues else []
        todo += filter(None, assessment_steps(self.record, state, clusters))
        if state.kind.has_intensities:
            todo += measure_steps(state, frame, common := self.common(state))
            todo += [*region_steps(state, self.frame(state), common), *common.ahead]
            todo += head_size_steps(frame).values()
        if state.settings.space:
            todo += self.space(state).in_use(map(self.realization, clusters))
        contrasts = self.contrasts(state)
        todo += contrasts.subject_steps()
        steps: dict[str, Step[Any]] = {}
        finished = True
        for cluster in clusters:
            realization = self.realization(cluster)
            finished &= self.cache.has(realization.rounds[-1])
            todo += [self.localization(cluster), *realization.rounds]
            todo += realization.transforms.values()
            others = list(contrasts.atlas_steps(realization, self.weights(cluster)))
            finished &= all(map(self.cache.has, others))
            todo += others
        while todo:
            if (step := todo.pop()).key not in steps:
                steps[step.key] = step
                todo += step.needs
        kept = {key for key, step in steps.items() if not (finished and step.stage.scratch)}
        return kept | clusters.keys
