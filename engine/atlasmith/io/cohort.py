"""A cohort from a table, folders or files, with everything that is wrong with it."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from atlasmith.errors import InputError
from atlasmith.io import images, naming
from atlasmith.io.checks import check_entries
from atlasmith.io.cohort_table import CohortTable, Row, read_cohort_table, read_sessions
from atlasmith.io.entries import Entry, Kind, Problem, some
from atlasmith.io.files import PathLike, is_litter
from atlasmith.io.ids import match_ids
from atlasmith.io.layouts import find_images, walk
from atlasmith.io.pairing import Pairing, pair_files
from atlasmith.io.regions import Region, read_regions
from atlasmith.io.tables import TABLE_SUFFIXES

_REGION_TABLE = re.compile(r"(label|lut|region|dseg|colou?r).*\.(txt|tsv|csv)$|\.(label|ctbl?)$")


@dataclass(frozen=True)
class Cohort:
    entries: list[Entry]
    problems: list[Problem]
    kind: Kind = "scans"
    regions: list[Region] = field(default_factory=list)
    choices: dict[str, list[str]] = field(default_factory=dict)
    """The families of files in a folder that could serve as `scans` and as `segmentations`."""
    chosen: dict[str, str] = field(default_factory=dict)
    table: Path | None = None
    """The table that was used, whether it was named or found in the folder."""

    @property
    def modality(self) -> str:
        return naming.modality(entry.image for entry in self.entries)

    @property
    def errors(self) -> list[Problem]:
        return [problem for problem in self.problems if problem.severity == "error"]

    @property
    def usable(self) -> list[Entry]:
        """The subjects to go on with, if the user chooses to leave out those with errors."""
        bad = {problem.subject for problem in self.errors}
        return [entry for entry in self.entries if entry.id not in bad]

    def require(self) -> Cohort:
        """Raise one error that lists them all, if there are any."""
        if errors := self.errors:
            listing = "".join(f"\n  {problem}" for problem in errors)
            count = "1 problem" if len(errors) == 1 else f"{len(errors)} problems"
            raise InputError(f"The cohort has {count}:{listing}")
        return self


def find_cohort(
    inputs: Sequence[PathLike],
    table: PathLike | None = None,
    *,
    scans: str | None = None,
    segmentations: str | None = None,
    voxels: bool = True,
) -> Cohort:
    """Find the subjects in a cohort table, in folders or among files, and check them all.

    A table that names no files lends its labels and covariates to the files that are found, by
    id. `scans` and `segmentations` pick from `Cohort.choices`; an empty text takes none.
    """
    paths = list(dict.fromkeys(_absolute(path) for path in inputs))
    folders = [path for path in paths if path.is_dir()]
    files = [path for path in paths if path not in folders and not is_litter(path.name)]
    if len(paths) == 1 and not paths[0].exists():
        raise InputError(f"{paths[0]} does not exist. Check the path.")
    given = _given_table(files, table, folders)
    files = [path for path in files if given is None or path != given.path]
    if not paths and given is None:
        raise InputError("Name a cohort table, a folder of scans, or the scans themselves.")
    if given is not None and not files and not folders and not _names_files(given):
        folders = [given.path.parent]
    choosing = scans is not None or segmentations is not None
    if given is None and len(folders) == 1 and not files and not choosing:
        given = _own_table(folders[0])
    if given is not None and "image" not in given.roles and (files or (table and folders)):
        has_files = False
    else:
        has_files = given is not None and _names_files(given)

    if given is not None and has_files:
        found = _from_rows(given)
        if files:
            found.entries = _only(found.entries, files, given)
    else:
        found = _discover(folders, files, scans, segmentations)
        if given is None and len(folders) == 1:
            given = _covariate_table(folders[0], found.entries)
        if given is not None:
            _join(found, given)
        _add_visits(found, folders)
    problems = [*(given.problems if given else []), *found.problems]
    if given is not None and table is None and given.path not in paths:
        problems.append(Problem(None, given.path, "note", f"Found {given.path}.", "Used it."))
    problems = check_entries(found.entries, found.kind, voxels) + problems
    places = [*([given.path.parent] if given else []), *folders, *(f.parent for f in files[:1])]
    regions = _find_regions(found.entries, places)
    source = given.path if given else None
    return Cohort(found.entries, problems, found.kind, regions, found.choices, found.chosen, source)


def _absolute(path: PathLike) -> Path:
    """Links are kept: in DataLad datasets only the link has a telling name."""
    return Path(os.path.normpath(Path(os.path.expanduser(path)).absolute()))  # noqa: PTH111


def _names_files(table: CohortTable) -> bool:
    return "image" in table.roles or "segmentation" in table.roles


def _try_table(path: Path, folders: Sequence[Path] = ()) -> CohortTable | None:
    try:
        return read_cohort_table(path, folders)
    except InputError:
        return None


def _given_table(
    files: list[Path], table: PathLike | None, folders: list[Path]
) -> CohortTable | None:
    """The table that the user named. Several text files may as well be point sets."""
    if table is not None:
        return read_cohort_table(_absolute(table), folders)
    candidates = [path for path in files if path.suffix.lower() in TABLE_SUFFIXES]
    if len(candidates) == 1 and not (len(files) > 1 and _is_point_set(candidates[0])):
        return read_cohort_table(candidates[0], folders)
    tables = [t for path in candidates if not _is_point_set(path) and (t := _try_table(path))]
    if len(tables) > 1:
        raise InputError(f"Give one table, not several: {some([t.path.name for t in tables])}.")
    return tables[0] if tables else None


def _is_point_set(path: Path) -> bool:
    if images.suffix(path) or path.is_dir():
        return False
    from atlasmith.io.points import is_point_file

    return is_point_file(path)


def _tables_in(folder: Path) -> list[CohortTable]:
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx") and not is_litter(path.name)
    ]
    paths = [path for path in paths if not _REGION_TABLE.search(path.name.lower())][:20]
    return [table for path in paths if not _is_point_set(path) and (table := _try_table(path))]


def _own_table(folder: Path) -> CohortTable | None:
    """The cohort table that lies in a folder, if there is just one that names its files."""
    tables = [
        table
        for table in _tables_in(folder)
        if any(path.exists() for row in table.rows[:20] for path in row.files.values())
    ]
    return tables[0] if len(tables) == 1 else None


def _covariate_table(folder: Path, entries: list[Entry]) -> CohortTable | None:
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


def _from_rows(table: CohortTable) -> Pairing:
    main = "image" if any("image" in row.files for row in table.rows) else "segmentation"
    result = Pairing(kind="scans" if main == "image" else "segmentations")
    rows = [row for row in table.rows if main in row.files]
    for row in table.rows:
        if main not in row.files:
            message = f"{table.path}, line {row.line}, names no file."
            repair = "Fill it in, or remove the row."
            result.problems.append(Problem(row.id or None, table.path, "error", message, repair))
    paths = [row.files[main] for row in rows]
    if main == "image" and paths and not any("segmentation" in row.files for row in rows):
        if any(map(_is_point_set, paths[:5])):
            result.kind = "points"
        elif all(naming.role_hint(f"{path.parent.name} {path.name}") for path in paths):
            result.kind = pair_files(find_images([], paths), None, None).kind
    made = naming.subject_ids([(*path.parts[1:-1], _name(path)) for path in paths])
    for row, path, name in zip(rows, paths, made, strict=True):
        if not row.id and "id" in table.roles:
            message = f"{table.path}, line {row.line}, has no id."
            result.problems.append(Problem(name, path, "warning", message, f"Called it {name}."))
        segmentation = path if result.kind == "segmentations" else row.files.get("segmentation")
        mask = row.files.get("mask")
        result.entries.append(
            Entry(row.id or name, path, segmentation, mask, row.label, row.covariates)
        )
    return result


def _name(path: Path) -> str:
    return images.stem(path) if images.suffix(path) or path.is_dir() else path.stem


def _only(entries: list[Entry], files: list[Path], table: CohortTable) -> list[Entry]:
    """Files that are named beside a cohort table pick its rows."""
    known = {path for entry in entries for path in (entry.image, entry.segmentation, entry.mask)}
    if strangers := [path.name for path in files if path not in known]:
        raise InputError(
            f"{table.path} has no row for {some(strangers)}. Add them, or give the table alone."
        )
    picked = set(files)
    return [entry for entry in entries if entry.image in picked]


def _discover(
    folders: list[Path], listed: list[Path], scans: str | None, segmentations: str | None
) -> Pairing:
    files = list(dict.fromkeys(path for folder in folders for path in walk(folder)))
    if not any(map(_is_point_set, listed)):
        found = find_images(files, listed)
        only_previews = all(images.suffix(f.path) in images.PICTURE_SUFFIXES for f in found)
        if found and not (only_previews and sum(map(_is_point_set, files)) > len(found)):
            return pair_files(found, scans, segmentations)
    paths = [*filter(_is_point_set, files), *listed]
    if not paths:
        raise InputError(
            f"No scans were found in {some([str(folder) for folder in folders])}. Atlasmith reads "
            "NIfTI, Analyze, MGH, MINC, NRRD, MetaImage, DICOM, pictures and point sets. A table "
            "needs an image column, unless it lies beside the scans."
        )
    ids = naming.subject_ids([(*path.parts[1:-1], _name(path)) for path in paths])
    return Pairing([Entry(*pair) for pair in zip(ids, paths, strict=True)], "points")


def _join(found: Pairing, table: CohortTable) -> None:
    """Give each subject the label and covariates of its row, and the row's spelling of its id."""
    if "id" not in table.roles:
        raise InputError(f"{table.path} has no id column by which to match its rows to the scans.")
    rows: dict[str, Row] = {}
    twice = {}
    for row in table.rows:
        visit = next((v for k, v in row.covariates.items() if k in ("session_id", "session")), None)
        if isinstance(visit, str) and any("_ses-" in entry.id for entry in found.entries[:50]):
            row = replace(row, id=f"{row.id}_ses-{visit.removeprefix('ses-')}")
        if row.id and rows.setdefault(row.id, row) is not row:
            twice[row.id] = row.line
    matches = match_ids(rows, (entry.id for entry in found.entries))
    if not matches:
        raise InputError(
            f"No id in {table.path} ({some(list(rows), 3)}) matches a subject that was found "
            f"({some([entry.id for entry in found.entries], 3)}). Add an image column to it."
        )
    uses = Counter(matches.values())
    if without := [entry.id for entry in found.entries if entry.id not in matches]:
        message = f"{len(without)} subjects have no row in {table.path}: {some(without)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Kept them."))
    if spare := [subject for subject in rows if subject not in uses]:
        message = f"{len(spare)} ids in {table.path} have no scan: {some(spare)}."
        found.problems.append(Problem(None, table.path, "warning", message, "Left them out."))
    for at, entry in enumerate(found.entries):
        if entry.id not in matches:
            continue
        row = rows[matches[entry.id]]
        keeps_id = uses[row.id] > 1 or (entry.id.startswith("sub-") and "anat" in entry.image.parts)
        found.entries[at] = entry = Entry(
            entry.id if keeps_id else row.id,
            entry.image,
            row.files.get("segmentation", entry.segmentation),
            row.files.get("mask", entry.mask),
            row.label,
            dict(row.covariates),
        )
        if row.id in twice:
            message = f"The id {row.id} is a duplicate in {table.path}, line {twice[row.id]}."
            found.problems.append(Problem(entry.id, table.path, "error", message, "Keep one row."))


