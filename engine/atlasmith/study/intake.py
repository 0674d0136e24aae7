"""Brings a cohort that was found on disk into a state, and finds files again that have moved."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from atlasmith.cohort.entries import Entry
from atlasmith.cohort.finding import Cohort, find_cohort, lend_table
from atlasmith.cohort.persons import is_person_column, person_among, person_in
from atlasmith.errors import InputError, some
from atlasmith.files import PathLike
from atlasmith.formats.dispatch import inspect
from atlasmith.formats.parts import on_disk, split_part
from atlasmith.io.images import read_on_grid
from atlasmith.io.segments import common_regions, numbering, segments_of
from atlasmith.io.tables import read_labels
from atlasmith.progress import checkpoint
from atlasmith.study import edits
from atlasmith.study.record import Record
from atlasmith.study.state import Covariate, State, Subject

Inputs: TypeAlias = Cohort | PathLike | Sequence[PathLike]


def as_cohort(
    inputs: Inputs, table: PathLike | None = None, id_column: str | None = None
) -> Cohort:
    """Find the subjects in a cohort table, a folder or files, unless that has been done."""
    if isinstance(inputs, Cohort):
        return inputs
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    return find_cohort(paths, table, id_column=id_column)


def take_in(state: State, cohort: Cohort, skip_bad: bool = False, whole: bool = False) -> State:
    """Add the cohort's subjects and labels; those that the study has already are updated.

    With `whole`, the cohort is all that the study should hold: other subjects are removed, or
    excluded if removing them would lose a label.
    """
    if not skip_bad or not cohort.usable or cohort.is_undecided:
        cohort.require()
    if state.subjects and cohort.kind != state.kind:
        raise InputError(
            f"The study holds {state.kind}, and these files are {cohort.kind}. "
            "Make a study of their own for them."
        )
    entries, old = cohort.usable, {subject.id: subject for subject in state.subjects}
    new = edits.update_subjects(
        state, (_updated(old[entry.id], entry, whole) for entry in entries if entry.id in old)
    )
    new = edits.add_subjects(new, (_subject(entry) for entry in entries if entry.id not in old))
    new = edits.update_subjects(new, _visits_by_file(new))
    new = edits.assign_labels(new, {entry.id: entry.label for entry in entries if entry.label})
    if whole:
        absent = old.keys() - {entry.id for entry in entries}
        new = edits.exclude(new, absent & new.assignments.keys())
        new = edits.remove_subjects(new, absent - new.assignments.keys())
    named = {region.id for region in state.regions}
    new = edits.set_regions(new, (region for region in cohort.regions if region.id not in named))
    new = _with_segments(new, state, entries)
    modality = state.modality if state.subjects else cohort.modality
    return replace(new, kind=cohort.kind, modality=modality)


def _with_segments(state: State, before: State, entries: Sequence[Entry]) -> State:
    """Give segments of one name one id, and keep their names and colours."""
    files = {entry.id: own for entry in entries if (own := segments_of(entry.segmentation))}
    if not files:
        return state
    names = {segment.name.casefold() for own in files.values() for segment in own}
    known = {r.name: r.id for r in state.regions if r.id > 0 and r.name.casefold() in names}
    known |= before.segments
    regions, old = common_regions(files.values(), known), {s.id: s for s in before.subjects}
    subjects = []
    for id, own in files.items():
        ids = numbering(own, regions)
        is_as_stored = ids == {segment.name: segment.id for segment in own}
        # A subject that was read by its values keeps its results, if those were the right ones.
        if not (is_as_stored and id in old and old[id].segments is None):
            subjects.append(replace(state.subject(id), segments=ids))
    named = {region.id for region in state.regions}
    state = edits.set_regions(state, (one for one in regions.values() if one.id not in named))
    return edits.update_subjects(state, subjects)


def about_subjects(state: State, table: PathLike, id_column: str | None = None) -> Cohort:
    """What a table says of the study's own subjects."""
    entries = []
    for subject in state.subjects:
        paths = {role: Path(path) for role, path in subject.files.items()}
        entries.append(
            Entry(
                subject.id,
                paths["image"],
                paths.get("segmentation"),
                paths.get("mask"),
                person=subject.person,
            )
        )
    return lend_table(entries, state.kind, table, id_column)


def restated(
    state: State,
    cohort: Cohort | None,
    covariates: Cohort | None,
    labels: PathLike | None,
    skip_bad: bool = False,
) -> State:
    """A cohort that names a known subject replaces the study's, as `labels` do its labels."""
    if labels:
        state = edits.assign(state, state.assignments, None)
    if cohort is not None:
        ids = {entry.id for entry in cohort.entries}
        whole = any(subject.id in ids for subject in state.subjects)
        state = take_in(state, cohort, skip_bad, whole)
    elif covariates is not None:
        state = take_in(state, covariates)
    if labels:
        state = edits.assign_labels(state, read_labels(labels, [s.id for s in state.subjects]))
        for unused in {label.name for label in state.labels} - set(state.assignments.values()):
            state = edits.delete_label(state, unused)
    edits.check_subject_count(state)
    return state


