"""From the image files that were found to subjects: a scan each, with its companions."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from atlasmith.cohort import bids, contrast_names, naming
from atlasmith.cohort.appearance import Appearance, appearance
from atlasmith.cohort.cohort_table import Row
from atlasmith.cohort.entries import Entry, Problem, Severity
from atlasmith.cohort.families import twin_folders, with_learnt_families
from atlasmith.cohort.kinds import Kind
from atlasmith.cohort.layouts import Found
from atlasmith.cohort.other_scans import other_scans
from atlasmith.cohort.ranking import family_merits, is_last_resort, meant_by, second_best
from atlasmith.core.errors import InputError, some
from atlasmith.core.threads import spread
from atlasmith.io.formats import dispatch


def _numbers(file: Found) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall(r"\d{1,18}", " ".join(file.key)))


# Ever looser ways in which a companion may name its scan; each must single out one scan.
_LIKENESSES: tuple[Callable[[Found], Hashable], ...] = (
    lambda file: file.key,
    lambda file: frozenset(file.key),
    lambda file: tuple(word for word in file.key if re.search(r"\d", word)),
    _numbers,
    lambda file: file.key[:-1],
)


@dataclass
class Pairing:
    entries: list[Entry] = field(default_factory=list)
    kind: Kind = Kind.SCANS
    problems: list[Problem] = field(default_factory=list)
    choices: dict[str, list[str]] = field(default_factory=dict)
    chosen: dict[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    """Those of the table that was used."""
    has_final_ids: bool = False
    """Whether the subjects keep their ids, however a table spells them."""
    driving: str | None = None
    """The contrast of the subjects' images, where a table's column names it."""

    def tell(self, severity: Severity, message: str, repair: str) -> None:
        self.problems.append(Problem(None, None, severity, message, repair))


def pair_files(
    found: Sequence[Found], scans: str | None, segmentations: str | None, contrasts: bool = False
) -> Pairing:
    """Make subjects of files. `scans` and `segmentations` name the families to take.

    With `contrasts`, each subject's other contrasts come along.
    """
    found = with_learnt_families(_with_roles(found))
    by_role = {
        role: [file for file in found if file.role == role]
        for role in ("scan", "segmentation", "mask")
    }
    result = Pairing()
    others: dict[int, dict[str, Path]] = defaultdict(dict)
    if by_role["scan"] and scans != "":
        mains, groups = _choose(by_role["scan"], "scans", scans, result)
        if contrasts:
            others.update(enumerate(other_scans(mains, by_role["scan"], result.problems)))
            for at, file in _lesions(by_role["segmentation"], mains).items():
                others[at][contrast_names.LESION] = file.path
        taken = {path for own in others.values() for path in own.values()}
        _tell_passed_over(groups, mains, "scans", result, taken)
        companions, masks = (
            _attach(by_role[role], mains, by_role["scan"], f"{role}s", wanted, result)
            for role, wanted in (("segmentation", segmentations), ("mask", None))
        )
    else:
        result.kind = Kind.SEGMENTATIONS
        outlines = by_role["segmentation"] or by_role["mask"]
        mains, groups = _choose(outlines, "segmentations", segmentations, result)
        _tell_passed_over(groups, mains, "segmentations", result)
        companions, masks = dict(enumerate(mains)), {}
        if by_role["segmentation"] and by_role["mask"]:
            message = f"Segmentations alone need no masks, such as {by_role['mask'][0].path.name}."
            result.tell("note", message, "Passed over them.")
    if clashing := [file.names[-1] for file in mains if file.is_bids and len(file.names) > 1]:
        message = f"Several BIDS datasets have {some(list(dict.fromkeys(clashing)))}."
        result.tell("warning", message, "Took them for different subjects, named by their dataset.")
    if twins := twin_folders(mains):
        repair = (
            "Took each file for a subject. If they are contrasts, name only one of the folders."
        )
        result.tell("warning", f"The folders {some(twins)} hold the same ids.", repair)
    names = [file.names for file in mains]
    if len(found) > len(mains):
        # Beside 1000_glm, the subject of 1000_SS is 1000.
        names = [
            (*parts[:-1], naming.without_generic_end(parts[-1]) or parts[-1]) for parts in names
        ]
    for at, subject in enumerate(naming.subject_ids(names)):
        segmentation, mask = (of[at].path if at in of else None for of in (companions, masks))
        result.entries.append(
            Entry(subject, mains[at].path, segmentation, mask, contrasts=others[at])
        )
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
    """The families that may be taken, best first."""
    merits = family_merits(files)
    ranked = families = sorted(merits, key=lambda name: (merits[name], name))
    if wanted is not None:
        ranked = meant_by(wanted, families) if wanted else []
        if wanted and not ranked:
            others = f"there are {some(families)}" if families else "none were found at all"
            raise InputError(f"There are no {what} named {wanted}; {others}.")
    if families:
        result.choices[what] = families
        result.chosen[what] = ranked[0] if ranked else ""
    if what == "scans" and wanted is None and len(ranked) > 1:
        first, second = ranked[:2]
        owners = [{file.key for file in files if file.family == name} for name in (first, second)]
        if "-" in first and merits[first] == merits[second] and owners[0] & owners[1]:
            message = (
                f"Neither their names nor their voxel sizes choose between {first} and {second}."
            )
            result.tell("warning", message, f"Took {first}; choose otherwise with --scans.")
    return ranked


def _best(groups: Iterable[list[Found]], ranked: list[str]) -> list[Found]:
    """Each subject's best file."""
    rank = {family: at for at, family in enumerate(ranked)}
    return [min(group, key=lambda file: rank[file.family]) for group in groups]


