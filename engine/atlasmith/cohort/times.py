"""When each visit was: from a column of years, or of dates. Nothing else counts as a time."""

from __future__ import annotations

import datetime
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from atlasmith.cohort.entries import Entry, Problem
from atlasmith.core.errors import some
from atlasmith.io.columns import column_key, named, number

YEAR = 365.25  # days

_DAYS_IN = {"time": YEAR, "timeyears": YEAR, "timemonths": YEAR / 12, "timeweeks": 7, "timedays": 1}
_DATES = (
    *("acqtime", "acqdate", "acquisitiondate", "scandate", "mridate", "examdate", "studydate"),
    *("sessiondate", "visitdate", "date"),
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\w{1,9}[-. ]+\w{1,9}[-., ]+\d{2,4}$")
_SHORT_YEAR = re.compile(r"\d\d-\d\d-\d\d(?!\d)")  # whose year may be at either end
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)(?:\d{6})?(?!\d)")
_OASIS_DAY = re.compile(r"OAS[34]\d{4}\w*?[-_]d(\d{4})")
_DAY_ZERO = datetime.date(1899, 12, 30)  # from which spreadsheets count
_LIFETIME = 100  # years
_LAST_YEAR = 3000  # A larger number is no year: a spreadsheet's date, perhaps.


class Visit(Protocol):
    """A subject, in a study or on its way into one."""

    @property
    def id(self) -> str: ...
    @property
    def whose(self) -> str: ...
    @property
    def time(self) -> float | None: ...


def years_since_first(visits: Iterable[Visit]) -> dict[str, float]:
    """For each id that has a time, the years since its person's earliest."""
    timed = sorted((one.time, one.whose, one.id) for one in visits if one.time is not None)
    firsts = {person: time for time, person, _ in reversed(timed)}
    return {id: time - firsts[person] for time, person, id in timed}


def time_columns(columns: Iterable[str]) -> list[str]:
    """The columns that may say when a visit was, the preferred first."""
    return named(columns, [*_DAYS_IN, *_DATES])


def dates_in(name: str) -> list[str]:
    """The dates in the name of a file or a folder, as 2006-04-18."""
    return ["-".join(date) for date in _DATE_IN_NAME.findall(name)]


