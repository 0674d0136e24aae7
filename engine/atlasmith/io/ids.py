"""Subjects' ids and labels, as they are spelled in different places."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable


def label_key(text: str) -> str:
    """What labels share if they differ only in case or spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def unify_labels(labels: Iterable[str]) -> list[str]:
    """Spell each label as it is first spelled."""
    spellings: dict[str, str] = {}
    return [spellings.setdefault(label_key(label), label.strip()) for label in labels]


def _words(subject: str) -> tuple[str, ...]:
    """An id without its case, punctuation, `sub-` prefix and leading zeros."""
    text = re.sub(r"^(\d+)\.0$", r"\1", label_key(subject))
    text = re.sub(r"^sub(?:[-_]|(?=\d))|\.nii(\.gz)?$", "", text)
    return tuple(re.sub(r"(?<!\d)0+(?=\d)", "", word) for word in re.findall(r"[^\W_]+", text))


def match_ids(listed: Iterable[str], subjects: Iterable[str]) -> dict[str, str]:
    """For each subject, the listed id that means it, if exactly one does.

    An exact match comes first; then one that ignores case, punctuation, a `sub-` prefix and
    leading zeros; then a listed id that is part of the subject's, as `OAS1_0001_MR1` is of
    `OASIS_OAS1_0001_MR1`, or `sub-01` of each visit such as `sub-01_ses-2`.
    """
    listed, subjects = set(listed), list(subjects)
    matches = {subject: subject for subject in subjects if subject in listed}
    free: dict[str, list[str]] = defaultdict(list)
    for name in listed - matches.keys():
        free[_joined(_words(name))].append(name)
    alike: dict[str, list[str]] = defaultdict(list)
    for subject in subjects:
        if subject not in matches:
            alike[_joined(_words(subject))].append(subject)
    for key in alike.keys() & free.keys():
        names, namesakes = free.pop(key), alike.pop(key)
        if key and len(names) == len(namesakes) == 1:
            matches[namesakes[0]] = names[0]
    for subject in (subject for namesakes in alike.values() for subject in namesakes):
        names = next((free[part] for part in _parts(_words(subject)) if part in free), [])
        if len(names) == 1:
            matches[subject] = names[0]
    return matches


def _joined(words: tuple[str, ...]) -> str:
    """Punctuation counts only between digits: `1_11` is not `11_1`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))


def _parts(words: tuple[str, ...]) -> list[str]:
    """The runs of words that could be an id, longest first. They hold its first number."""
    first = next((at for at, word in enumerate(words) if re.search(r"\d", word)), 0)
    runs = [words[a:b] for a in range(first + 1) for b in range(first + 1, len(words) + 1)]
    return [_joined(run) for run in sorted(runs, key=len, reverse=True)]
