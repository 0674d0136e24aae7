"""Which tables belong to a cohort: the one that was named, or those that lie with its files."""

from __future__ import annotations

import os
import re
from pathlib import Path

from atlasmith.cohort.cohort_table import CohortTable, read_cohort_table
from atlasmith.cohort.entries import Entry
from atlasmith.errors import InputError, some
from atlasmith.files import PathLike, absolute, is_litter
from atlasmith.filesystem import can_list
from atlasmith.formats import dispatch
from atlasmith.io import images
from atlasmith.io.ids import match_ids
from atlasmith.io.points import is_point_file
from atlasmith.io.regions import Region, read_regions
from atlasmith.io.tables import TABLE_SUFFIXES

_REGION_TABLE = re.compile(r"(label|lut|region|dseg|colou?r).*\.(txt|tsv|csv)$|\.(label|ctbl?)$")


def given_table(
    files: list[Path], table: PathLike | None, folders: list[Path]
) -> CohortTable | None:
    """The table that the user named. Several text files may as well be point sets."""
    if table is not None:
        return read_cohort_table(absolute(table), folders)
    candidates = [path for path in files if path.suffix.lower() in TABLE_SUFFIXES]
    if len(candidates) == 1 and not (len(files) > 1 and is_point_set(candidates[0])):
        return read_cohort_table(candidates[0], folders)
    tables = [t for path in candidates if not is_point_set(path) and (t := _try_table(path))]
    if len(tables) > 1:
        raise InputError(f"Give one table, not several: {some([t.path.name for t in tables])}.")
    return tables[0] if tables else None


def _try_table(path: Path) -> CohortTable | None:
    try:
        return read_cohort_table(path)
    except InputError:
        return None


def is_point_set(path: Path) -> bool:
    return not dispatch.suffix(path) and os.access(path, os.R_OK) and is_point_file(path)


def _tables_in(folder: Path) -> list[CohortTable]:
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx") and not is_litter(path.name)
    ]
    paths = [path for path in paths if not _REGION_TABLE.search(path.name.lower())][:20]
    return [table for path in paths if not is_point_set(path) and (table := _try_table(path))]


def own_table(folder: Path) -> CohortTable | None:
    """The cohort table that lies in a folder, if there is just one that names its files."""
    tables = [
        table
        for table in _tables_in(folder)
        if any(os.access(path, os.F_OK) for row in table.rows[:20] for path in row.files.values())
    ]
    return tables[0] if len(tables) == 1 else None


def covariate_table(folder: Path, entries: list[Entry]) -> CohortTable | None:
    """`participants.tsv`, or the only table in the folder that is about these subjects."""
    if (participants := folder / "participants.tsv").is_file():
        return read_cohort_table(participants)
    ids = [entry.id for entry in entries]
    tables = [
        table
        for table in _tables_in(folder)
        if len(match_ids((row.id for row in table.rows), ids)) > len(ids) / 2
    ]
    return tables[0] if len(tables) == 1 else None


def find_regions(entries: list[Entry], places: list[Path]) -> list[Region]:
    """Of the region tables that lie with the cohort, the one that best fits a segmentation."""
    sample = next((entry.segmentation for entry in entries if entry.segmentation), None)
    if sample is None:
        return []
    paths = [
        path
        for place in dict.fromkeys([sample.parent, *places, *sample.parents[2:4]])
        if place in (sample.parent, *places)
        or os.access(place / "dataset_description.json", os.F_OK)
        if can_list(place)
        for path in sorted(place.iterdir())
        if _REGION_TABLE.search(path.name.lower()) and not is_litter(path.name)
    ]
    if dispatch.suffix(sample) == ".mgz" and (home := os.environ.get("FREESURFER_HOME")):
        paths.append(Path(home) / "FreeSurferColorLUT.txt")
    tables = []
    for path in paths[:20]:
        try:
            tables.append(read_regions(path))
        except InputError:
            continue  # a labels file, or something else with a like name
    try:
        ids = set(images.read_segmentation(sample).regions.tolist()) if tables else set()
    except InputError:
        return []

    def named(regions: list[Region]) -> int:
        return len(ids & {region.id for region in regions})

    best = max(tables, key=lambda regions: (named(regions), -len(regions)), default=[])
    return best if named(best) > len(ids) / 2 else []
