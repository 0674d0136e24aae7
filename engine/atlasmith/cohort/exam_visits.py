"""Whose visit a DICOM examination is, and when. Neither a patient's id nor a date is kept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort.entries import Entry
from atlasmith.cohort.naming import shared_start
from atlasmith.cohort.times import by_person, in_years, read_date
from atlasmith.io.formats.dicom.tags import Acquisition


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