def _tell_passed_over(
    groups: Iterable[list[Found]],
    best: Sequence[Found],
    what: str,
    result: Pairing,
    kept: Collection[Path] = (),
) -> None:
    passed = [
        file
        for group, one in zip(groups, best, strict=True)
        for file in group
        if file is not one and file.path not in kept
    ]
    if passed:
        taken = some(sorted({file.family for file in best}, key=result.choices[what].index))
        others = some(list(dict.fromkeys(file.family for file in passed)))
        message = f"Subjects have several {what}, such as {passed[0].path.name}."
        result.tell("note", message, f"Took {taken}, and passed over {others}.")


def _choose(
    files: list[Found], what: str, wanted: str | None, result: Pairing
) -> tuple[list[Found], list[list[Found]]]:
    """One file for each subject, and those it was chosen from. A named file is always a subject."""
    ranked = _ranked(files, what, wanted, result)
    unusual = {file.family for file in files if is_last_resort(file) and not file.listed}
    if wanted is None and ranked and ranked[0] in unusual:
        message = f"No usual anatomical scan of the brain was found, such as {bids.SCANS[0]}."
        result.tell("warning", message, f"Took {ranked[0]}.")
        unusual = set()
    groups: dict[Hashable, list[Found]] = defaultdict(list)
    for file in files:
        if file.family in ranked:
            groups[file.path if file.listed else file.key].append(file)
    if wanted is None:
        groups = {k: g for k, g in groups.items() if not unusual.issuperset(f.family for f in g)}
    taken = {file.key for group in groups.values() for file in group}
    if ranked and (lost := [file.path.name for file in files if file.key not in taken]):
        message = f"The subjects of these files have no {ranked[0]}: {some(lost)}."
        result.tell("warning", message, "Left them out.")
    if list(groups) == [()] and all(file.family != "norm" for file in files):
        # t1.nii and t2.nii alone in a folder are two subjects.
        return groups[()], [[file] for file in groups[()]]
    subjects = []
    for group in groups.values():
        # Like files with unlike names, such as s-1 and s_1, are not one subject's.
        alike = len({file.family for file in group}) < len({file.names for file in group})
        subjects += [[file] for file in group] if alike else [group]
    best = _best(subjects, ranked)
    if best and (others := second_best(best, files, ranked[0])):
        message = f"Some subjects have no {ranked[0]}."
        result.tell(
            "warning", message, f"Took {some([file.path.name for file in others])} instead."
        )
    return best, subjects


