"""From a state's files to the reference, and to every subject's alignment to it."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from atlasmith.atlas.reference import REFERENCE_SUBJECTS
from atlasmith.core.errors import InputError
from atlasmith.pipeline.failures import BadSubjects, naming_subjects, require_ndim
from atlasmith.pipeline.frame import Frame
from atlasmith.pipeline.kinds import STEPS
from atlasmith.run.cache import Cache
from atlasmith.run.codec import encode
from atlasmith.run.executor import Threads
from atlasmith.run.processes import Processes
from atlasmith.run.runner import Runner, StepsFailed
from atlasmith.run.steps import Step
from atlasmith.study.edits import check_subject_count
from atlasmith.study.record import Files
from atlasmith.study.state import State, Subject

_WORKING_COPIES = 30
"""The memory that registering a subject takes, over what the subject itself takes."""
_UNSEEN_SUBJECT = 500 << 20
"""The memory set aside for reading a subject."""
_MANY, _SMALL = 100, 150_000
"""So many subjects, each of fewer bytes than this, are shared between processes."""

Steps = dict[str, Step[Any]]


class NotRead(Exception):
    """The reference has yet to be made."""


def reading_steps(
    cache: Cache, files: Files, state: State, subjects: Sequence[Subject]
) -> tuple[Steps, Steps, Step[Any] | None]:
    """Some subjects' own files and their segmentations, by id, and what reading any one needs."""
    kind, sources = STEPS[state.kind], files.of(subjects)
    template = kind.template(cache, files, state)
    own = {id: kind.read(found, state.settings, template) for id, found in sources.items()}
    own |= {s.id: kind.retried(own[s.id]) for s in subjects if s.thorough}
    drawn = {id: step for id, found in sources.items() if (step := kind.segmentation(found))}
    return own, drawn, template


def make_frame(runner: Runner, files: Files, state: State, may_read: bool = True) -> Frame:
    """The steps as far as the alignments. Before a new reference, every file is read."""
    check_subject_count(state)
    kind, settings, cache = STEPS[state.kind], state.settings, runner.cache
    subjects, segmentations, template = reading_steps(cache, files, state, state.included)
    listed = reading_steps(cache, files, state, [state.subject(id) for id in state.reference])[0]
    first = next(step for id, step in listed.items() if id in subjects)

    def read() -> None:
        if not may_read:
            raise NotRead
        runner.local = Threads(_UNSEEN_SUBJECT)
        with suppress(InputError):  # It is told with the other subjects' problems.
            if len(subjects) >= _MANY and _stored_bytes(cache.get(first)) < _SMALL:
                runner.local = Processes()
        read_all(runner, subjects, segmentations)

    if not cache.has(first):
        read()
    ndim, size = kind.ndim(cache.get(first)), _stored_bytes(cache.get(first))
    usable = [id for id in listed if id in subjects or _ndim(cache, state, listed[id]) == ndim]
    chosen = usable[: REFERENCE_SUBJECTS[ndim]]
    reference = kind.reference([listed[id] for id in chosen], settings)
    included = tuple(id for id in chosen if id in subjects)
    if not cache.has(reference):
        read()
        _require_one_ndim(cache, state, subjects, included)
    bytes_each = _WORKING_COPIES * size
    runner.local = Processes() if len(subjects) >= _MANY and size < _SMALL else Threads(bytes_each)
    alignments = {id: kind.alignment(reference, step, settings) for id, step in subjects.items()}
    alignments |= {s.id: kind.retried(alignments[s.id]) for s in state.included if s.thorough}
    return Frame(
        runner,
        settings,
        ndim,
        reference,
        subjects,
        segmentations,
        alignments,
        template,
        reference_ids=included,
        reference_subjects=tuple((subjects[id], alignments[id]) for id in included),
        bytes_each=bytes_each,
    )


def read_all(runner: Runner, *groups: Mapping[str, Step[Any]]) -> None:
    """Read every file before anything is registered, so that all bad ones are told at once."""
    failures: dict[str, str] = {}
    for group in groups:
        try:
            runner.make(group.values())
        except StepsFailed as failed:
            failures |= failed.failures
    if failures:
        with naming_subjects(*groups):
            raise StepsFailed(failures)


def _ndim(cache: Cache, state: State, subject: Step[Any]) -> int | None:
    """None for a file that cannot be read, which may be why its subject is excluded."""
    try:
        return STEPS[state.kind].ndim(cache.get(subject))
    except InputError:
        return None


def _require_one_ndim(cache: Cache, state: State, subjects: Steps, chosen: Sequence[str]) -> None:
    """Of the reference subjects. The others are checked when they are aligned."""
    kind, steps = STEPS[state.kind], list(subjects.values())
    ndim = statistics.mode(map(kind.ndim, cache.lazily(steps[:: max(1, len(steps) // 5)])))
    odd = {}
    for id in chosen:
        try:
            require_ndim(state.subject(id).image, kind.ndim(cache.get(subjects[id])), ndim)
        except InputError as error:
            odd[id] = str(error)
    if odd:
        raise BadSubjects(odd)


def _stored_bytes(subject: Any) -> int:
    return sum(array.nbytes for array in encode(subject).values())
