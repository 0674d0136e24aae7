"""Subjects from a cohort table, which lists their files."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort import contrast_names, naming
from atlasmith.cohort.cohort_table import CohortTable, Row
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.finding_tables import file_stem, is_point_set
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import find_images
from atlasmith.cohort.other_scans import two_files
from atlasmith.cohort.pairing import Pairing, pair_files
from atlasmith.cohort.times import time_columns
from atlasmith.cohort.visits import (
    filled_in,
    merge_rows,
    of_person,
)
from atlasmith.core.errors import InputError, some
from atlasmith.io.columns import is_missing, named, visit_columns

_COLUMNS = ("contrast", "modality", "suffix", "sequence")


def from_rows(table: CohortTable, drive: str | None = None) -> Pairing:
    """A row without an image still makes a subject if it has the contrast that is to `drive`."""
    table = widened(table)
    wanted = contrast_names.among(drive or "", {n for row in table.rows for n in row.contrasts})
    filled = [
        replace(row, files={"image": row.contrasts[wanted], **row.files})
        if wanted in row.contrasts
        else row
        for row in table.rows
    ]
    table = replace(table, rows=filled)
    main = "image" if any("image" in row.files for row in table.rows) else "segmentation"
    result = Pairing(kind=Kind.SCANS if main == "image" else Kind.SEGMENTATIONS)
    result.problems += table.problems
    result.rows, result.driving = table.rows, table.driving
    every = _one_row_for_each_file(table, main, result.problems)
    rows = [row for row in every if main in row.files]
    for row in every:
        if main not in row.files:
            message = f"{table.path}, line {row.line}, names no file"
            message += " for the contrast that drives the map." if row.contrasts else "."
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
        others = row.contrasts if result.kind.has_intensities else {}
        if twice := [
            n for n, own in others.items() if own == path and n != wanted and table.driving
        ]:
            message = f"{path} is given as both {table.driving} and {twice[0]}."
            repair = f"Took it for a {twice[0]} that stands in for the {table.driving}."
            result.problems.append(Problem(row.id or name, path, "warning", message, repair))
        result.entries.append(
            Entry(row.id or name, path, segmentation, mask, row.label, row.covariates, others)
        )
    return result


def _one_row_for_each_file(table: CohortTable, main: str, problems: list[Problem]) -> list[Row]:
    """Where a column of visits explains why an id recurs, each file gets a row and an id."""
    visits = [*visit_columns(table.source.columns), *time_columns(table.source.columns)]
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
    has_visits = bool(renamed or visit_columns(visits))
    scanned_ids = {row.id for row in table.rows if has_visits and row.id and main in row.files}
    rows = [row for row in table.rows if main in row.files or row.id not in scanned_ids]
    if unscanned := len(table.rows) - len(rows):
        message = f"{table.path} has rows for visits without a file: {unscanned} in all."
        repair = "Took from them only what never varies between visits."
        problems.append(Problem(None, table.path, "note", message, repair))
    if scanned_ids:
        rows = filled_in(rows, table, table.roles["id"], problems)
    return [
        replace(of_person(row, row.id), id=renamed[row.line]) if row.line in renamed else row
        for row in rows
    ]


def only_named(entries: list[Entry], files: list[Path], table: CohortTable) -> list[Entry]:
    """Files that are named beside a cohort table pick its rows."""
    known = {path for entry in entries for path in entry.files}
    if strangers := [path.name for path in files if path not in known]:
        raise InputError(
            f"{table.path} has no row for {some(strangers)}. Add them, or give the table alone."
        )
    picked = set(files)
    return [entry for entry in entries if entry.image in picked]


def widened(table: CohortTable) -> CohortTable:
    """With one row for each visit, if its id recurs with several contrasts."""
    columns = table.source.columns
    column = next(iter(named(columns, _COLUMNS)), None)
    if column is None or not table.roles.keys() >= {"id", "image"}:
        return table
    names = {row.line: contrast_names.spelled(row.cells[column]) or "" for row in table.rows}
    when = visit_columns(columns) or time_columns(columns)
    visits: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in table.rows:
        visits[row.id or str(row.line), *(row.cells[name] for name in when)].append(row)
    if not all(names.values()) or all(
        len({names[r.line] for r in v}) == 1 for v in visits.values()
    ):
        return table
    driving = contrast_names.in_order(set(names.values()))[0]
    problems, groups, files = list(table.problems), {}, []
    for visit, rows in visits.items():
        scans = defaultdict(list)
        for row in (row for row in rows if "image" in row.files):
            scans[names[row.line]].append(row.files["image"])
        problems += (two_files(n, own, 0, "warning") for n, own in scans.items() if len(own) > 1)
        rows.sort(key=lambda row: names[row.line] != driving)
        own = rows[0].files if names[rows[0].line] == driving else {}
        files.append({name: paths[0] for name, paths in scans.items() if name != driving} | own)
        groups[" ".join(visit)] = [
            replace(
                row, files={}, covariates={n: v for n, v in row.covariates.items() if n != column}
            )
            for row in rows
        ]
    doubts: list[Problem] = []
    merged = merge_rows(table, groups, doubts).values()
    problems += (doubt for doubt in doubts if doubt.severity != "note")
    wide = [replace(row, files=own) for row, own in zip(merged, files, strict=True)]
    return replace(table, rows=wide, problems=problems, driving=driving)
