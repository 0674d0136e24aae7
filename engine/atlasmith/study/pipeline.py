"""From a state to its results: files, reference, alignments, distances, map, and atlases."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlasmith.atlas.localize import Localization, localize
from atlasmith.atlas.reference import founders as choose_founders
from atlasmith.errors import AtlasmithError, InputError
from atlasmith.image import Array, Segmentation
from atlasmith.io.images import inspect, read_on_grid
from atlasmith.manifold.model import Manifold, learn_manifold
from atlasmith.study.cache import Cache, to_arrays
from atlasmith.study.edits import check_subject_count
from atlasmith.study.kinds.base import Frame, Realization, Source, kind_named
from atlasmith.study.memory import Recent
from atlasmith.study.record import Founders, Record
from atlasmith.study.results import Cluster, CohortMap
from atlasmith.study.runner import Runner, StepsFailed
from atlasmith.study.state import State
from atlasmith.study.steps import Keyed, Step, digest, stage

_WORKING_COPIES = 30
"""The memory that registering a subject takes, over what the subject itself takes."""
_UNSEEN_SUBJECT = 500 << 20
"""The memory set aside for reading a subject, before any has been seen."""
_MANY, _SMALL = 100, 150_000
"""So many subjects, each of fewer bytes than this, are shared between processes."""


class BadSubjects(InputError):
    """Subjects that cannot be used. `problems` has the cause for each id."""

    def __init__(self, problems: Mapping[str, str]) -> None:
        lines = [f"{id}: {message}" for id, message in problems.items()]
        count = "1 subject" if len(lines) == 1 else f"{len(lines)} subjects"
        super().__init__(
            "\n  ".join([f"{count} cannot be used:", *lines])
            + "\nMend or relink the files, or go on without them (--skip-bad)."
        )
        self.problems = dict(problems)


class _NoReference(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Mapped:
    map: CohortMap
    steps: tuple[Step[Manifold], Step[Array]]


class Pipeline:
    """Computes on the calling thread, for any state, and may be called from several at once."""

    def __init__(self, cache: Cache, record: Record) -> None:
        self.cache, self.record = cache, record
        self.runner = Runner(cache)
        self._frames, self._maps, self._realizations = Recent(4), Recent(2), Recent(32)

    def forget(self) -> None:
        """Look at the files and the cache afresh from now on."""
        for recent in (self._frames, self._maps, self._realizations):
            recent.clear()

    def frame(self, state: State) -> Frame:
        return replace(self._shared_frame(state), settings=state.settings)

    def _shared_frame(self, state: State, may_read: bool = True) -> Frame:
        """The frame of all states that differ only in what comes after the alignments."""
        key = (id(state.subjects), state.kind, state.settings.align, state.settings.n4)
        if (known := self._frames.get(key)) is None:
            # The table is held with the frame, so that its `id` cannot pass to another.
            known = self._new_frame(state, may_read), state.subjects
            self._frames.put(key, known)
        return known[0]

    def _new_frame(self, state: State, may_read: bool) -> Frame:
        check_subject_count(state)
        kind, settings = kind_named(state.kind), state.settings
        sources = self.record.sources(state.included)
        subjects = {
            id: kind.read(files["image"], files.get("mask"), settings)
            for id, files in sources.items()
        }
        segmentations = {
            id: segmentation(files["segmentation"], files["image"])
            for id, files in sources.items()
            if "segmentation" in files and state.kind == "scans"
        }
        reference = self._kept_reference(state, subjects)
        if reference is None:
            if not may_read:
                raise _NoReference
            self.runner.bytes_each = _UNSEEN_SUBJECT
            self.runner.many_small = len(subjects) >= _MANY and self._begin_small(subjects)
            self._read(subjects, segmentations)
            reference = self._new_reference(state, subjects)
        founders = self.record.founders
        self.runner.bytes_each = _WORKING_COPIES * founders.subject_bytes
        self.runner.many_small = len(subjects) >= _MANY and founders.subject_bytes < _SMALL
        alignments = {id: kind.alignment(reference, s, settings) for id, s in subjects.items()}
        return Frame(
            self.runner, settings, founders.ndim, reference, subjects, segmentations, alignments
        )

    def _begin_small(self, subjects: Mapping[str, Step[Any]]) -> bool:
        try:
            return _bytes(self.cache.get(next(iter(subjects.values())))) < _SMALL
        except InputError:  # It is told with the other subjects' problems.
            return False

    def _kept_reference(self, state: State, subjects: Mapping[str, Step[Any]]) -> Step[Any] | None:
        """The reference that the study has, if it still stands for the cohort.

        It does while most founders are there unchanged and the cohort has not outgrown them. So
        adding, excluding or replacing a few subjects costs only their own registrations.
        """
        kept = self.record.founders
        present = {id for id, key in kept.subjects if id in subjects and subjects[id].key == key}
        due = choose_founders(list(subjects), kept.ndim)
        if 2 * len(present) <= len(kept.subjects) or 2 * len(kept.subjects) < len(due):
            return None
        steps = [
            subjects[id] if id in present else replace(departed(id), key=key)
            for id, key in kept.subjects
        ]
        reference = kind_named(state.kind).reference(steps, state.settings)
        if len(present) == len(steps) or self.cache.find(reference) is not None:
            return reference
        return None

    def _new_reference(self, state: State, subjects: Mapping[str, Step[Any]]) -> Step[Any]:
        kind, ids = kind_named(state.kind), list(subjects)
        sample = self.cache.lazily([subjects[id] for id in ids[:: max(1, len(ids) // 5)]])
        ndim = statistics.mode(map(kind.ndim, sample))
        chosen, size, odd = choose_founders(ids, ndim), 0, {}
        for id in chosen:
            subject = self.cache.get(subjects[id])
            size = max(size, _bytes(subject))
            if kind.ndim(subject) != ndim:
                odd[id] = (
                    f"{state.subject(id).image} is {kind.ndim(subject)}D, among {ndim}D subjects; "
                    "a study holds one or the other."
                )
        if odd:
            raise BadSubjects(odd)
        self.record.founders = Founders(tuple((id, subjects[id].key) for id in chosen), ndim, size)
        self.record.save()
        return kind.reference([subjects[id] for id in chosen], state.settings)

    def read(self, state: State) -> None:
        """Bring every included subject's files into the cache."""
        frame = self._shared_frame(state)
        self._read(frame.subjects, frame.segmentations)

    def _read(self, *groups: Mapping[str, Step[Any]]) -> None:
        """Read every file before anything is registered, so that all bad ones are told at once."""
        failures: dict[str, str] = {}
        for group in groups:
            try:
                self.runner.make(group.values())
            except StepsFailed as failed:
                failures |= failed.failures
        if failures:
            with _naming_subjects(*groups):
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
        key = (self._shared_frame(state), state.settings.distance, state.settings.neighbours)
        if (mapped := self._maps.get(key)) is None:
            mapped = self._new_map(state)
            self._maps.put(key, mapped)
        return mapped

    def _new_map(self, state: State) -> _Mapped:
        frame = self.frame(state)
        fits = similarities(tuple(frame.alignments.values()))
        if not self.cache.has(fits):
            self.read(state)
        with _naming_subjects(frame.subjects, frame.alignments):
            similarity = self.runner.get(fits)
            learnt = manifold(kind_named(state.kind).distances(frame), state.settings.neighbours)
            model = self.runner.get(learnt)
        ids = tuple(frame.subjects)
        key = digest(learnt, ids)
        flags = _flags(ids, similarity)
        return _Mapped(CohortMap(key, ids, frame.ndim, model, similarity, flags), (learnt, fits))

    def localization(self, cluster: Cluster) -> Step[dict[str, Array]]:
        mapped, settings = self._mapped(cluster.state), cluster.state.settings
        if any(id not in mapped.map.index for id in cluster.members):
            raise InputError(f"The cluster {cluster.name} is of another study.")
        return localized(
            Keyed(mapped.map.key, mapped.map.manifold),
            mapped.map.rows(cluster.members),
            settings.center,
            settings.weighting,
        )

    def localize(self, cluster: Cluster) -> Localization:
        return Localization(**self.cache.get(self.localization(cluster)))

    def realization(self, cluster: Cluster) -> Realization:
        if (known := self._realizations.get(cluster.key)) is None:
            weights = dict(
                zip(cluster.members, self.localize(cluster).weights.tolist(), strict=True)
            )
            known = kind_named(cluster.state.kind).realization(self.frame(cluster.state), weights)
            self._realizations.put(cluster.key, known)
        return known

    def keys_in_use(self, state: State, clusters: Iterable[Cluster]) -> set[str]:
        """The keys of all that the state's results are, or would be made from again."""
        todo: list[Step[Any]] = [*self._mapped(state).steps]
        todo += self.frame(state).segmentations.values()
        steps: dict[str, Step[Any]] = {}
        finished = True
        for cluster in clusters:
            realization = self.realization(cluster)
            finished &= self.cache.has(realization.rounds[-1])
            todo += [self.localization(cluster), *realization.rounds]
            todo += realization.transforms.values()
        while todo:
            if (step := todo.pop()).key not in steps:
                steps[step.key] = step
                todo += step.needs
        return {key for key, step in steps.items() if not (finished and step.stage.scratch)}


