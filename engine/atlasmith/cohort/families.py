"""Words that tell what a file holds though no list has them, learnt from how the names recur."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, combinations
from pathlib import Path

from atlasmith.cohort import contrast_names, naming
from atlasmith.cohort.layouts import Found

_OCCASION = re.compile(
    r"\d+|[a-z]|(pre|post)(op)?|base(line)?|bl|follow(up)?|fu\d*|re(scan|test|peat)\d*"
    r"|(ses|session|visit|run|tp|v|m|y|study|time|scan|week|month|year|day)\d*"
)


def with_learnt_families(found: Sequence[Found]) -> list[Found]:
    """Beside `t1/S1_T1`, the files `fl/S1_FL` and `seg/S1_T1_X` are S1's too."""
    files = _named_by_companions(_without_protocols(_without_series_names(list(found))))
    scans = [file for file in files if file.role == "scan" and _is_loose(file)]
    anchors = {frozenset(file.key): file for file in scans if naming.contrast_in(file.family)}
    extras = {file: _extra_words(file, anchors) for file in scans}
    files = _moved(files, extras, len(anchors))
    owners = {frozenset(file.key): file for file in files if file.role == "scan"}
    companions = [file for file in files if file.role != "scan" and _is_loose(file)]
    return _moved(files, {file: _extra_words(file, owners) for file in companions}, len(owners))


def _is_loose(file: Found) -> bool:
    return not file.listed and not file.is_bids and bool(file.key) and not file.path.is_dir()


def _without_series_names(files: list[Found]) -> list[Found]:
    """`p1/p1_t1_sag_5` and `p1/p1_t2_tra_7`, as dcm2niix names them, are both p1's."""
    folders: dict[Path, list[Found]] = defaultdict(list)
    for file in filter(_is_loose, files):
        is_named_for_it = file.path.name.startswith(f"{file.path.parent.name}_")
        if file.role == "scan" and is_named_for_it and naming.contrast_in(file.family):
            folders[file.path.parent].append(file)
    moved: dict[Found, Found] = {}
    for group in folders.values():
        shared = set.intersection(*({*file.key} for file in group))
        if shared and len({naming.contrast_in(file.family) for file in group}) == len(group) > 1:
            moved |= {f: _shed(f, [word for word in f.key if word not in shared]) for f in group}
    return [moved.get(file, file) for file in files]


def twin_folders(scans: Sequence[Found]) -> list[str]:
    """Folders whose files have the same ids: unknown contrasts, or else groups numbered alike."""
    holders: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for file in filter(_is_loose, scans):
        folder = naming.words(file.path.parent.name)
        rest = tuple(word for word in file.key if word not in folder)
        is_id = any(re.search(r"\d", word) and not _OCCASION.fullmatch(word) for word in rest)
        if is_id and not any(
            re.search(r"\d", w) or (len(w) > 1 and _OCCASION.fullmatch(w)) for w in folder
        ):
            holders[rest].append(file.path.parent.name)
    twins = [names for names in holders.values() if len(set(names)) > 1]
    return sorted({*chain(*twins)}) if 2 * len(twins) > len(holders) else []


def _without_protocols(files: list[Found]) -> list[Found]:
    """`S1_T1_sag` and `S1_FLAIR_tra` are one subject's, if all T1 are `sag` and all FLAIR `tra`."""
    groups: dict[str, list[Found]] = defaultdict(list)
    for file in files:
        if file.role == "scan" and _is_loose(file) and (name := naming.contrast_in(file.family)):
            groups[name].append(file)
    if len(groups) < 2 or min(map(len, groups.values())) < 2:
        return files
    common = {name: set.intersection(*({*f.key} for f in group)) for name, group in groups.items()}
    everywhere = set.intersection(*common.values())
    moved = {
        file: _shed(file, [word for word in file.key if word in common[name] - everywhere])
        for name, group in groups.items()
        for file in group
    }
    unites = len({file.key for file in moved.values()}) < len({file.key for file in moved})
    return [moved.get(file, file) for file in files] if unites else files


