"""What the columns of a table mean, and the values in them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

# Each role's names, without case or punctuation, in order of preference.
_PATH_ENDINGS = ("", "path", "file", "filename", "filepath")
SEX_NAMES = ("sex", "gender", "mf", "ptgender", "sexatbirth", "patientsex")
SYNONYMS = {
    "id": (
        *("id", "scanid", "mriid", "participantid", "subjectid", "subject", "participant"),
        *("subjid", "subid", "subj", "sub", "caseid", "case", "patientid", "ptid", "imageid"),
    ),
    "image": tuple(
        name + ending
        for name in ("image", "scan", "t1w", "t1", "mri", "img", "nifti", "points", "")
        for ending in _PATH_ENDINGS
        if name + ending
    ),
    "segmentation": tuple(
        name + ending
        for name in ("segmentation", "seg", "dseg", "aseg", "labelmap", "label", "labels")
        for ending in _PATH_ENDINGS
    ),
    "mask": tuple(name + ending for name in ("mask", "brainmask") for ending in _PATH_ENDINGS),
    "label": ("label", "labels"),
}

# Names such as MRID, record_id or `Patient no.`; but not `fluid`.
_ID_NAME = re.compile(
    r"(ID|[a-z]Id)$|(?i:(^|[\W_])[re]?id$"
    r"|^(subject|participant|patient|record|case)s?[\W_]*(id|no|nr|number|code|name|key)?\W*$)"
)
_VISIT_COLUMN = re.compile(
    r"(redcap|mri?)?(session|ses|visit|viscode|timepoint|tp|wave|event|run)"
    r"(id|name|code|label|number|no|nr|num|\d)?|(redcap)?repeat(instrument|instance)"
)
_BOUND = re.compile(
    r"(?:[<>]=?|[\u2264\u2265])\s*(.+)|(.+?)\s*(?:\+|(?:or|and) (?:older|over|above))"
)

_MISSING = {"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>", "-", "--", "\u2013", "\u2014"}
_MISSING_NUMBER = re.compile(
    r"none|missing|unknown|[+-]?inf(inity)?|[.?]|#(div/0|value|null|ref|num)!", re.I
)
_PLAIN_DIGITS = {0x2212: ord("-")} | {0xFEE0 + ord(sign): ord(sign) for sign in "+,-.0123456789"}
_LONGEST_NUMBER = 64  # Characters; longer cells would only slow the patterns.
_GAPS = "[ '\u00a0\u202f\u2019]"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GAPS})\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def column_key(name: str) -> str:
    """`Participant ID`, `participant_id` and `#ParticipantID` are one name."""
    return re.sub(r"[\W_]+", "", name.casefold())


def named(columns: Iterable[str], names: Sequence[str]) -> list[str]:
    """The columns that go by one of `names`, the preferred first."""
    found = [column for column in columns if column_key(column) in names]
    return sorted(found, key=lambda column: names.index(column_key(column)))


def is_id_name(column: str) -> bool:
    return column_key(column) in SYNONYMS["id"] or bool(_ID_NAME.search(column))


def visit_columns(columns: Iterable[str]) -> list[str]:
    """The columns whose names say that they tell visits apart."""
    return [column for column in columns if _VISIT_COLUMN.fullmatch(column_key(column))]


def is_age(column: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])age(?!nt|ncy)", column))


def without_bound(cell: str) -> str:
    """`89` for `89+` or `>89`, which is how the oldest are hidden. Other cells stay as they are."""
    found = _BOUND.fullmatch(cell) if len(cell) < _LONGEST_NUMBER else None
    bare = found[1] or found[2] if found else ""
    return bare if any(number(bare, mark) is not None for mark in ".,") else cell


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_missing_number(cell: str) -> bool:
    """Words such as `none` are values in a column of text, but gaps in one of numbers."""
    return is_missing(cell) or bool(_MISSING_NUMBER.fullmatch(cell))


def number(cell: str, mark: str = ".") -> float | None:
    """The cell's value if it is a number with `mark` as its decimal mark."""
    cell = cell.translate(_PLAIN_DIGITS)
    if len(cell) > _LONGEST_NUMBER or not _NUMBER[mark].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: `0,75` does, and `1,234` does not."""
    proven = set()
    for cell in cells:
        marks = [mark for mark in ".," if number(cell, mark) is not None]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven
