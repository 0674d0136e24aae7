"""Tables with a row for each file, and a column that says which contrast it is."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from atlasmith.cohort import contrast_names
from atlasmith.cohort.cohort_table import CohortTable, Row
from atlasmith.cohort.entries import Problem
from atlasmith.cohort.other_scans import two_files
from atlasmith.cohort.times import time_columns
from atlasmith.cohort.visits import merge_rows
from atlasmith.io.columns import named, visit_columns

_COLUMNS = ("contrast", "modality", "suffix", "sequence")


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