def _subject(entry: Entry) -> Subject:
    files = Subject(
        entry.id,
        _absolute(entry.image),
        _absolute(entry.segmentation) if entry.segmentation else None,
        _absolute(entry.mask) if entry.mask else None,
        person=entry.person,
        contrasts={name: _absolute(path) for name, path in entry.contrasts.items()},
        time=entry.time,
    )
    return _described(files, entry.covariates)


def _described(subject: Subject, cells: Mapping[str, Covariate]) -> Subject:
    """With a table's row added to what is known; its person is no covariate."""
    covariates = {name: cell for name, cell in cells.items() if not is_person_column(name)}
    person = person_among(cells) or subject.person
    return replace(subject, covariates={**subject.covariates, **covariates}, person=person)


def _visits_by_file(state: State) -> Iterable[Subject]:
    """Subjects with the person that their files' names share, where their ids hide it.

    A name that recurs is from two data sets, each with a `sub-01` of its own, and says nothing.
    """
    groups = defaultdict(list)
    for subject in state.subjects:
        if (person := person_in(Path(subject.image).name)) and subject.person in (None, person):
            groups[person].append(subject)
    for person, visits in groups.items():
        if len({Path(visit.image).name for visit in visits}) == len(visits) > 1:
            yield from (replace(visit, person=person) for visit in visits)


def _absolute(path: PathLike) -> str:
    """Without `..`, which only the file system can take out where a folder is a link."""
    path = Path(path).absolute()
    return str(path.parent.resolve() / path.name if ".." in path.parts else path)


def _updated(subject: Subject, entry: Entry, whole: bool) -> Subject:
    new = _subject(entry)
    if not whole and new.image != subject.image and on_disk(subject.image).exists():
        raise InputError(
            f"The study already has a subject with the id {entry.id!r}, from {subject.image}. "
            f"Give {entry.image} another id in a cohort table."
        )
    kept = replace(
        new,
        covariates=subject.covariates,
        excluded=subject.excluded,
        person=subject.person or new.person,
        contrasts=new.contrasts if whole else {**subject.contrasts, **new.contrasts},
        time=subject.time if new.time is None else new.time,
    )
    if new.image == subject.image:
        mask = subject.mask if subject.keeps_mask else new.mask
        kept = replace(kept, mask=mask, keeps_mask=subject.keeps_mask, thorough=subject.thorough)
    if new.segmentation == subject.segmentation:
        kept = replace(kept, segments=subject.segments)
    return _described(kept, entry.covariates)


def checked_mask(subject: Subject, path: PathLike) -> str:
    """The path to store for a mask, once it is seen to mark some of the subject's scan."""
    mask = _absolute(Path(path))
    if mask == subject.image:
        raise InputError(f"{path} is the scan of {subject.id} itself. Choose its brain mask.")
    if not read_on_grid(mask, inspect(subject.image).grid).data.any():
        raise InputError(
            f"{path} marks nothing within the scan of {subject.id}. Choose a mask that was drawn "
            f"on {subject.image}."
        )
    return mask


def relinked(state: State, record: Record, folder: PathLike) -> State:
    """Point missing files at their namesakes under `folder`.

    Of several namesakes, the one that holds what the file held is taken. Failing that, it is the
    one that shares the longest end of its path, if it is alone in that and no other subject's file
    has as good a claim.
    """
    missing = [
        (subject.id, role, on_disk(path), split_part(path)[1])
        for subject in state.subjects
        for role, path in subject.files.items()
        if not on_disk(path).exists()
    ]
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that now holds the scans.")
    endings = _endings(_walk(Path(_absolute(folder)), {path.name for _, _, path, _ in missing}))
    own = _endings({on_disk(path) for s in state.subjects for path in s.files.values()})
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for id, role, path, part in missing:
        checkpoint()
        ends = [path.parts[start:] for start in range(len(path.parts))]
        if (end := next((end for end in ends if end in endings), None)) is None:
            continue
        namesakes = [f"{file}#{part}" if part else str(file) for file in endings[end]]
        same = (file for file in namesakes if record.recognises(id, role, file))
        if len(endings[end]) == len(own[end]) == 1:
            found[id][role] = namesakes[0]
        elif (file := next(same, None)) is not None:
            found[id][role] = file
    if missing and not found:
        names = some(sorted({path.name for _, _, path, _ in missing}), 3)
        raise InputError(
            f"{folder} holds none of the missing files ({names}). Name another folder."
        )
    return edits.update_subjects(
        state, (state.subject(id).with_files(paths) for id, paths in found.items())
    )


def _walk(folder: Path, names: set[str]) -> Iterable[Path]:
    if folder.name in names:
        yield folder
    for parent, folders, files in os.walk(folder):
        checkpoint()
        yield from (Path(parent, name) for name in sorted(names.intersection(folders + files)))


def _endings(paths: Iterable[Path]) -> dict[tuple[str, ...], list[Path]]:
    """The paths under each of their ends: `c`, `b/c`, `a/b/c`."""
    endings = defaultdict(list)
    for path in paths:
        for start in range(len(path.parts)):
            endings[path.parts[start:]].append(path)
    return dict(endings)
