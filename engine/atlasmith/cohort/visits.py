"""Which of a person's rows in a table is about which scan, and what several rows come to."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from atlasmith.cohort.cohort_table import CohortTable, Row
from atlasmith.cohort.entries import Problem
from atlasmith.cohort.persons import person_among
from atlasmith.cohort.times import dates_in, read_date, time_columns
from atlasmith.core.errors import some
from atlasmith.io.columns import column_key, is_age, is_missing, visit_columns
from atlasmith.io.ids import id_words

Value = TypeVar("Value")

_VISIT = "session|sess?|visit|vis|v|timepoint|tp|wave|study|exam|event|scan|mri?|followup|fu|run"
_ARM = re.compile(r"_arm_\d+[a-z]?$|\s*\(Arm \d+:.*\)$")  # how REDCap ends an event's name
_BASELINE = ("bl", "baseline", "m0")  # ADNI's tables, REDCap and Clinica's sessions
_LONGEST_NAME = 4  # In words; a visit's name is short, and longer cells are remarks.


def rows_by_subject(
    table: CohortTable,
    matches: Mapping[str, str],
    names: Mapping[str, Sequence[str]],
    problems: list[Problem],
) -> dict[str, Row]:
    """One row for each subject, made from the rows of the id that `matches` gives it.

    `names` has each subject's folders and file name, in which its visit is sought.
    """
    rows: dict[str, list[Row]] = defaultdict(list)
    for row in table.rows:
        rows[row.id].append(row)
    varying = varying_columns(rows.values())
    own = {subject: rows[listed] for subject, listed in matches.items()}
    is_longitudinal = len(rows) < len(table.rows)
    columns = [c for c in table.source.columns if c != table.roles["id"]]
    changing = [column for column in columns if column in varying or visit_columns([column])]
    has_repeats = len(set(matches.values())) < len(matches)
    candidates = columns if has_repeats and not is_longitudinal else changing
    marks = {s: _marks(names[s], matches[s]) for s in (matches if candidates else ())}
    if telling := _narrow(own, candidates, changing, marks):
        message = f"{table.path} has rows for visits."
        repair = f"Gave each scan its own, by {some(telling)}."
        problems.append(Problem(None, table.path, "note", message, repair))
    if lacking := [subject for subject, group in own.items() if not group]:
        message = f"{table.path} has no row with the {telling[0]} of {some(lacking)}."
        repair = "Took only what never varies between visits." if is_longitudinal else "Kept them."
        problems.append(Problem(None, table.path, "warning", message, repair))
    merged = merge_rows(table, {s: group for s, group in own.items() if group}, problems)
    for subject in lacking if is_longitudinal else ():
        merged[subject] = replace(rows[matches[subject]][0], files={}, label=None, covariates={})
    filled = filled_in(list(merged.values()), table, table.roles["id"], problems)
    uses = Counter(group[0].line for group in own.values() if group)
    if shared := [subject for subject, group in own.items() if group and uses[group[0].line] > 1]:
        message = f"Several scans share a row of {table.path}: {some(shared)}."
        problems.append(Problem(None, table.path, "note", message, "Each took its values."))
    return dict(zip(merged, filled, strict=True))


def _narrow(
    own: dict[str, list[Row]],
    columns: Sequence[str],
    changing: Collection[str],
    marks: Mapping[str, set[str]],
) -> list[str]:
    """Keep each subject's rows whose visit its name holds; return the columns that told.

    A column that is not known to be `changing` between visits, such as a site that also names a
    folder, denies a scan its row only where another scan of that person claims the row.
    """
    fitting = {
        column: {
            subject: [row for row in group if marks[subject] & _spellings(row, column)]
            for subject, group in own.items()
        }
        for column in columns
    }

    def merit(column: str) -> tuple[int, int]:
        groups = fitting[column].values()
        return sum(len(group) == 1 for group in groups), sum(map(bool, groups))

    telling: list[str] = []
    for column in sorted(columns, key=merit, reverse=True):
        found = {row.line for group in fitting[column].values() for row in group}
        if not found or len(found) < len({g[0].id for g in own.values() if g}) / 2:
            continue  # a few chance likenesses
        before = dict(own)
        for subject, group in before.items():
            fits = [row for row in group if row in fitting[column][subject]]
            unsaid = [
                row
                for row in group
                if is_missing(row.cells[column]) or not (column in changing or row.line in found)
            ]
            own[subject] = fits or (group if telling else unsaid)
        if own != before:
            telling.append(column)
    return telling


def _marks(names: Sequence[str], listed: str) -> set[str]:
    """All that may name a visit in a scan's folders and name, apart from the person's id."""
    marks = set()
    for name in names:
        marks |= set(dates_in(name))
        words = _beyond_id(name, listed)
        marks |= {
            "".join(words[start:end])
            for start in range(len(words))
            for end in range(start + 1, min(start + _LONGEST_NAME, len(words)) + 1)
            if not words[start].isdigit() or not _is_small_number("".join(words[start:end]))
        }
        marks |= {word[1:] for word in words if re.fullmatch(r"i\d{4,}", word)}  # LONI's images
        text = " ".join(words)
        for word, count in re.findall(rf"(?<!\S)({_VISIT}) ?(\d+)(?!\S)", text):
            marks.add(f"run {count}" if word == "run" else f"visit {count}")
        if re.fullmatch(r"\d+( (?!\d)\w+)*", text):
            marks.add(f"visit {words[0]}")
    return marks


def _beyond_id(text: str, listed: str) -> tuple[str, ...]:
    words, person = id_words(text), id_words(listed)
    starts = (at for at in range(len(words)) if words[at : at + len(person)] == person)
    at = next(starts, None)
    return words if at is None else words[:at] + words[at + len(person) :]


def _is_small_number(text: str) -> bool:
    """Such a number may be anything: a score, a sex, an echo."""
    return text.isdigit() and len(text) < 5


def _spellings(row: Row, column: str) -> set[str]:
    """The marks by which a scan would show that it is of this row's visit."""
    cell, key = _ARM.sub("", row.cells[column]), column_key(column)
    if is_missing(cell):
        return set()
    if dates := _dates(cell, column):
        return dates
    words, person = id_words(cell), id_words(row.id)
    repeats_id = words[: len(person)] == person != words  # as OAS30001_MR_d0129 does
    text = " ".join(words[len(person) :] if repeats_id else words)
    if _is_small_number(text):
        if re.fullmatch(rf"({_VISIT})(id|number|no|nr|num)?", key):
            return {f"run {text}" if key.startswith("run") else f"visit {text}"}
        return {key + text}
    if numbered := re.fullmatch(rf"({_VISIT}) ?(\d+)", text):
        return {f"run {numbered[2]}" if numbered[1] == "run" else f"visit {numbered[2]}"}
    bare = re.sub(rf"^({_VISIT}) ", "", text).replace(" ", "")
    if visit_columns([column]):
        forms = _BASELINE if bare in _BASELINE else (bare, re.sub(r"^months?(?=\d)", "m", bare))
        return {*("ses" + form for form in forms), *(form for form in forms if len(form) > 1)}
    return {bare} if len(bare) > 1 else set()


