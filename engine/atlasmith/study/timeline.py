"""A person's visits in order. An order may be known where the times are not."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from atlasmith.cohort.times import read_date, time_columns
from atlasmith.cohort.visit_names import visit_order
from atlasmith.io.columns import visit_columns
from atlasmith.study.state import State, Subject


def visits_of(state: State, person: str) -> tuple[Subject, ...]:
    """The included subjects of a person, earliest first; in the table's order if nothing tells."""
    return _sorted([subject for subject in state.included if subject.whose == person])


def timelines(state: State) -> dict[str, tuple[Subject, ...]]:
    """`visits_of` each person who has several."""
    persons = defaultdict(list)
    for subject in state.included:
        persons[subject.whose].append(subject)
    return {person: _sorted(visits) for person, visits in persons.items() if len(visits) > 1}


def timed_visits(state: State) -> dict[str, tuple[Subject, ...]]:
    """The visits with a time of each person who has several times, by the id of the first."""
    timed = (tuple(v for v in own if v.time is not None) for own in timelines(state).values())
    return {own[0].id: own for own in timed if len({visit.time for visit in own}) > 1}


def is_ordered(visits: Sequence[Subject]) -> bool:
    """Whether times, a column of visits or the ids tell which visit came first."""
    return _order(visits) is not None


def years_between(first: Subject, second: Subject) -> float | None:
    """None unless both have a time; 0 for repeats."""
    return None if first.time is None or second.time is None else second.time - first.time


def _sorted(visits: Sequence[Subject]) -> tuple[Subject, ...]:
    """Where nothing tells the whole order, those with a time are still in theirs."""
    placed = [visits[at] for at in _order(visits) or range(len(visits))]
    timed = iter(sorted((v for v in placed if v.time is not None), key=lambda v: v.time or 0))
    return tuple(visit if visit.time is None else next(timed) for visit in placed)


def _order(visits: Sequence[Subject]) -> list[int] | None:
    if len(visits) < 2:
        return list(range(len(visits)))
    times = {at: visit.time for at, visit in enumerate(visits) if visit.time is not None}
    if len(times) == len(visits) and len(set(times.values())) > 1:
        return sorted(times, key=times.__getitem__)
    order = _named_order(visits)
    known = [times[at] for at in order or () if at in times]
    return order if known == sorted(known) else None


def _named_order(visits: Sequence[Subject]) -> list[int] | None:
    columns = [*time_columns(visits[0].covariates), *visit_columns(visits[0].covariates)]
    for column in columns:
        cells = [visit.covariates.get(column) for visit in visits]
        numbers = [cell for cell in cells if isinstance(cell, int | float)]
        if len(set(numbers)) == len(visits):
            return sorted(range(len(visits)), key=numbers.__getitem__)
        # A date that gave no time is one that can be read in two ways.
        names = [cell for cell in cells if isinstance(cell, str) and not read_date(cell, "", False)]
        if len(names) == len(visits) and (order := visit_order(names)):
            return order
    # Beside a person's name a number counts their visits; alone it may be any serial number.
    ids = [visit.id for visit in visits]
    return visit_order(ids) if all(visit.whose in visit.id for visit in visits) else None
