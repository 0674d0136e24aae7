"""Subjects from a table's rows, and rows joined to the subjects that were found in folders."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort import naming
from atlasmith.cohort.cohort_table import CohortTable, Row, as_cohort_table, column_named
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.finding_tables import is_point_set, matching_columns
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import find_images
from atlasmith.cohort.pairing import Pairing, pair_files
from atlasmith.cohort.persons import person_among, person_in
from atlasmith.cohort.visits import filled_in, merge_rows, rows_by_subject, varying_columns
from atlasmith.errors import InputError, some
from atlasmith.formats import dispatch
from atlasmith.io.columns import SYNONYMS, column_key, is_missing, named, visit_columns
from atlasmith.io.ids import id_words, match_ids, rivals
from atlasmith.io.points import point_stem
from atlasmith.io.tables import Table, read_table

_WHOSE = re.compile(r"subj|participant|patient|ptid|rid$|record")


def from_rows(table: CohortTable) -> Pairing:
    main = "image" if any("image" in row.files for row in table.rows) else "segmentation"
    result = Pairing(kind=Kind.SCANS if main == "image" else Kind.SEGMENTATIONS)
    result.problems += table.problems
    result.rows = table.rows
    every = _one_row_for_each_file(table, main, result.problems)
    rows = [row for row in every if main in row.files]
    for row in every:
        if main not in row.files:
            message = f"{table.path}, line {row.line}, names no file."
            repair = "Fill it in, or remove the row."
            result.problems.append(Problem(row.id or None, table.path, "error", message, repair))
    paths = [row.files[main] for row in rows]
    if main == "image" and paths and not any("segmentation" in row.files for row in rows):
        if any(map(is_point_set, paths[:5])):
            result.kind = Kind.POINTS
        elif all(naming.role_hint(f"{path.parent.name} {path.name}") for path in paths):
            result.kind = pair_files(find_images([], paths), None, None).kind
    made = naming.subject_ids([(*path.parts[1:-1], file_stem(path)) for path in paths])
    for row, path, name in zip(rows, paths, made, strict=True):
        if not row.id and "id" in table.roles:
            message = f"{table.path}, line {row.line}, has no id."
            result.problems.append(Problem(name, path, "warning", message, f"Called it {name}."))
        segmentation = path if result.kind.is_regions else row.files.get("segmentation")
        mask = row.files.get("mask")
        result.entries.append(
            Entry(row.id or name, path, segmentation, mask, row.label, row.covariates)
        )
    return result


def _one_row_for_each_file(table: CohortTable, main: str, problems: list[Problem]) -> list[Row]:
    """Where a column of visits explains why an id recurs, each file gets a row and an id."""
    visits = visit_columns(table.source.columns)
    groups: dict[str, list[Row]] = defaultdict(list)
    for row in table.rows:
        groups[row.id].append(row)
    renamed: dict[int, str] = {}
    for listed, group in groups.items():
        scanned = [row for row in group if main in row.files]
        for column in visits if listed and len(scanned) > 1 else ():
            cells = {row.line: row.cells[column] for row in scanned}
            if len({cell for cell in cells.values() if not is_missing(cell)}) == len(scanned):
                renamed |= {line: f"{listed}_{cell}" for line, cell in cells.items()}
                break
    if renamed:
        message = f"{table.path} lists several visits under one id."
        repair = f"Made a subject of each: {some(list(renamed.values()), 3)}."
        problems.append(Problem(None, table.path, "note", message, repair))
    scanned_ids = {row.id for row in table.rows if visits and row.id and main in row.files}
    rows = [row for row in table.rows if main in row.files or row.id not in scanned_ids]
    if unscanned := len(table.rows) - len(rows):
        message = f"{table.path} has rows for visits without a file: {unscanned} in all."
        repair = "Took from them only what never varies between visits."
        problems.append(Problem(None, table.path, "note", message, repair))
    varying = varying_columns(groups.values())
    rows = [filled_in(r, groups[r.id], varying) if r.id in scanned_ids else r for r in rows]
    return [
        replace(_of_person(row, row.id), id=renamed[row.line]) if row.line in renamed else row
        for row in rows
    ]


def _of_person(row: Row, person: str) -> Row:
    """The row with this person, unless it names one."""
    if person_among(row.covariates):
        return row
    return replace(row, covariates={**row.covariates, "person": person})


def _person_column(found: Pairing, table: CohortTable, rows: dict[str, Row]) -> str | None:
    """The column of ids that shows scans to be one person's where their own ids do not."""
    if all(map(person_in, rows)):
        return None
    others = [column for column in found.choices["id_column"] if _WHOSE.match(column_key(column))]
    for column in (*others, table.roles["id"]):
        if len({row.cells[column] for row in rows.values()}) < len(rows):
            return column
    return None


def file_stem(path: Path) -> str:
    return dispatch.stem(path) if dispatch.suffix(path) else point_stem(path)


def only_named(entries: list[Entry], files: list[Path], table: CohortTable) -> list[Entry]:
    """Files that are named beside a cohort table pick its rows."""
    known = {path for entry in entries for path in (entry.image, entry.segmentation, entry.mask)}
    if strangers := [path.name for path in files if path not in known]:
        raise InputError(
            f"{table.path} has no row for {some(strangers)}. Add them, or give the table alone."
        )
    picked = set(files)
    return [entry for entry in entries if entry.image in picked]