@contextmanager
def _naming_subjects(*groups: Mapping[str, Step[Any]]) -> Iterator[None]:
    """Turn the failures of these steps into problems of their subjects."""
    try:
        yield
    except StepsFailed as failed:
        problems = {
            id: failed.failures[step.key]
            for group in reversed(groups)
            for id, step in group.items()
            if step.key in failed.failures
        }
        if problems:
            raise BadSubjects(problems) from None
        raise


def _bytes(subject: Any) -> int:
    return sum(array.nbytes for array in to_arrays(subject).values())


def _flags(ids: Sequence[str], similarity: Array) -> dict[str, str]:
    """The subjects that match the reference far worse than the cohort's spread explains."""
    typical = float(np.median(similarity))
    deviation = 1.4826 * float(np.median(np.abs(similarity - typical)))
    least = max(typical - max(5 * deviation, 0.15 * typical), 0.5 * typical)
    return {
        id: f"Registered badly: it matches the reference at {fit:.2f}; {typical:.2f} is typical."
        for id, fit in zip(ids, similarity, strict=True)
        if not fit >= least
    }


@stage("Reading segmentations", Segmentation, compress=True)
def segmentation(cache: Cache, file: Source, scan: Source) -> Segmentation:
    return read_on_grid(file.value, inspect(scan.value).grid)


@stage("Reading subjects", dict)
def departed(cache: Cache, id: str) -> dict[str, Array]:
    """Stands for a founder that has left the study or changed; only its key is of use."""
    raise AtlasmithError("The cache was deleted while the study was open. Build again.")


@stage("Checking the registrations", np.ndarray)
def similarities(cache: Cache, alignments: tuple[Step[Any], ...]) -> Array:
    return np.array([alignment.similarity for alignment in cache.lazily(alignments)], float)


@stage("Embedding the cohort", Manifold)
def manifold(cache: Cache, distances: Step[Array], neighbours: int) -> Manifold:
    return learn_manifold(cache.get(distances), neighbours)


@stage("Weighing subjects", dict, hot=True)
def localized(
    cache: Cache, model: Keyed[Manifold], members: Array, center: str, weighting: str
) -> dict[str, Array]:
    found = localize(model.value, members, center)
    if weighting == "equal":
        weights = np.full(len(members), 1 / len(members))
        found = replace(found, weights=weights, position=weights @ model.value.embedding[members])
    return vars(found)
