"""From the image files that were found to subjects: a scan each, with its companions."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

from atlasmith.cohort import naming
from atlasmith.cohort.appearance import Appearance, appearance
from atlasmith.cohort.entries import Entry, Problem
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import Found
from atlasmith.errors import InputError, some
from atlasmith.formats import dispatch
from atlasmith.parallel import spread

# Ever looser ways in which a companion may name its scan; each must single out one scan.
_LIKENESSES: tuple[Callable[[Found], Hashable], ...] = (
    lambda file: file.key,
    lambda file: tuple(word for word in file.key if re.search(r"\d", word)),
    lambda file: tuple(int(digits) for digits in re.findall(r"\d{1,18}", " ".join(file.key))),
    lambda file: file.key[:-1],
)


@dataclass
class Pairing:
    entries: list[Entry] = field(default_factory=list)
    kind: Kind = Kind.SCANS
    problems: list[Problem] = field(default_factory=list)
    choices: dict[str, list[str]] = field(default_factory=dict)
    chosen: dict[str, str] = field(default_factory=dict)


def pair_files(found: Sequence[Found], scans: str | None, segmentations: str | None) -> Pairing:
    """Make subjects of files. `scans` and `segmentations` name the families to take."""
    found = _with_roles(found)
    by_role = {
        role: [file for file in found if file.role == role]
        for role in ("scan", "segmentation", "mask")
    }
    result = Pairing()
    if by_role["scan"] and scans != "":
        mains = _choose(by_role["scan"], "scans", scans, result)
        companions = _attach(by_role["segmentation"], mains, "segmentations", segmentations, result)
        masks = _attach(by_role["mask"], mains, "masks", None, result)
    else:
        result.kind = Kind.SEGMENTATIONS
        outlines = by_role["segmentation"] or by_role["mask"]
        mains = _choose(outlines, "segmentations", segmentations, result)
        companions, masks = dict(enumerate(mains)), {}
    names = [file.names for file in mains]
    if len(found) > len(mains):
        # Beside 1000_glm, the subject of 1000_SS is 1000.
        names = [
            (*parts[:-1], naming.without_generic_end(parts[-1]) or parts[-1]) for parts in names
        ]
    for at, subject in enumerate(naming.subject_ids(names)):
        segmentation, mask = (of[at].path if at in of else None for of in (companions, masks))
        result.entries.append(Entry(subject, mains[at].path, segmentation, mask))
    return result


def _with_roles(found: Sequence[Found]) -> list[Found]:
    """Where the name does not say what a file is, its voxels do."""

    def look_at(file: Found) -> Appearance | None:
        try:
            return appearance(file.path)
        except InputError:
            return None  # the checks will say what is wrong with it

    unsure = [file for file in found if file.role in (None, "mask")]
    looks = zip(unsure, spread(look_at, unsure, "Looking at the files"), strict=True)
    sound = {file: look for file, look in looks if look and not look.blank}
    nameless = {file: look for file, look in sound.items() if file.role is None}
    all_patchy = bool(nameless) and all(look.patchy for look in nameless.values())
    are_drawings = all_patchy and all(
        (look.drawn or dispatch.suffix(file.path) in dispatch.PICTURE_SUFFIXES)
        and not naming.role_hint(file.path.parent.name)
        for file, look in nameless.items()
    )
    has_scans = any(file.role == "scan" for file in found)
    decided = []
    for file in found:
        patchy = sound[file].patchy if file in sound else all_patchy and not has_scans
        if file.role is None:
            is_scan = not patchy or (are_drawings and not has_scans)
            file = replace(file, role="scan" if is_scan else "segmentation")
        elif file.role == "mask" and "brainmask" in file.family and file in sound and not patchy:
            file = replace(file, role="scan")  # FreeSurfer's brainmask is a stripped scan
        decided.append(file)
    return decided


def _ranked(files: Sequence[Found], what: str, wanted: str | None, result: Pairing) -> list[str]:
    """The families, best first. One that few subjects have cannot be the best."""
    counts = Counter(file.family for file in files)
    most = max(counts.values(), default=0)
    families = sorted(counts, key=lambda name: (counts[name] < most / 2, naming.preference(name)))
    if wanted and wanted not in families:
        raise InputError(f"There are no {what} named {wanted}; there are {some(families)}.")
    if families:
        result.choices[what] = families
        result.chosen[what] = families[0] if wanted is None else wanted
    if wanted is None:
        return families
    return [wanted] if wanted else []


def _best(
    groups: Sequence[list[Found]], ranked: list[str], what: str, result: Pairing
) -> list[Found]:
    """Each subject's best file, and a note of what was passed over."""
    rank = {family: at for at, family in enumerate(ranked)}
    best = [min(group, key=lambda file: rank[file.family]) for group in groups]
    passed = [
        file for group, one in zip(groups, best, strict=True) for file in group if file is not one
    ]
    if passed:
        others = some(list(dict.fromkeys(file.family for file in passed)))
        message = f"Subjects have several {what}, such as {passed[0].path.name}."
        repair = f"Took {ranked[0]}, and passed over {others}."
        result.problems.append(Problem(None, None, "note", message, repair))
    return best