def _lesions(files: list[Found], mains: list[Found]) -> dict[int, Found]:
    """The lesion mask of each scan that has just one, outside BIDS."""
    masks = [
        file
        for file in files
        if not file.is_bids and contrast_names.names_lesions(f"{file.family} {file.path.name}")
    ]
    groups = _by_owner(masks, mains, "lesion masks", Pairing()) if masks else {}
    return {at: group[0] for at, group in groups.items() if len(group) == 1}


def _attach(
    files: list[Found],
    mains: list[Found],
    scans: list[Found],
    what: str,
    wanted: str | None,
    result: Pairing,
) -> dict[int, Found]:
    """The best companion of each scan that has one, by the scan's place in `mains`."""
    # Which run and space a companion has follows from its scan, and is not the user's choice.
    stated = {file.path: file.family for file in files}
    following = (*bids.ACQUISITION, *bids.GRID)
    files = [replace(file, family=bids.without(file.family, following)) for file in files]
    ranked = _ranked(files, what, wanted and bids.without(wanted, following), result)
    files = [file for file in files if file.family in ranked]
    visits: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for scan in scans:
        visits[scan.key].append(scan.family)
    groups, foreign, deprived = {}, [], []
    for at, group in _by_owner(files, mains, what, result).items():
        main = mains[at]
        own = [f for f in group if bids.is_made_from(stated[f.path], main.family, visits[main.key])]
        foreign += [file.path.name for file in group if file not in own]
        if own:
            groups[at] = sorted(
                own, key=lambda f: -bids.shared_entities(stated[f.path], main.family)
            )
        else:
            deprived.append(main.path.name)
    if foreign:
        message = f"These {what} are of another run, acquisition or space: {some(foreign, 3)}."
        repair = f"That leaves none for {some(deprived, 3)}." if deprived else "Passed over them."
        result.tell("warning" if deprived else "note", message, repair)
    best = dict(zip(groups, _best(groups.values(), ranked), strict=True))
    _tell_passed_over(groups.values(), list(best.values()), what, result)
    if what == "segmentations" and best:
        first = min((file.family for file in best.values()), key=ranked.index)
        result.chosen[what] = first
        if others := second_best(list(best.values()), files, first):
            message = f"Some subjects have no {first}, but {some([f.path.name for f in others])}."
            result.tell("warning", message, "Left those out, as their regions may be others.")
            best = {at: file for at, file in best.items() if file not in others}
    return best


def _by_owner(
    files: list[Found], mains: list[Found], what: str, result: Pairing
) -> dict[int, list[Found]]:
    """The companions of each scan's subject, and a warning of those that have no scan."""
    left = files
    groups: dict[int, list[Found]] = defaultdict(list)
    persons: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for at, main in enumerate(mains):
        if main.is_bids:
            persons[(*main.key[:-1], main.key[-1].split("_ses-")[0])].append(at)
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
            if level and file.is_bids:
                # fMRIPrep leaves the session out of a name; that will do if there is just one.
                candidates = persons.get(file.key, [])
            if candidates and (level == 0 or (len(candidates) == 1 and candidates[0] not in taken)):
                for at in candidates:
                    groups[at].append(file)
            else:
                unmatched.append(file)
        left = unmatched
    if left:
        strays = some([file.path.name for file in left])
        repair = "Left them out. A cohort table can say which go together."
        result.tell("warning", f"These {what} belong to no scan that was found: {strays}.", repair)
    return groups


def _numbers_differ(file: Found, main: Found) -> bool:
    """`case_7_outline` is not a companion of `case_8`, however few other cases there are."""
    return _numbers(file) != _numbers(main)
