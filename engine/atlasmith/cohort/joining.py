"""Subjects from a table's rows, and rows joined to the subjects that were found in folders."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort import naming
from atlasmith.cohort.cohort_table import CohortTable, Row, read_sessions
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.finding_tables import is_point_set
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import find_images
from atlasmith.cohort.pairing import Pairing, pair_files
from atlasmith.errors import InputError, some
from atlasmith.formats import dispatch
from atlasmith.io.ids import match_ids
from atlasmith.io.points import point_stem


def from_rows(table: CohortTable) -> Pairing:
    main = "image" if any("image" in row.files for row in table.rows) else "segmentation"
    result = Pairing(kind=Kind.SCANS if main == "image" else Kind.SEGMENTATIONS)
    rows = [row for row in table.rows if main in row.files]
    for row in table.rows:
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


def join(found: Pairing, table: CohortTable) -> None:
    """Give each subject the label and covariates of its row, and the row's spelling of its id."""
    if "id" not in table.roles:
        raise InputError(f"{table.path} has no id column by which to match its rows to the scans.")
    rows: dict[str, Row] = {}
    twice = {}
    for row in table.rows:
        visit = next((v for k, v in row.covariates.items() if k in ("session_id", "session")), None)
        if isinstance(visit, str) and any("_ses-" in entry.id for entry in found.entries[:50]):
            row = replace(row, id=f"{row.id}_ses-{visit.removeprefix('ses-')}")
        if row.id and rows.setdefault(row.id, row) is not row:
            twice[row.id] = row.line
    matches = match_ids(rows, (entry.id for entry in found.entries))
    if not matches:
        raise InputError(
            f"No id in {table.path} ({some(list(rows), 3)}) matches a subject that was found "
            f"({some([entry.id for entry in found.entries], 3)}). Add an image column to it."
        )
    uses = Counter(matches.values())
    if without := [entry.id for entry in found.entries if entry.id not in matches]:
        message = f"{table.path} has no row for {some(without)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Kept them."))
    if spare := [subject for subject in rows if subject not in uses]:
        message = f"{table.path} lists ids that have no scan: {some(spare)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Left them out."))
    for at, entry in enumerate(found.entries):
        if entry.id not in matches:
            continue
        row = rows[matches[entry.id]]
        keeps_id = uses[row.id] > 1 or (entry.id.startswith("sub-") and "anat" in entry.image.parts)
        found.entries[at] = entry = Entry(
            entry.id if keeps_id else row.id,
            entry.image,
            row.files.get("segmentation", entry.segmentation),
            row.files.get("mask", entry.mask),
            row.label,
            dict(row.covariates),
        )
        if row.id in twice:
            message = f"The id {row.id} is a duplicate in {table.path}, line {twice[row.id]}."
            found.problems.append(Problem(entry.id, table.path, "error", message, "Keep one row."))


def add_visits(found: Pairing, folders: list[Path]) -> None:
    """BIDS keeps what changes between visits, such as age, in each subject's sessions table."""
    for at, entry in enumerate(found.entries):
        if folders and (name := re.fullmatch(r"(sub-[^_]+)_(ses-[^_]+)", entry.id)):
            path = entry.image.parent.parent.parent / f"{name[1]}_sessions.tsv"
            visit = read_sessions(path).get(name[2], {}) if path.is_file() else {}
            found.entries[at] = replace(entry, covariates={**entry.covariates, **visit})
