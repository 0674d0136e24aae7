"""Which subjects the reference is made from, and for how long it is kept."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from atlasmith.atlas.reference import founders as choose_founders
from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.grid import Array
from atlasmith.pipeline.failures import BadSubjects, require_ndim
from atlasmith.pipeline.kinds import STEPS
from atlasmith.pipeline.phases import ALIGNMENTS, COMMON_1
from atlasmith.run.cache import Cache
from atlasmith.run.codec import encode
from atlasmith.run.steps import Step
from atlasmith.study.record import Founders, Record
from atlasmith.study.state import State


def kept_reference(
    cache: Cache, record: Record, state: State, subjects: Mapping[str, Step[Any]]
) -> Step[Any] | None:
    """The reference that the study has, if it still stands for the cohort.

    It does while most founders are there unchanged and the cohort has not outgrown them. So
    adding, excluding or replacing a few subjects costs only their own registrations.
    """
    kept = record.founders
    present = {id for id, key in kept.subjects if id in subjects and subjects[id].key == key}
    due = _drawn(state, list(subjects), kept.ndim)
    if 2 * len(present) <= len(kept.subjects) or 2 * len(kept.subjects) < len(due):
        return None
    steps = [
        subjects[id] if id in present else replace(departed(id), key=key)
        for id, key in kept.subjects
    ]
    reference = STEPS[state.kind].reference(steps, state.settings)
    if len(present) == len(steps) or cache.find(reference) is not None:
        return reference
    return None


def new_reference(
    cache: Cache, record: Record, state: State, subjects: Mapping[str, Step[Any]]
) -> Step[Any]:
    kind, ids = STEPS[state.kind], list(subjects)
    sample = cache.lazily([subjects[id] for id in ids[:: max(1, len(ids) // 5)]])
    ndim = statistics.mode(map(kind.ndim, sample))
    chosen, size, odd = _drawn(state, ids, ndim), 0, {}
    for id in chosen:
        subject = cache.get(subjects[id])
        size = max(size, stored_bytes(subject))
        try:
            require_ndim(state.subject(id).image, kind.ndim(subject), ndim)
        except InputError as error:
            odd[id] = str(error)
    if odd:
        raise BadSubjects(odd)
    record.founders = Founders(tuple((id, subjects[id].key) for id in chosen), ndim, size)
    record.save()
    return kind.reference([subjects[id] for id in chosen], state.settings)


def _drawn(state: State, ids: list[str], ndim: int) -> list[str]:
    """Persons are drawn, so that each has the same chance, and each gives one subject."""
    first = {state.subject(id).whose: id for id in sorted(ids, reverse=True)}
    if state.settings.join_visits:  # The scan that a person is named after stays, as more come.
        first |= {id: id for id in ids if state.subject(id).whose == id}
    if len(first) < 2:  # a reference is a mean
        return choose_founders(ids, ndim)
    return choose_founders(list(first.values()), ndim)


def stored_bytes(subject: Any) -> int:
    return sum(array.nbytes for array in encode(subject).values())


@ALIGNMENTS.stage("departed", COMMON_1, "Reading subjects")
def departed(cache: Cache, id: str) -> dict[str, Array]:
    """Stands for a founder that has left the study or changed; only its key is of use."""
    raise AtlasmithError("The cache was deleted while the study was open. Build again.")
