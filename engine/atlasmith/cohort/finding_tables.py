"""Which tables belong to a cohort: the one that was named, or those that lie with its files."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from atlasmith.cohort import bids
from atlasmith.cohort.cohort_table import as_cohort_table, column_roles
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.finding_regions import is_region_table
from atlasmith.core.errors import InputError, some
from atlasmith.core.files import absolute, is_litter
from atlasmith.io.columns import SYNONYMS, is_id_name, named
from atlasmith.io.formats import dispatch
from atlasmith.io.formats.parts import on_disk
from atlasmith.io.ids import IdColumn, id_columns
from atlasmith.io.points import is_point_file, point_stem
from atlasmith.io.tables import TABLE_SUFFIXES, Table, TableLike, is_frame, read_table

_MOST_TABLES = 20  # A folder with more holds point sets or results, and reading all would be slow.


def given_tables(
    files: list[Path], tables_named: Sequence[TableLike], folders: Sequence[Path]
) -> tuple[Table | None, Table | None]:
    """The table that the user named; and if that lists the files, a second one of covariates."""
    chosen = [read_table(one if is_frame(one) else absolute(one)) for one in tables_named]
    candidates = [path for path in files if path.suffix.lower() in TABLE_SUFFIXES]
    candidates = [path for path in candidates if all(path != one.path for one in chosen)]
    is_alone = len(files) == 1 and not chosen
    if len(candidates) == 1 and (is_alone or not is_point_set(candidates[0])):
        tables = [read_table(candidates[0])]
    else:  # Several text files may as well be point sets.
        tables = _readable([path for path in candidates if not is_point_set(path)], [])
        tables = [t for t in tables if column_roles(t) or any(map(is_id_name, t.columns))]
    tables += chosen
    for empty in (one for one in tables if not one.rows):
        raise InputError(f"{empty.path} has a header but no rows. Add a row for each subject.")
    if len(tables) < 2:
        return next(iter(tables), None), None
    listing = [one for one in tables if finds_its_files(one, folders)]
    if len(tables) > 2 or not listing or (len(listing) == 2 and not chosen):
        raise InputError(
            f"Give one table, not several: {some([one.path.name for one in tables])}. A second "
            "can only add covariates to one that lists the scans."
        )
    return listing[0], next(one for one in tables if one is not listing[0])


def _readable(paths: Sequence[Path], problems: list[Problem]) -> list[Table]:
    tables = []
    for path in paths:
        try:
            tables.append(read_table(path))
        except InputError as error:
            problems.append(Problem(None, path, "warning", str(error), "Went on without it."))
    return tables


def is_point_set(path: Path) -> bool:
    return not dispatch.suffix(path) and os.access(path, os.R_OK) and is_point_file(path)


def file_stem(path: Path) -> str:
    return dispatch.stem(path) if dispatch.suffix(path) else point_stem(path)


def tables_in(folder: Path, problems: list[Problem]) -> list[Table]:
    """The tables that may be about a folder's subjects. Unreadable ones add to `problems`."""
    paths = [
        path
        for path in sorted(folder.iterdir(), key=lambda p: (p.name != "participants.tsv", p.name))
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls")
        and not (is_litter(path.name) or is_region_table(path) or path.name == "sessions.tsv")
    ]
    return _readable([path for path in paths[:_MOST_TABLES] if not is_point_set(path)], problems)


def participants_of(entries: Sequence[Entry], folder: Path, problems: list[Problem]) -> list[Table]:
    """The `participants.tsv` of the subjects' BIDS dataset, where that is not `folder` itself."""
    roots = {tuple(bids.roots_above(entry.image)) for entry in entries}
    paths = [root / "participants.tsv" for root in (roots.pop() if len(roots) == 1 else ())]
    present = [path for path in paths if os.path.lexists(path)]
    return [] if folder / "participants.tsv" in present else _readable(present[:1], problems)


def finds_its_files(table: Table, folders: Sequence[Path] = ()) -> bool:
    """Whether any scan or segmentation that a table names is where it says."""
    if not column_roles(table, folders).keys() & {"image", "segmentation"}:
        return False
    try:
        rows = as_cohort_table(table, folders).rows
    except InputError:
        return False
    paths = (path for row in rows for role, path in row.files.items() if role != "mask")
    return any(os.path.lexists(on_disk(path)) for path in paths)


def own_table(tables: Sequence[Table]) -> Table | None:
    """The cohort table among a folder's tables, if there is just one that names its files."""
    own = list(filter(finds_its_files, tables))
    return own[0] if len(own) == 1 else None


def matching_columns(table: Table, names: Mapping[str, Sequence[str]]) -> list[IdColumn]:
    """The columns that could be the ids of the subjects in `names`, the best first."""
    taken = {column for role, column in column_roles(table).items() if role not in ("id", "image")}
    taken.update(named(table.columns, ["age", *SYNONYMS["label"]]))
    return id_columns({c: table.cells(c) for c in table.columns if c not in taken}, [*names], names)


def covariate_table(
    tables: Sequence[Table], names: Mapping[str, Sequence[str]], problems: list[Problem]
) -> Table | None:
    """`participants.tsv`, or the only one of a folder's tables that is about these subjects."""
    fitting = []
    for table in tables:
        columns = matching_columns(table, names)
        if table.path.name == "participants.tsv" and columns:
            return table
        if any(len(column.matches) > len(names) / 2 for column in columns):
            fitting.append(table)
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        message = (
            f"Several tables are about these subjects: {some([str(t.path) for t in fitting])}."
        )
        problems.append(
            Problem(None, None, "warning", message, "Took none; name one as the table.")
        )
    elif tables:
        message = f"No column of {some([str(t.path) for t in tables])} names most of the subjects."
        problems.append(Problem(None, None, "warning", message, "Took no covariates."))
    return None