def _dates(cell: str, column: str) -> set[str]:
    """Every reading of a date. The scan's own date settles whether the day or the month leads."""
    readings = (read_date(cell, column, day_first) for day_first in (False, True))
    return {date.isoformat() for date in readings if date}


def varying_columns(persons: Iterable[Sequence[Row]]) -> set[str]:
    """The columns in which some person has two values."""
    return {
        column
        for rows in persons
        for column in (rows[0].cells if len(rows) > 1 else ())
        if len({row.cells[column] for row in rows if not is_missing(row.cells[column])}) > 1
    }


def filled_in(
    rows: Sequence[Row], table: CohortTable, whose: str, problems: list[Problem]
) -> list[Row]:
    """Visits' rows, with what their persons' other rows give once for all, such as sex.

    `whose` is the column that names the person.
    """
    persons: dict[str, list[Row]] = defaultdict(list)
    for row in table.rows:
        if not is_missing(row.cells[whose]):
            persons[row.cells[whose]].append(row)
    varying = varying_columns(persons.values())
    filled = []
    borrowed: dict[str, None] = {}
    for row in rows:
        lasting = _lasting(persons.get(row.cells[whose], [row]), varying)
        known = {**lasting.covariates, **row.covariates}
        borrowed |= dict.fromkeys(name for name in known if name not in row.covariates)
        covariates = {name: known[name] for name in (*row.cells, *known) if name in known}
        filled.append(replace(row, label=row.label or lasting.label, covariates=covariates))
    if borrowed:
        ages = list(filter(is_age, borrowed))
        message = f"{table.path} gives {some([*borrowed], 10)} at only some of a person's visits."
        repair = "Took them for the others too" + f", though {some(ages)} changes" * bool(ages)
        problems.append(
            Problem(None, table.path, "warning" if ages else "note", message, repair + ".")
        )
    return filled