def read_date(cell: str, column: str, day_first: bool) -> datetime.date | None:
    """The date in a cell. `day_first` counts only where the cell can be read both ways."""
    from dateutil import parser

    if "date" in column.lower() and re.fullmatch(r"\d{5}(\.\d+)?", cell):
        return _DAY_ZERO + datetime.timedelta(int(cell[:5]))
    if compact := _COMPACT_DATE.fullmatch(cell):
        cell = "-".join(compact.groups())
    if not (date := _DATE.match(cell)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # of words that it takes for time zones
            return parser.parse(date[0], dayfirst=day_first and not cell[:4].isdigit()).date()
    except (ValueError, OverflowError):
        return None


def in_years(date: datetime.date) -> float:
    """About its year, and such that a difference is in days over 365.25."""
    return 2000 + (date - datetime.date(2000, 1, 1)).days / YEAR


def with_times(entries: Sequence[Entry], problems: list[Problem]) -> list[Entry]:
    """With the times of the first column that has any; else with the dates in the files' names."""
    persons = [group for group in by_person(entries) if len(group) > 1]
    doubts: list[Problem] = []
    for column in time_columns({name: None for entry in entries for name in entry.covariates}):
        # A date that a person's visits share is that of something else, such as their consent.
        varies = any(len({e.covariates.get(column) for e in own} - {None}) > 1 for own in persons)
        if persons and not varies and column_key(column) not in _DAYS_IN:
            continue
        cells = {e.id: _text(e.covariates[column]) for e in entries if column in e.covariates}
        times, doubt = _read_column(cells, column)
        if doubt and persons:
            doubts.append(Problem(None, None, "warning", *doubt))
        if times:
            problems += doubts[-1:] if doubt else []
            return _timed(entries, times, f"the column {column}", problems)
    if any(entry.time is not None for entry in entries):
        return list(entries)
    times = {id: time for group in persons for id, time in _named_times(group).items()}
    problems += [] if times else doubts
    return _timed(entries, times, "the files' names", problems)


def _timed(
    entries: Sequence[Entry], times: Mapping[str, float], source: str, problems: list[Problem]
) -> list[Entry]:
    """The span is told, since nothing else shows that a column counts months or visits."""
    timed = [replace(entry, time=times.get(entry.id), from_first=False) for entry in entries]
    if longest := max(years_since_first(timed).values(), default=0):
        message = f"Took the visits' times from {source}."
        span = f"A person's visits lie up to {longest:.2f} years apart."
        problems.append(Problem(None, None, "note", message, span))
    return timed


def _text(cell: float | str) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _read_column(
    cells: Mapping[str, str], column: str
) -> tuple[dict[str, float], tuple[str, str] | None]:
    """Each id's time, and what was doubtful with what was done about it."""
    readings = [
        {id: date for id, cell in cells.items() if (date := read_date(cell, column, day_first))}
        for day_first in (False, True)
    ]
    if readings[0]:
        # The parser turns a date round if it must, so each reading is held against the text.
        fitting = [
            dates
            for dates, lead in zip(readings, ("month", "day"), strict=True)
            if all(_leads(cells[id], getattr(date, lead)) for id, date in dates.items())
        ]
        if not fitting or fitting[0] != fitting[-1] or any(map(_SHORT_YEAR.match, cells.values())):
            message = f"In the column {column}, it is not clear whether the day or the month leads."
            return {}, (message, "Took no times from it. Write dates as 2021-03-04.")
        times = {id: in_years(date) for id, date in fitting[0].items()}
    elif days := _DAYS_IN.get(column_key(column)):
        numbers = {id: number(cell) for id, cell in cells.items()}
        times = {id: value * (days / YEAR) for id, value in numbers.items() if value is not None}
        times = {id: time for id, time in times.items() if abs(time) < _LAST_YEAR}
    else:
        times = {}
    if odd := [id for id in cells if id not in times]:
        message = f"The column {column} has {cells[odd[0]]!r}, which is no time of a visit."
        return times, (message, f"Left {some(odd)} without one. Write all as years, or as dates.")
    return times, None


def _leads(cell: str, value: int) -> bool:
    first = re.match(r"(\d{1,2})[-/.]\d", cell)
    return first is None or int(first[1]) == value


def _named_times(visits: Sequence[Entry]) -> dict[str, float]:
    """From the names of one person's files, if each has a date or OASIS's day, and they differ."""
    times = {}
    for entry in visits:
        dates = (date for part in reversed(entry.image.parts) for date in dates_in(part))
        if day := _OASIS_DAY.search(f"{entry.id} {entry.image.name}"):
            times[entry.id] = int(day[1]) / YEAR
        elif date := read_date(next(dates, ""), "", False):
            times[entry.id] = in_years(date)
    return times if len(times) == len(visits) and len(set(times.values())) > 1 else {}


def by_person(entries: Iterable[Entry]) -> list[list[Entry]]:
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.whose].append(entry)
    return list(groups.values())


def doubtful_times(visits: Iterable[Visit]) -> Iterator[Problem]:
    """Two visits of a person at one time, or more than a lifetime apart."""
    persons: dict[str, dict[float, list[str]]] = defaultdict(lambda: defaultdict(list))
    for visit in visits:
        if visit.time is not None:
            persons[visit.whose][visit.time].append(visit.id)
    twins = [
        f"{some(ids)} of {person}"
        for person, times in persons.items()
        for ids in times.values()
        if len(ids) > 1
    ]
    if twins:
        message = f"These visits are at the same time: {'; '.join(twins[:3])}"
        message += f"; and those of {len(twins) - 3} more." if twins[3:] else "."
        repair = "Kept them as repeats, with no rate of change. If they are not, correct the times."
        yield Problem(None, None, "warning", message, repair)
    if old := [person for person, times in persons.items() if max(times) - min(times) > _LIFETIME]:
        message = f"The visits of {some(old)} lie over {_LIFETIME} years apart."
        repair = "Times are in years: name the column time_days or time_months if they are not."
        yield Problem(None, None, "warning", message, repair)
