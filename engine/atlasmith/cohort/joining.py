"""A table's rows, joined by id to the subjects that were found in folders."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort.cohort_table import CohortTable, Row, as_cohort_table, column_named
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.finding_tables import file_stem, matching_columns
from atlasmith.cohort.pairing import Pairing
from atlasmith.cohort.persons import person_in
from atlasmith.cohort.visits import (
    filled_in,
    of_person,
    rows_by_subject,
)
from atlasmith.core.errors import InputError, some
from atlasmith.io.columns import SYNONYMS, column_key, named
from atlasmith.io.formats.parts import on_disk
from atlasmith.io.ids import match_ids, rivals
from atlasmith.io.tables import Table

_WHOSE = re.compile(r"subj|participant|patient|ptid|rid$|record")


def _person_column(found: Pairing, table: CohortTable, rows: dict[str, Row]) -> str | None:
    """The column of ids that shows scans to be one person's where their own ids do not."""
    if all(map(person_in, rows)):
        return None
    others = [column for column in found.choices["id_column"] if _WHOSE.match(column_key(column))]
    for column in (*others, table.roles["id"]):
        if len({row.cells[column] for row in rows.values()}) < len(rows):
            return column
    return None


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
        if whose != column:
            rows = dict(
                zip(rows, filled_in([*rows.values()], table, whose, found.problems), strict=True)
            )
        rows = {subject: of_person(row, row.cells[whose]) for subject, row in rows.items()}
    found.problems += _contradictions(found.entries, rows, table.path)
    for at, entry in enumerate(found.entries):
        if entry.id not in rows:
            continue
        row = rows[entry.id]
        keeps_id = uses[row.id] > 1 or (entry.id.startswith("sub-") and "anat" in entry.image.parts)
        others = row.contrasts if found.kind.has_intensities else {}
        # A path that leads nowhere does not replace a file that was found.
        others = {
            n: p for n, p in others.items() if n not in entry.contrasts or on_disk(p).exists()
        }
        if found.has_final_ids and table.driving and "image" in row.files:
            others = {table.driving: row.files["image"], **others}
        found.entries[at] = replace(
            entry,
            id=entry.id if keeps_id or found.has_final_ids else row.id,
            segmentation=row.files.get("segmentation", entry.segmentation),
            mask=row.files.get("mask", entry.mask),
            label=row.label or entry.label,
            covariates=entry.covariates | row.covariates,
            contrasts=entry.contrasts | others,
        )


def _contradictions(entries: Sequence[Entry], rows: dict[str, Row], table: Path) -> list[Problem]:
    """Where a second table gives other values than the cohort's own."""
    differing = defaultdict(list)
    for entry in (entry for entry in entries if entry.id in rows):
        for name, value in rows[entry.id].covariates.items():
            if entry.covariates.get(name, value) != value:
                differing[name].append(entry.id)
    return [
        Problem(
            None,
            table,
            "warning",
            f"The tables differ in the {name} of {some(ids)}.",
            f"Took that of {table.name}.",
        )
        for name, ids in differing.items()
    ]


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