def of_person(row: Row, person: str) -> Row:
    """The row with this person, unless it names one."""
    if is_missing(person) or person_among(row.covariates):
        return row
    return replace(row, covariates={**row.covariates, "person": person})


def _lasting(rows: Sequence[Row], varying: set[str]) -> Row:
    """What holds for a person at every visit: the columns that vary within nobody."""
    row, _ = _merged(rows)
    changing = varying.union(visit_columns(row.covariates), time_columns(row.covariates))
    kept = {name: value for name, value in row.covariates.items() if name not in changing}
    is_steady = not any(column_key(name) in ("label", "labels") for name in varying)
    return replace(row, files={}, label=row.label if is_steady else None, covariates=kept)


def merge_rows(
    table: CohortTable, groups: Mapping[str, Sequence[Row]], problems: list[Problem]
) -> dict[str, Row]:
    """Each subject's rows as one. A value on which they disagree is left out, with a warning."""
    result, disputes = {}, {}
    for subject, group in groups.items():
        result[subject], disputed = _merged(group)
        # REDCap's bookkeeping differs from event to event, and says nothing of the subject.
        routine = {*visit_columns(disputed), *(c for c in disputed if c.endswith("_complete"))}
        if disputed := [column for column in disputed if column not in routine]:
            disputes[subject] = disputed
    if merged := [subject for subject, group in groups.items() if len(group) > 1]:
        message = f"{table.path} has several rows for {some(merged)}."
        repair = "Merged them, without the columns that name the event."
        problems.append(Problem(None, table.path, "note", message, repair))
    if disputes:
        lines = some([str(row.line) for row in groups[next(iter(disputes))]])
        columns = some(list(dict.fromkeys(c for disputed in disputes.values() for c in disputed)))
        message = (
            f"In {table.path}, the rows of {some(list(disputes), 3)} disagree on {columns} "
            f"(first in lines {lines}), and no file name tells which is the scan's visit."
        )
        repair = "Left those values out. Keep one row for each scan, or add an image column."
        problems.append(Problem(None, table.path, "warning", message, repair))
    return result


def _merged(rows: Sequence[Row]) -> tuple[Row, list[str]]:
    """What the rows agree on, and the names of what they do not."""
    if len(rows) == 1:
        return rows[0], []
    disputed: list[str] = []

    def agreed(parts: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
        values: dict[str, set[Value]] = defaultdict(set)
        for part in parts:
            for name, value in part.items():
                values[name].add(value)
        disputed.extend(name for name, found in values.items() if len(found) > 1)
        return {name: found.pop() for name, found in values.items() if len(found) == 1}

    row = replace(
        rows[0],
        files=agreed(row.files for row in rows),
        label=agreed({"label": row.label} for row in rows if row.label).get("label"),
        covariates=agreed(row.covariates for row in rows),
    )
    return row, disputed
