"""Which family of files is the most suitable, where subjects have several."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from atlasmith.cohort import bids, naming
from atlasmith.cohort.layouts import Found
from atlasmith.core.errors import InputError
from atlasmith.io.formats import dispatch

_COUNTERS = ("run", "echo", "flip", "chunk")  # Of scans that differ in these, the first is taken.


def is_last_resort(file: Found) -> bool:
    """Whether BIDS calls a scan something that cannot stand in for a usual one."""
    is_rare = file.is_bids and file.family.rpartition("/")[2].split("_")[-1] not in bids.SCANS
    return file.role == "scan" and (is_rare or bids.shows_no_brain(file.family))


def family_merits(files: Sequence[Found]) -> dict[str, tuple[float, ...]]:
    """For each family a key that sorts the best first. What few subjects have is not the best."""
    samples = {file.family: file for file in reversed(files)}
    counts = Counter(core for core, _ in {(_core(file), file.key) for file in files})
    most = max(counts.values(), default=0)
    merits: dict[str, tuple[float, ...]] = {
        family: (
            bids.shows_no_brain(family),
            is_last_resort(file),
            file.is_derived and file.role == "scan",
            counts[_core(file)] < most / 2,
            *naming.preference(family),
        )
        for family, file in samples.items()
    }
    protocols: dict[str, Found] = {}
    ties = Counter(merits.values())
    for family, file in samples.items():
        is_tied = ties[merits[family]] > 1 and file.role == "scan" and "-" in family
        like = protocols.setdefault(bids.without(family, _COUNTERS), file)
        merits[family] += (_coarseness(like) if is_tied else 0, *_counts(family))
    return merits


def _core(file: Found) -> str:
    """Its family without what may differ between subjects of one protocol, such as the run."""
    return bids.without(file.family, None if file.role == "scan" else bids.ACQUISITION)


def _counts(family: str) -> list[int]:
    said = [bids.entities(family).get(key, "") for key in _COUNTERS]
    return [int(value[:9]) if value.isdecimal() else 0 for value in said]


def _coarseness(file: Found) -> float:
    try:
        return round(float(dispatch.inspect(file.path).grid.spacing.max()), 1)
    except InputError:
        return math.inf


def meant_by(wanted: str, families: list[str]) -> list[str]:
    """`T2w` also means `run-1_T2w`; and where no family has that name, any with its words."""
    if wanted in families:
        alike = [name for name in families if bids.without(name, _COUNTERS) == wanted]
        return list(dict.fromkeys([wanted, *alike]))
    said = set(naming.words(wanted))
    return [name for name in families if said and said <= set(naming.words(name))]


def second_best(best: Sequence[Found], files: Sequence[Found], first: str) -> list[Found]:
    """Those of `best` whose family another subject has beside the `first`, as something else."""
    leaders = [file for file in files if file.family == first]
    keys = {file.key for file in leaders}
    beside = {file.family for file in files if file.key in keys and not file.listed}

    def content(family: str) -> tuple[str, int]:
        return bids.without(family, bids.ACQUISITION), bids.oddities(family)

    return [f for f in best if f.family in beside and content(f.family) != content(first)]
