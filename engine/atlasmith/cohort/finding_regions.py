"""Which of the region tables that lie with a cohort names its segmentations' regions."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from atlasmith.cohort import bids
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.core.errors import InputError
from atlasmith.core.files import is_litter
from atlasmith.core.filesystem import can_list
from atlasmith.io import images
from atlasmith.io.formats import dispatch
from atlasmith.io.formats.unfetched import why_absent
from atlasmith.io.regions import Region, counted_from_one, read_regions

_REGION_TABLE = re.compile(r"(label|lut|region|dseg|colou?r).*\.(txt|tsv|csv)$|\.(label|ctbl?)$")
_MOST_TABLES = 20  # More are results or labels of single subjects, and slow to try.
_MISSPELT = 0.9  # So alike are two names that differ by a slip, as TemplateFlow's CerebA does.
_TISSUES = {1, 2, 3}  # FreeSurfer's table has these ids too, for other things.


def is_region_table(path: Path) -> bool:
    return bool(_REGION_TABLE.search(path.name.lower()))


def find_regions(
    entries: Sequence[Entry], places: Sequence[Path], problems: list[Problem]
) -> list[Region]:
    """The regions of the table that is meant for a segmentation, and best fits it."""
    present = (e.segmentation for e in entries if e.segmentation and not why_absent(e.segmentation))
    sample = next(present, None)
    if sample is None:
        return []
    tables = {}
    for path in _candidates(sample, places)[:_MOST_TABLES]:
        try:
            tables[path] = read_regions(path, background=True)
        except InputError as error:
            # Any other may be a labels file, or something else with a like name.
            if why_absent(path) or path.name.endswith("dseg.tsv"):
                problems.append(Problem(None, path, "warning", str(error), "Went on without it."))
    try:
        ids = set(images.read_segmentation(sample).regions.tolist()) if tables else set()
    except InputError:
        return []

    tables = {path: counted_from_one(regions, ids) for path, regions in tables.items()}

    def named(path: Path) -> int:
        if "freesurfer" in path.name.lower() and ids <= _TISSUES:
            return 0
        return len(ids & {region.id for region in tables[path]})

    def merit(path: Path) -> tuple[int, int, int]:
        return bids.shared_entities(path.stem, sample.name), named(path), -len(tables[path])

    best = max((path for path in tables if named(path) > len(ids) / 2), key=merit, default=None)
    if best is None:
        return []
    problems.append(Problem(None, best, "note", f"Found {best}.", "Took its regions' names."))
    return tables[best]


def _candidates(sample: Path, places: Sequence[Path]) -> list[Path]:
    """The tables beside a segmentation, above it in its BIDS dataset, and in `places`."""
    root = bids.dataset_root(sample)
    above = [
        folder
        for folder in sample.parents[1:4]
        if os.access(folder / "dataset_description.json", os.F_OK)
        or (
            sample.name.startswith("sub-")
            and root != sample.parents[1]
            and root in (folder, *folder.parents)
        )
    ]
    paths = [
        path
        for place in dict.fromkeys([sample.parent, *above, *places])
        if can_list(place)
        for path in sorted(place.iterdir())
        if is_region_table(path) and not is_litter(path.name) and _may_describe(path, sample)
    ]
    if dispatch.suffix(sample) == ".mgz" and (home := os.environ.get("FREESURFER_HOME")):
        paths.append(Path(home) / "FreeSurferColorLUT.txt")
    return paths


def _may_describe(table: Path, segmentation: Path) -> bool:
    """`desc-aseg_dseg.tsv` is about the files that have `desc-aseg`, and no others."""
    mine, its = bids.entities(table.stem), bids.entities(dispatch.stem(segmentation))
    if not table.stem.endswith("dseg") or not its:
        return True
    return all(_alike(mine[key], its.get(key, "")) for key in bids.CONTENT if key in mine)


def _alike(name: str, other: str) -> bool:
    same_numbers = re.findall(r"\d+", name) == re.findall(r"\d+", other)
    is_slip = (
        len(name) != len(other) and difflib.SequenceMatcher(None, name, other).ratio() > _MISSPELT
    )
    return name == other or (same_numbers and is_slip)
