"""Subjects' ids and labels, as they are spelled in different places."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from atlasmith.io.columns import SYNONYMS, column_key, is_id_name, is_missing, visit_columns

_ADNI = re.compile(r"(?<!\d)(\d{3})_?S_?(\d{4,5})(?!\d)")  # the site, and the person's RID
_SERIAL = re.compile(r"[a-z]{1,3}\d{4,}|\d{5,}")  # too long to lie in a name by chance
_DATE = re.compile(r"(19|20)\d\d-\d\d-\d\d")
_NEARLY_ALL = 0.8  # Ages and scores match some numbered subjects by chance, but not this share.


def label_key(text: str) -> str:
    """What labels share if they differ only in case or spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def unify_labels(labels: Iterable[str]) -> list[str]:
    """Spell each label as it is first spelled."""
    spellings: dict[str, str] = {}
    return [
        spellings.setdefault(label_key(unicodedata.normalize("NFKC", label)), label.strip())
        for label in labels
    ]


@functools.lru_cache(maxsize=2**18)
def id_words(subject: str) -> tuple[str, ...]:
    """An id without its case, punctuation, `sub-` prefix and leading zeros."""
    text = re.sub(r"^(\d+)\.0$", r"\1", label_key(subject))
    text = re.sub(r"^sub(?:[-_]|(?=\d))|\.nii(\.gz)?$", "", text)
    return tuple(re.sub(r"(?<!\d)0+(?=\d)", "", word) for word in re.findall(r"[^\W_]+", text))


def match_ids(
    listed: Iterable[str], subjects: Iterable[str], names: Mapping[str, Sequence[str]] | None = None
) -> dict[str, str]:
    """For each subject, the listed id that means it, if exactly one does.

    An exact match comes first; then one that ignores case, punctuation, a `sub-` prefix and
    leading zeros; then a listed id that is part of the subject's, as `OAS1_0001_MR1` is of
    `OASIS_OAS1_0001_MR1`, or `sub-01` of each visit such as `sub-01_ses-2`. Only if
    none of these finds anyone are the subjects' `names`, their folders and files, searched too.
    """
    listed, subjects = set(listed), list(subjects)
    matches = {subject: subject for subject in subjects if subject in listed}
    free: dict[str, list[str]] = defaultdict(list)
    for name in listed - matches.keys():
        free[_key(name)].append(name)
    alike: dict[str, list[str]] = defaultdict(list)
    for subject in subjects:
        if subject not in matches:
            alike[_key(subject)].append(subject)
    for key in alike.keys() & free.keys():
        spellings, namesakes = free.pop(key), alike.pop(key)
        if key and len(spellings) == len(namesakes) == 1:
            matches[namesakes[0]] = spellings[0]
    rest = [subject for namesakes in alike.values() for subject in namesakes]

    def seek(subject: str, keys: Iterable[str]) -> None:
        found = next((free[key] for key in keys if key in free), [])
        if len(found) == 1:
            matches[subject] = found[0]

    for subject in rest:
        seek(subject, _parts(subject))
    if not matches:
        # 13 is IXI013 only where no other letters lead a number.
        one_prefix = len({_numbered(subject)[0] for subject in subjects}) == 1
        for subject in rest:
            seek(subject, _far_keys(subject, (names or {}).get(subject, ()), one_prefix))
    return matches


def _key(text: str) -> str:
    return _joined(id_words(text))


def _joined(words: tuple[str, ...]) -> str:
    """Punctuation counts only between digits: `1_11` is not `11_1`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))


@functools.lru_cache(maxsize=2**17)
def _parts(subject: str) -> list[str]:
    """The runs of words that could be an id, longest first. They hold its first number."""
    words = id_words(subject)
    first = next((at for at, word in enumerate(words) if re.search(r"\d", word)), 0)
    runs = [words[a:b] for a in range(first + 1) for b in range(first + 1, len(words) + 1)]
    parts = [_joined(run) for run in sorted(runs, key=len, reverse=True)]
    if adni := _ADNI.search(subject):  # its first number is not the person's
        parts = [part for part in parts if not part.isdigit()]
        parts += [_key(f"{adni[1]}_S_{adni[2]}"), _key(adni[2])]
    return parts


def _numbered(subject: str) -> tuple[str, str]:
    """What leads an id's first number, and that number."""
    found = re.match(r"(\D*)(\d*)", " ".join(id_words(subject)))
    return (found[1], found[2]) if found and not _ADNI.search(subject) else ("", "")


def _far_keys(subject: str, names: Sequence[str], by_number: bool) -> list[str]:
    """The names of a subject's folders, the serial numbers in them, and its bare number."""
    keys = [_key(name) for name in names if not re.fullmatch(r"\d{1,2}", name)]
    keys += [_key(adni[2]) for name in names if (adni := _ADNI.search(name))]
    serials = [w for name in (subject, *names) for w in id_words(name) if _SERIAL.fullmatch(w)]
    keys += [*serials, *(word[1:] for word in serials if word.startswith("i"))]  # LONI's images
    return list(filter(None, [*keys, _numbered(subject)[1] if by_number else ""]))


@dataclass(frozen=True)
class IdColumn:
    """A column whose values name subjects."""

    name: str
    matches: dict[str, str]
    """For each subject, the value that means it."""
    rows: dict[str, list[int]]
    """For each subject, the rows with that value."""
    is_doubtful: bool
    """Whether it holds bare numbers, under a name that is not an id's."""
    is_likely: bool
    """Whether it is named as ids are, or else has each value once."""

    @property
    def merit(self) -> tuple[int, int, int, bool]:
        key, known = column_key(self.name), SYNONYMS["id"]
        rank = len(known) - known.index(key) if key in known else 0
        trust = 0 if self.is_doubtful else 1 + self.is_likely
        return trust, len(set(self.matches.values())), rank, is_id_name(self.name)

    def contradicts(self, other: IdColumn) -> bool:
        shared = self.rows.keys() & other.rows.keys()
        return any(set(self.rows[subject]).isdisjoint(other.rows[subject]) for subject in shared)


def id_columns(
    columns: Mapping[str, Sequence[str]],
    subjects: Sequence[str],
    names: Mapping[str, Sequence[str]] | None = None,
) -> list[IdColumn]:
    """The columns whose values name the subjects; first the one that tells most of them apart."""
    vocabulary = {
        key
        for subject in subjects
        for key in (*_parts(subject), *_far_keys(subject, (names or {}).get(subject, ()), True))
    }
    found = []
    for column, cells in columns.items():
        rows: dict[str, list[int]] = defaultdict(list)
        for at, cell in enumerate(cells):
            if not is_missing(cell):
                rows[cell].append(at)
        recurs = any(len(places) > 1 for places in rows.values())
        if (recurs and visit_columns([column])) or all(map(_DATE.match, rows)):
            continue  # these name folders too, but not whose they are
        is_named, least = is_id_name(column), min(len(rows), len(subjects)) / 2
        if not is_named and sum(_key(cell) in vocabulary for cell in rows) <= least:
            continue
        matches = match_ids(rows, subjects, names)
        used = set(matches.values())
        is_numeric = not is_named and all(_key(cell).isdigit() for cell in used)
        # A site or a diagnosis also names folders, but each of its values has many rows and scans.
        is_group = len(used) ** 2 < len(matches) and len(used) < sum(len(rows[c]) for c in used)
        is_group = is_group and not visit_columns(columns)
        is_chance = is_numeric and len(matches) < _NEARLY_ALL * len(subjects)
        if matches and (is_named or (len(used) > least and not is_group and not is_chance)):
            own = {subject: rows[cell] for subject, cell in matches.items()}
            found.append(IdColumn(column, matches, own, is_numeric, is_named or not recurs))
    return sorted(found, key=lambda column: column.merit, reverse=True)


def rivals(columns: Sequence[IdColumn]) -> list[str]:
    """The best columns, if they are equally good and would give a subject different rows."""
    tied = [c.name for c in columns if c.merit == columns[0].merit and c.contradicts(columns[0])]
    return [columns[0].name, *tied] if tied else []