def join(
    found: Pairing, source: Table, folders: Sequence[Path] = (), id_column: str | None = None
) -> None:
    """Give each subject the label and covariates of its row, and the row's spelling of its id."""
    names = subject_names(found.entries)
    column = _choose_id_column(found, source, names, id_column)
    if column is None:
        return
    table = as_cohort_table(source, folders, column)
    found.problems += table.problems
    found.rows = table.rows
    listed = list(dict.fromkeys(row.id for row in table.rows if row.id))
    matches = match_ids(listed, names, names)
    uses = Counter(matches.values())
    if without := [entry.id for entry in found.entries if entry.id not in matches]:
        message = f"{table.path} has no row for {some(without)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Kept them."))
    if spare := [subject for subject in listed if subject not in uses]:
        message = f"{table.path} lists ids that have no scan: {some(spare)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Left them out."))
    rows = rows_by_subject(table, matches, names, found.problems)
    if whose := _person_column(found, table, rows):
        persons: dict[str, list[Row]] = defaultdict(list)
        for row in table.rows:
            persons[row.cells[whose]].append(row)
        varying = varying_columns(persons.values())
        for subject, row in rows.items():
            if not is_missing(person := row.cells[whose]):
                rows[subject] = _of_person(filled_in(row, persons[person], varying), person)
    for at, entry in enumerate(found.entries):
        if entry.id not in rows:
            continue
        row = rows[entry.id]
        keeps_id = uses[row.id] > 1 or (entry.id.startswith("sub-") and "anat" in entry.image.parts)
        found.entries[at] = replace(
            entry,
            id=entry.id if keeps_id or found.has_final_ids else row.id,
            segmentation=row.files.get("segmentation", entry.segmentation),
            mask=row.files.get("mask", entry.mask),
            label=row.label,
            covariates=dict(row.covariates),
        )


def _choose_id_column(
    found: Pairing, table: Table, names: dict[str, list[str]], wanted: str | None
) -> str | None:
    """The column of ids, and the choice on offer. None if only the user can choose."""
    if not table.rows:
        raise InputError(f"{table.path} has a header but no rows. Add a row for each subject.")
    columns = matching_columns(table, names)
    wanted = wanted and column_named(table, wanted)
    if not (match_ids(table.cells(wanted), names, names) if wanted else columns):
        likely = wanted or next(iter(named(table.columns, SYNONYMS["id"])), table.columns[0])
        raise InputError(
            f"No id in {table.path} ({likely} has {some(table.cells(likely), 3)}) matches a "
            f"subject that was found ({some(list(names), 3)}). Correct the ids, name their column "
            "with --id-column, or add an image column."
        )
    offered = [column.name for column in columns]
    found.choices["id_column"] = list(dict.fromkeys([*offered, wanted or offered[0]]))
    advice = (
        "Choose the id column in the import dialog, or with --id-column (in Python, id_column)."
    )
    if not wanted and (tied := rivals(columns)):
        message = f"The columns {some(tied)} of {table.path} match the subjects in different rows."
        found.problems.append(Problem(None, table.path, "error", message, advice))
        return None
    found.chosen["id_column"] = chosen = wanted or offered[0]
    if not wanted and (len(columns) > 1 or not named([chosen], SYNONYMS["id"])):
        is_unsure = columns[0].is_doubtful or any(map(columns[0].contradicts, columns))
        message = f"In {table.path}, the subjects match {' and '.join(offered[:5])}."
        repair = f"Took {chosen} for their ids." + f" {advice}" * (is_unsure or len(columns) > 1)
        found.problems.append(
            Problem(None, table.path, "warning" if is_unsure else "note", message, repair)
        )
    return chosen


def subject_names(entries: Sequence[Entry]) -> dict[str, list[str]]:
    """Each subject's id, its folders below the one that all share, and its file's name."""
    shared = len(os.path.commonprefix([entry.image.parts[:-1] for entry in entries]))  # noqa: RUF071
    return {e.id: [e.id, *e.image.parts[shared:-1], file_stem(e.image)] for e in entries}


def add_visits(found: Pairing) -> list[Path]:
    """BIDS keeps what changes between visits, such as age, in sessions tables. Returns those."""
    visits: dict[Path, list[int]] = defaultdict(list)
    for at, entry in enumerate(found.entries):
        name = re.match(r"(sub-[^_]+)_ses-", entry.image.name)
        for home in (up for up in entry.image.parents if name and up.name == name[1]):
            for path in (home.parent / "sessions.tsv", home / f"{home.name}_sessions.tsv"):
                if os.path.lexists(path):
                    visits[path].append(at)
    for path, places in visits.items():
        try:
            _add_sessions(found, read_table(path), places)
        except InputError as error:
            found.problems.append(Problem(None, path, "warning", str(error), "Passed over it."))
    return list(visits)


def _add_sessions(found: Pairing, source: Table, places: Sequence[int]) -> None:
    table = as_cohort_table(source, id_column="session_id")
    found.problems += table.problems
    whose = next(iter(named(source.columns, ["participantid"])), None)
    rows: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in table.rows:
        person = row.cells[whose] if whose else source.path.parent.name
        rows[id_words(f"{person}_{row.id.removeprefix('ses-')}")].append(row)
    own = {
        at: rows[
            id_words("_".join(found.entries[at].image.name.split("_")[:2]).replace("_ses-", "_"))
        ]
        for at in places
    }
    if without := [found.entries[at].id for at in places if not own[at]]:
        message = f"{table.path} has no row for {some(without)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Kept them."))
    groups = {found.entries[at].id: group for at, group in own.items() if group}
    merged = merge_rows(table, groups, found.problems)
    for at in places:
        if visit := merged.get((entry := found.entries[at]).id):
            values = {"session_id": visit.id, **visit.covariates}
            values.pop(whose or "", None)
            found.entries[at] = replace(
                entry, label=visit.label or entry.label, covariates={**entry.covariates, **values}
            )
