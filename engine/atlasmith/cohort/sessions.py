"""Visits' ages, times and persons, from BIDS tables and from DICOM tags.

Neither a patient's id nor a date is kept.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort import bids
from atlasmith.cohort.cohort_table import Row, as_cohort_table
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.naming import shared_start
from atlasmith.cohort.pairing import Pairing
from atlasmith.cohort.times import by_person, in_years, read_date
from atlasmith.cohort.visits import merge_rows
from atlasmith.core.errors import InputError, some
from atlasmith.io.columns import named
from atlasmith.io.formats.dicom.tags import Acquisition
from atlasmith.io.ids import id_words
from atlasmith.io.tables import Table, read_table

_VISIT = re.compile(r"(sub-[^_]+)_ses-([^_]+)")


def add_sessions(found: Pairing) -> list[Path]:
    """Add each visit's row to its subject, and return the tables that were found."""
    visits: dict[Path, dict[int, tuple[str, str]]] = defaultdict(dict)
    for at, entry in enumerate(found.entries):
        if name := _VISIT.match(entry.image.name):
            for root in bids.roots_above(entry.image):
                for path in (root / "sessions.tsv", root / name[1] / f"{name[1]}_sessions.tsv"):
                    if os.path.lexists(path):
                        visits[path][at] = name[1], name[2]
    for path, named_visits in visits.items():
        try:
            _add_table(found, read_table(path), named_visits)
        except InputError as error:
            found.problems.append(Problem(None, path, "warning", str(error), "Passed over it."))
    return list(visits)


def add_scan_times(found: Pairing) -> list[Path]:
    """Give each visit its scan's `acq_time`, and return the tables that were found."""
    tables = []
    for at, entry in enumerate(found.entries):
        name = _VISIT.match(entry.image.name)
        if not name or not (path := entry.image.parents[1] / f"{name[0]}_scans.tsv").exists():
            continue
        tables.append(path)
        try:
            rows = read_table(path).rows
        except InputError as error:
            found.problems.append(Problem(None, path, "warning", str(error), "Passed over it."))
            continue
        own = (row for row in rows if row.get("filename", "").endswith(entry.image.name))
        if date := read_date(next(own, {}).get("acq_time", ""), "", False):
            found.entries[at] = replace(entry, time=in_years(date))
    return tables


def _add_table(found: Pairing, source: Table, visits: dict[int, tuple[str, str]]) -> None:
    """`visits` has a person and a session for places in `found.entries`."""
    table = as_cohort_table(source, id_column="session_id")
    found.problems += table.problems
    whose = next(iter(named(source.columns, ["participantid"])), "")
    rows: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in table.rows:
        person = row.cells[whose] if whose else source.path.parent.name
        rows[id_words(f"{person} {row.id.removeprefix('ses-')}")].append(row)
    own = {found.entries[at].id: rows[id_words(" ".join(visit))] for at, visit in visits.items()}
    if without := [subject for subject, group in own.items() if not group]:
        found.tell("warning", f"{table.path} has no row for {some(without)}.", "Kept them.")
    merged = merge_rows(table, {s: group for s, group in own.items() if group}, found.problems)
    for at in visits:
        entry = found.entries[at]
        if visit := merged.get(entry.id):
            values = {name: value for name, value in visit.covariates.items() if name != whose}
            covariates = {**entry.covariates, "session_id": visit.id, **values}
            found.entries[at] = replace(
                entry, label=visit.label or entry.label, covariates=covariates
            )


def persons_by_tags(entries: Sequence[Entry], tags: Mapping[Path, Acquisition]) -> dict[str, str]:
    """The person of each id whose patient came on several days, named after their subjects."""
    patients: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.image in tags and (patient := tags[entry.image].patient):
            patients[patient].append(entry)
    if len({patient[0] for patient in patients}) < 2:  # as after an anonymiser
        return {}
    persons: dict[str, str] = {}
    for own in patients.values():
        if len({tags[entry.image].date for entry in own} - {""}) > 1:
            ids = [entry.id for entry in own]
            name = shared_start(ids)
            is_own = name and sum(entry.id.startswith(name) for entry in entries) == len(ids)
            persons |= dict.fromkeys(ids, name if is_own else ids[0])
    return persons


def times_by_tags(entries: Sequence[Entry], tags: Mapping[Path, Acquisition]) -> list[Entry]:
    """With the years since each person's first examination, if theirs were on several days."""
    times: dict[str, float] = {}
    for visits in by_person(entry for entry in entries if entry.image in tags):
        dates = {entry.id: read_date(tags[entry.image].date, "", False) for entry in visits}
        years = {id: in_years(date) for id, date in dates.items() if date}
        if len(set(years.values())) > 1:
            times |= {id: year - min(years.values()) for id, year in years.items()}
    return [replace(e, time=times[e.id], from_first=True) if e.id in times else e for e in entries]