def _named_by_companions(files: list[Found]) -> list[Found]:
    """Beside `1000_seg` and `1001_seg`, the rest of `1000_UNIT1` and `1001_UNIT1` tells no id."""
    scans = [file for file in files if file.role == "scan" and _is_loose(file)]
    keys = [set(file.key) for file in files if file.role != "scan" and _is_loose(file)]
    common = set.intersection(*keys) if keys else set()
    shared = {word for word in common if not _OCCASION.fullmatch(word)}
    owners = {frozenset(key - shared) for key in keys}
    owners -= {frozenset(scan.key) - shared for scan in scans}
    claims: dict[frozenset[str], list[tuple[str, ...]]] = defaultdict(list)
    for scan in scans:
        key = [word for word in scan.key if word not in shared]
        for start, end in combinations(range(len(key) + 1), 2):
            if (owner := frozenset(key[start:end])) in owners:
                claims[owner].append((*key[:start], *key[end:]))
    # A lone word without digits does not hinder pairing, and stays in the id.
    counts = Counter(
        extra
        for extras in claims.values()
        for extra in extras
        if (len(extras) > 1 or re.search(r"\d", "".join(extra)))
        and not any(_OCCASION.fullmatch(w) or w in contrast_names.DIAGNOSES for w in extra)
    )
    learnt = [extra for extra, count in counts.items() if count >= max(2, len(claims) / 2)]
    moved = {
        scan: _shed(scan, max((w for w in learnt if {*w} < {*scan.key}), key=len, default=()))
        for scan in scans
    }
    return [moved.get(file, file) for file in files]


def _extra_words(file: Found, anchors: dict[frozenset[str], Found]) -> tuple[str, ...]:
    """What a file's key has before and after a scan's, unless that makes it another visit."""
    key, is_scan = file.key, file.role == "scan"
    if frozenset(key) in anchors and not is_scan:
        return ()
    spans = [(a, b) for a in range(len(key)) for b in range(a + 1, len(key) + 1)]
    for start, end in sorted(spans, key=lambda span: span[0] - span[1])[1:]:
        if (anchor := anchors.get(frozenset(key[start:end]))) is None:
            continue
        extra = key[:start] + key[end:]
        if not is_scan:
            # The X of S1_T1_X names a method; a number or `rescan` names a scan that is missing.
            is_visit = any((len(w) > 1 and _OCCASION.fullmatch(w)) or w.isdigit() for w in extra)
            return () if is_visit else extra
        if naming.VARIANTS.intersection(extra):
            return extra
        same = naming.contrast_in(file.family) == naming.contrast_in(anchor.family)
        return () if same or any(map(_OCCASION.fullmatch, extra)) else extra
    return ()


def _moved(files: list[Found], extras: dict[Found, tuple[str, ...]], owners: int) -> list[Found]:
    """Extra words that several subjects have tell what a file holds, and not whose it is."""
    counts = Counter(extras.values())

    def recur(words: tuple[str, ...]) -> bool:
        known = naming.VARIANTS.intersection(words) or naming.contrast_in(" ".join(words))
        if not known and contrast_names.DIAGNOSES.isdisjoint(words):
            known = contrast_names.of_family(" ".join(words))
        return counts[words] >= min(2, owners) or bool(known)

    learnt = {file: words for file, words in extras.items() if words and recur(words)}
    known = {(file.family, words) for file, words in learnt.items() if file.role == "scan"}
    for file in extras.keys() - learnt.keys():  # S3_FL, whose subject has no T1
        fits = (w for family, w in known if family == file.family and {*w} < {*file.key})
        learnt[file] = max(sorted(fits), key=len, default=())
    return [_shed(file, learnt.get(file, ())) for file in files]


def _shed(file: Found, words: Sequence[str]) -> Found:
    if not words:
        return file
    family = dict.fromkeys([*file.family.split("_"), *(w for w in words if not w.isdigit())])
    names = file.names
    if file.role == "scan":
        names = (*names[:-1], naming.without_generic_end(names[-1], words) or names[-1])
    return replace(
        file,
        key=tuple(word for word in file.key if word not in words),
        family="_".join(word for word in family if word != "plain"),
        names=names,
    )
