"""What names such as `patient01_study2` and `followup/S1` say: whose visit, and which."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from atlasmith.cohort import naming

Reading: TypeAlias = tuple[str, str]
"""A person and a visit, which is empty where the name has none."""

_FIRST = r"base(?:line)?|bl|pre(?:op)?"
_LATER = r"follow[-_ ]?up|fu|post(?:op)?|re(?:scan|test|peat)"
_DAYS = {"d": 1, "day": 1, "w": 7, "week": 7, "m": 30.4375, "month": 30.4375}
_DAYS |= {"y": 365.25, "year": 365.25}
_DATE = r"(?:19|20)\d\d[-_]?[01]\d[-_]?[0-3]\d(?:[-_T]?\d\d[-_]?\d\d[-_]?\d\d(?:\.0)?)?"
_WORD = r"(?i)(?<![^\W_])(?:{})(?![^\W_])"
_SURE = re.compile(
    _WORD.format(
        r"(?:visit|ses|session|time[-_ ]?point|tp)[-_ ]?\d+|baseline|(?:pre|post)op"
        r"|(?:follow[-_ ]?up|rescan|retest)(?:[-_ ]?\d(?!\d))?"
    )
)
# These may as well number data sets or people, so they count only after a numbered person.
_LIKELY = re.compile(
    _WORD.format(
        rf"(?:study|exam|wave|v|day|week|month|year)[-_ ]?\d+|base|bl|fu\d*|{_DATE}"
        r"|m(?:0+|0?[369]|12|18|24|36|48|60|72)"  # usual months; other numbers count males or mice
        r"|(?<!t1_)(?<!t1w_)(?:pre|post)"
    )
)
_GROUP = re.compile(
    r"(?i)(site|cent(er|re)|group|batch|cohort|scanner|dis[ck]|fold|set|part|cage|litter|study)"
    r"[\W_]*\d+$"
)


def persons_by_name(names: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The person of each id, if the names show that someone came twice.

    `names` has each id's folders, below the one that all share, and then its file's name.
    """
    readers: tuple[Callable[[str], Reading], ...] = (
        _read,
        lambda id: _read("_".join(names[id])),
        lambda id: _read("_".join(names[id]), ends_at_visit=True),
    )
    for reader in readers:
        visits: dict[str, dict[str, str]] = defaultdict(dict)
        for id in names:
            person, visit = reader(id)
            visits[person][id] = visit
        visits.pop("", None)
        is_sound = all(len({*own.values()}) == len(own) for own in visits.values())
        if is_sound and any(len(own) > 1 for own in visits.values()):
            return {
                id: person
                for person, own in visits.items()
                for id, visit in own.items()
                if visit or len(own) > 1
            }
    return {}


def _read(text: str, ends_at_visit: bool = False) -> Reading:
    sure = _SURE.search(text)
    for found in [sure] if sure else _LIKELY.finditer(text):
        before = _plain(text[: found.start()])
        if sure or (re.search(r"\d", before) and not _GROUP.search(before)):
            whose = _plain(text.replace(found[0], "_"))
            return before if ends_at_visit else whose, found[0].casefold()
    return _plain(text), ""


def _plain(text: str) -> str:
    """Without the words that tell what a file holds, and with each word once."""
    parts = (part.strip("-. ") for part in text.split("_"))
    kept = (part for part in parts if not all(map(naming.is_generic, naming.words(part))))
    return "_".join(dict.fromkeys(kept))


def visit_order(names: Sequence[str]) -> list[int] | None:
    """The places of one person's visits from the first on, if their names tell."""
    if len({*map(naming.without_generic_end, names)}) == len(names):  # T1 and T2 may be visits
        names = [naming.without_generic_end(name) for name in names]
    split = [re.findall(r"\d+(?:\.\d+)?|[^\W\d_]+", name.casefold()) for name in names]
    shared = 0
    while all(shared < len(own) and own[shared] == split[0][shared] for own in split):
        shared += 1
    rests = ["".join(own[shared:]) for own in split]
    numbers = [re.findall(r"[\d.]+", " ".join(own[shared:])) for own in split]
    ranks = [_rank(*pair) for pair in zip(rests, numbers, strict=True)]
    known = [rank for rank in ranks if rank is not None]
    scales = {scale for scale, _ in known} - {"first"}
    if len(set(known)) < len(names) or len(scales) > 1:
        return None
    return sorted(range(len(names)), key=lambda at: known[at][1])


def _rank(rest: str, numbers: Sequence[str]) -> tuple[str, tuple[float, ...]] | None:
    """A scale, and a place on it. Months and years lie on one scale; months and visits do not."""
    values = tuple(map(float, numbers))
    if not rest or re.fullmatch(_FIRST, rest):
        return "first", (-1.0,)
    word = re.match(r"[\d.]*([^\d.]*)", rest)[1]  # type: ignore[index]
    if (unit := _DAYS.get(word.removesuffix("s"))) and values:
        return "days", (values[0] * unit,)
    if re.fullmatch(_LATER, word):
        return "later", (0.0, *values)
    return (word if rest[0].isalpha() else "count", values) if values else None