def _choose(files: list[Found], what: str, wanted: str | None, result: Pairing) -> list[Found]:
    """One file for each subject. A file that the user named is always a subject."""
    ranked = _ranked(files, what, wanted, result)
    groups: dict[Hashable, list[Found]] = defaultdict(list)
    for file in files:
        if file.family in ranked:
            groups[file.path if file.listed else file.key].append(file)
    if list(groups) == [()] and all(file.family != "norm" for file in files):
        return groups[()]  # t1.nii and t2.nii alone in a folder are two subjects
    subjects = []
    for group in groups.values():
        # Like files with unlike names, such as s-1 and s_1, are not one subject's.
        alike = len({file.family for file in group}) < len({file.names for file in group})
        subjects += [[file] for file in group] if alike else [group]
    return _best(subjects, ranked, what, result)


def _attach(
    files: list[Found], mains: list[Found], what: str, wanted: str | None, result: Pairing
) -> dict[int, Found]:
    """The best companion of each scan that has one, by the scan's place in `mains`."""
    ranked = _ranked(files, what, wanted, result)
    left = [file for file in files if file.family in ranked]
    groups: dict[int, list[Found]] = defaultdict(list)
    for level, likeness in enumerate(_LIKENESSES):
        owners: dict[Hashable, list[int]] = defaultdict(list)
        for at, main in enumerate(mains):
            owners[likeness(main)].append(at)
            if level == len(_LIKENESSES) - 1 and main.key != likeness(main):
                owners[main.key].append(at)
        taken, unmatched = set(groups), []
        for file in left:
            candidates = owners.get(likeness(file), []) if level == 0 or likeness(file) else []
            if level and len(candidates) == 1 and _numbers_differ(file, mains[candidates[0]]):
                candidates = []
            if candidates and (level == 0 or (len(candidates) == 1 and candidates[0] not in taken)):
                for at in candidates:
                    groups[at].append(file)
            else:
                unmatched.append(file)
        left = unmatched
    owned = {main.key for at, main in enumerate(mains) if at in groups}
    if strays := [file.path.name for file in left if file.key[:-1] not in owned]:
        message = f"These {what} belong to no scan that was found: {some(strays)}."
        repair = "Left them out. A cohort table can say which go together."
        result.problems.append(Problem(None, left[0].path, "warning", message, repair))
    return dict(zip(groups, _best(list(groups.values()), ranked, what, result), strict=True))


def _numbers_differ(file: Found, main: Found) -> bool:
    """`case_7_outline` is not a companion of `case_8`, however few other cases there are."""
    return _LIKENESSES[2](file) != _LIKENESSES[2](main)