def _add_visits(found: Pairing, folders: list[Path]) -> None:
    """BIDS keeps what changes between visits, such as age, in each subject's sessions table."""
    for at, entry in enumerate(found.entries):
        if folders and (name := re.fullmatch(r"(sub-[^_]+)_(ses-[^_]+)", entry.id)):
            path = entry.image.parent.parent.parent / f"{name[1]}_sessions.tsv"
            visit = read_sessions(path).get(name[2], {}) if path.is_file() else {}
            found.entries[at] = replace(entry, covariates={**entry.covariates, **visit})


def _find_regions(entries: list[Entry], places: list[Path]) -> list[Region]:
    """Of the region tables that lie with the cohort, the one that best fits a segmentation."""
    sample = next((entry.segmentation for entry in entries if entry.segmentation), None)
    if sample is None:
        return []
    paths = [
        path
        for place in dict.fromkeys([sample.parent, *places, *sample.parents[2:4]])
        if place in (sample.parent, *places) or (place / "dataset_description.json").is_file()
        if place.is_dir()
        for path in sorted(place.iterdir())
        if _REGION_TABLE.search(path.name.lower()) and not is_litter(path.name)
    ]
    if images.suffix(sample) == ".mgz" and (home := os.environ.get("FREESURFER_HOME")):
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
