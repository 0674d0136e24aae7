"""An account of what lies in the folders and plays no part in the cohort."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from atlasmith.cohort.entries import Entry, Problem, Severity
from atlasmith.cohort.finding_regions import is_region_table
from atlasmith.cohort.layouts import Found, walk
from atlasmith.core.errors import some
from atlasmith.io.formats import dispatch
from atlasmith.io.formats.parts import on_disk
from atlasmith.io.formats.unfetched import why_absent

_PAPERWORK = re.compile(r"^(readme|licen[sc]e|copying|changes|citation)\b|\.(json|bval|bvec)$")
_SLICES = ("", ".dcm", ".ima")
# What a file may be, by its name; how grave it is to go without it; and the way out.
_UNREAD: tuple[tuple[str, str, Severity, str], ...] = (
    (
        r"\.(part|partial|crdownload|download|filepart|icloud)$",
        "These files are not fully downloaded",
        "warning",
        "Passed over them. Download them again.",
    ),
    (
        r"\.(zip|tar|tgz|7z|rar|bz2|xz|zst)$|(?<!\.tsv)(?<!\.gii)\.gz$",
        "These archives may hold scans",
        "warning",
        "Passed over them. Unpack those that do.",
    ),
    (
        r"\.(mif|mih|vmr|v16|v|ecat|gipl|fdf|vti|am|raw|npy|npz|ima?g)$|^2dseq$",
        "These may be scans in a format that Atlasmith does not read, or that lack their header",
        "warning",
        "Passed over them. Convert them to NIfTI.",
    ),
    (
        r"\.(csv|tsv|xlsx?|xlsm|ods|sav|dta)$",
        "These tables are not used",
        "note",
        "For covariates from one, name it as the table.",
    ),
)


def not_part_of(files: Iterable[Path], used: Iterable[Path]) -> list[Path]:
    """The `files` that are neither `used` nor a part of an image that is, DICOM apart."""
    parts = set()
    for path in used:
        parts.add(on_disk(path))
        if dispatch.suffix(path) not in _SLICES:
            parts.update(dispatch.source_files(path))
    return [path for path in files if path not in parts]


def passed_over(paths: Iterable[Path], folders: Sequence[Path]) -> list[Problem]:
    """One problem for each sort of file among `paths`: a warning where a subject may be lost."""
    sorts: dict[tuple[str, Severity, str], list[Path]] = defaultdict(list)
    for path in paths:
        if not _PAPERWORK.search(path.name.lower()):
            sorts[_sort_of(path)].append(path)
    return [
        Problem(None, files[0], severity, f"{what}: {_listing(files, folders)}.", repair)
        for (what, severity, repair), files in sorts.items()
    ]


def about_by_products(passed: Mapping[Path, str], folders: Sequence[Path]) -> Iterator[Problem]:
    for what in dict.fromkeys(passed.values()):
        listing = _listing([path for path in passed if passed[path] == what], folders)
        repair = "Passed over them. To use one, name it, or list it in a cohort table."
        yield Problem(None, None, "note", f"These images are {what}: {listing}.", repair)


def _sort_of(path: Path) -> tuple[str, Severity, str]:
    ending = dispatch.suffix(path)
    if ending not in (*_SLICES, *dispatch.PICTURE_SUFFIXES):
        repair = "Passed over them. To use one, name it, or list it in a cohort table."
        return "These images are no subject's scan, segmentation or brain mask", "note", repair
    if (ending in _SLICES[1:] or not path.suffix[1:].isalpha()) and (reason := why_absent(path)):
        return f"Each of these {reason[0]}", "warning", reason[1]
    if is_region_table(path):
        return "These region tables are not used", "note", "Name one with --regions to use it."
    for pattern, what, severity, repair in _UNREAD:
        if re.search(pattern, path.name.lower()):
            return what, severity, repair
    return "These other files are not used", "note", ""


def _listing(paths: Sequence[Path], folders: Sequence[Path]) -> str:
    def short(path: Path) -> str:
        inside = (path.relative_to(folder) for folder in folders if folder in path.parents)
        return next(inside, path).as_posix()

    return some([*map(short, paths[:3]), *[""] * (len(paths) - 3)], 3)


def unlisted(entries: Sequence[Entry], folders: Sequence[Path], table: Path) -> list[Problem]:
    """The images in the folders that a cohort table leaves out."""
    used = [path for entry in entries for path in entry.files]
    images = [
        path
        for folder in folders
        for path in walk(folder, [])
        if dispatch.suffix(path) not in (*_SLICES, *dispatch.PICTURE_SUFFIXES)
    ]
    if not images or not (rest := not_part_of(images, used)):
        return []
    message = f"{table} does not list these images: {_listing(rest, folders)}."
    return [Problem(None, table, "note", message, "Passed over them.")]


def subjects_without_scans(
    found: Sequence[Found], folders: Sequence[Path], told: Iterable[Path] = ()
) -> Iterator[Problem]:
    """Folders that are named or placed like a subject's or a visit's, but gave no scan.

    Those that hold files of which the user is `told` elsewhere are left out.
    """
    mains = [file for file in found if file.role in ("scan", None)] or found
    fruitful = {up for file in mains for up in (file.path, *file.path.parents)}
    searched = [up for up in fruitful | {*folders} if any(map(up.is_relative_to, folders))]
    touched = {up for file in found for up in (file.path, *file.path.parents)}
    explained = {
        up for parent in {path.parent for path in told} for up in (parent, *parent.parents)
    }
    barren, absent = [], []
    for parent in sorted(searched):
        children = _subfolders(parent)
        forms = {_form(child) for child in children if child in fruitful}
        has_datasets = (parent / ".gitmodules").exists()
        for child in (
            child for child in children if child not in fruitful and child not in explained
        ):
            if has_datasets and _is_empty(child):
                absent.append(child)
            elif re.match(r"(sub|ses)-", child.name) or (
                child not in touched and _form(child) in forms
            ):
                barren.append(child)
    if absent:
        message = f"These datasets have not been fetched: {_listing(absent, folders)}."
        yield Problem(None, None, "warning", message, "Run `datalad get` on those that you need.")
    if barren:
        message = f"No scan was found in {_listing(barren, folders)}."
        yield Problem(None, None, "warning", message, "Went on without them.")


def _subfolders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as listing:
            return sorted(Path(e.path) for e in listing if e.is_dir() and e.name[0] != ".")
    except OSError:
        return []


def _is_empty(folder: Path) -> bool:
    try:
        return not any(folder.iterdir())
    except OSError:
        return False


def _form(folder: Path) -> str:
    """What the folders of like subjects share: a name, but for its numbers."""
    return re.sub(r"\d+", "0", folder.name)
