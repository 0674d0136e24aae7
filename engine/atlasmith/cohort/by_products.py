"""What FreeSurfer, SPM, CAT12, FSL and ANTs leave beside scans, and is no subject's scan."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from atlasmith.cohort.entries import Entry
from atlasmith.io.formats.dispatch import stem

LONG = ".long."
"""FreeSurfer calls a visit's second run VISIT.long.TEMPLATE."""

# SPM puts a letter before a name at each step: smoothed, modulated, warped, resliced, a tissue.
_TISSUE = re.compile(r"((?:s\d*|m0?|[wr])*(?:c[1-6]|p[0-7]))(.+)")
_STEPS = re.compile(r"(?:s\d*|m0?|[wrni]|wj_?|i?y_|u_|c[1-6]|p[0-7])*")
_MAP = re.compile(r"(_pve_\d|_mixeltype|Posteriors\d+|\d(Inverse)?Warp|CorticalThickness)$")
# These may as well be a scan's only copy, so they count only beside the scan that they name.
_MAY_BE_MAP = re.compile(r"(.+)[_-](prob_\d|seg_\d|bias|warp|warpcoef|jacobian)")


def by_products(volumes: Sequence[Path]) -> dict[Path, str]:
    """The files to pass over, each with what it is. Of maps that come alone, none are."""
    stems = {path: stem(path) for path in volumes}
    known = {(path.parent, name) for path, name in stems.items()}
    maps = [
        path
        for path, name in stems.items()
        if _MAP.search(name)
        or ((of := _MAY_BE_MAP.fullmatch(name)) and (path.parent, of[1]) in known)
    ]
    found = dict.fromkeys(maps if len(maps) < len(volumes) else (), "tissue maps or fields")
    found |= dict.fromkeys(_of_spm(volumes), "made from other scans by SPM or CAT12")
    return found | dict.fromkeys(_repeats(volumes), "FreeSurfer's templates or second runs")


def _of_spm(volumes: Sequence[Path]) -> Iterator[Path]:
    """All files of a scan that was segmented but the one that is nearest to it."""
    places: dict[Path, list[Path]] = defaultdict(list)
    for path in volumes:
        places[path.parents[path.parent.name == "mri"]].append(path)
    for paths in places.values():
        scans = {found[2] for path in paths if (found := _TISSUE.fullmatch(stem(path)))}
        groups: dict[str, dict[Path, str]] = defaultdict(dict)
        for path in paths if scans else ():
            name = stem(path)
            for at in range(len(name)):
                if name[at:] in scans and _STEPS.fullmatch(name[:at]):
                    groups[name[at:]][path] = name[:at]
        for scan, steps in groups.items():
            tissues = [step for step in steps.values() if _TISSUE.fullmatch(f"{step}x")]
            # p1_t1 and p2_t1 are two patients, and so are c11 and c21 beside 1.
            is_beside = (
                "" in steps.values() and len(tissues) > 1 and not re.fullmatch(r"\d\d?", scan)
            )
            if is_beside or any("w" in step for step in tissues):
                best = min(steps, key=lambda p: (steps[p] in tissues, len(steps[p]), p))
                yield from (path for path in steps if path != best)


def _repeats(volumes: Sequence[Path]) -> Iterator[Path]:
    """Of the longitudinal stream's folders, those that show no further visit."""
    homes = {path: home for path in volumes if (home := _subject_folder(path))}
    folders = set(homes.values())
    templates = _templates(folders)
    repeats = {
        template
        for visit, template in templates.items()
        if not folders.isdisjoint([visit, Path(f"{visit}{LONG}{template.name}")])
        and visit != template
    }
    repeats |= {f for f in folders if LONG in f.name and _visit(f) in folders}
    return (path for path, home in homes.items() if home in repeats)


def persons_by_template(entries: Sequence[Entry]) -> dict[str, str]:
    """The visits that share a template of FreeSurfer's are one person's."""
    visits = {e.id: _visit(home) for e in entries if (home := _subject_folder(e.image))}
    folders: list[Path] = []
    for parent in {visit.parent for visit in visits.values()}:
        with suppress(OSError):
            folders += parent.iterdir()
    templates = _templates(folders)
    return {id: templates[visit].name for id, visit in visits.items() if visit in templates}


def _templates(folders: Collection[Path]) -> dict[Path, Path]:
    """The template's folder for each visit's."""
    found = {}
    for folder in folders:
        if template := folder.name.partition(LONG)[2]:
            found[_visit(folder)] = folder.parent / template
        with suppress(OSError):
            visits = (folder / "base-tps").read_text("utf-8", "replace").split()
            found |= {folder.parent / visit: folder for visit in visits}
    return found


def _visit(folder: Path) -> Path:
    return folder.parent / folder.name.partition(LONG)[0]


def _subject_folder(path: Path) -> Path | None:
    holders = (up.parent for up in path.parents[:3] if up.name == "mri")
    return next(holders, None) if path.suffix == ".mgz" else None
