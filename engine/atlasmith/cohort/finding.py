"""A cohort from a table, folders or files, with everything that is wrong with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from atlasmith.cohort import naming
from atlasmith.cohort.checks import check_entries
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.examinations import Examinations, narrowed
from atlasmith.cohort.finding_tables import (
    covariate_table,
    find_regions,
    given_table,
    is_point_set,
    own_table,
)
from atlasmith.cohort.joining import add_visits, file_stem, from_rows, join, only_named
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import find_images, walk
from atlasmith.cohort.pairing import Pairing, pair_files
from atlasmith.errors import InputError, some
from atlasmith.files import PathLike, absolute, is_litter
from atlasmith.filesystem import can_list
from atlasmith.formats import dispatch
from atlasmith.formats.parts import on_disk
from atlasmith.io.regions import Region


@dataclass(frozen=True)
class Cohort:
    entries: list[Entry]
    problems: list[Problem]
    kind: Kind = Kind.SCANS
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
    paths = list(dict.fromkeys(absolute(path) for path in inputs))
    folders = [path for path in paths if path.is_dir()]
    files = [path for path in paths if not path.is_dir() and not is_litter(path.name)]
    if len(paths) == 1 and not on_disk(paths[0]).exists():
        raise InputError(f"{paths[0]} does not exist. Check the path.")
    if closed := [str(folder) for folder in folders if not can_list(folder)]:
        raise InputError(f"{some(closed)} may not be read. Check the permissions.")
    given = given_table(files, table, folders)
    files = [path for path in files if given is None or path != given.path]
    if not paths and given is None:
        raise InputError("Name a cohort table, a folder of scans, or the scans themselves.")
    if given is None:
        if len(folders) == 1 and not files and scans is None and segmentations is None:
            given = own_table(folders[0])
        is_complete = given is not None
    else:
        is_alone = not files and not folders
        is_complete = "image" in given.roles or (is_alone and "segmentation" in given.roles)
        folders = [given.path.parent] if is_alone and not is_complete else folders

    if given is not None and is_complete:
        found = from_rows(given)
        if files:
            found.entries = only_named(found.entries, files, given)
        found.entries = narrowed(found.entries, scans, found.problems, found.choices)
    else:
        found = _discover(folders, files, scans, segmentations)
        if given is None and len(folders) == 1:
            given = covariate_table(folders[0], found.entries)
        if given is not None:
            join(found, given)
        add_visits(found, folders)
    problems = [*(given.problems if given else []), *found.problems]
    if given is not None and table is None and given.path not in paths:
        use = "Took the subjects that it lists." if is_complete else "Took its covariates."
        problems.append(Problem(None, given.path, "note", f"Found {given.path}.", use))
    problems = check_entries(found.entries, found.kind, voxels) + problems
    places = [*([given.path.parent] if given else []), *folders, *(f.parent for f in files[:1])]
    regions = find_regions(found.entries, places)
    source = given.path if given else None
    return Cohort(found.entries, problems, found.kind, regions, found.choices, found.chosen, source)


def _discover(
    folders: list[Path], listed: list[Path], scans: str | None, segmentations: str | None
) -> Pairing:
    refused: list[OSError] = []
    files = list(dict.fromkeys(path for folder in folders for path in walk(folder, refused)))
    if not any(map(is_point_set, listed)):
        found = find_images(files, listed, exams := Examinations(scans))
        only_previews = all(dispatch.suffix(f.path) in dispatch.PICTURE_SUFFIXES for f in found)
        if found and not (only_previews and sum(map(is_point_set, files)) > len(found)):
            pairing = pair_files(found, scans, segmentations)
            exams.tell(pairing.problems, pairing.choices)
            for error in refused:
                message = f"{error.filename} cannot be searched: {error.strerror}."
                pairing.problems.append(Problem(None, None, "warning", message, "Passed over it."))
            return pairing
    paths = [*filter(is_point_set, files), *listed]
    if not paths:
        raise InputError(
            f"No scans were found in {some([str(folder) for folder in folders])}. Atlasmith reads "
            f"{dispatch.READABLE}, and point sets. A table "
            "needs an image column, unless it lies beside the scans."
        )
    ids = naming.subject_ids([(*path.parts[1:-1], file_stem(path)) for path in paths])
    return Pairing([Entry(*pair) for pair in zip(ids, paths, strict=True)], Kind.POINTS)
