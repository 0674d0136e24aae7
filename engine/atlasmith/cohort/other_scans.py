"""A subject's other contrasts, among the files that lie with its scan."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort import bids, contrast_names
from atlasmith.cohort.contrasts import cohort_contrast
from atlasmith.cohort.entries import Entry, Problem, Severity
from atlasmith.cohort.layouts import Found
from atlasmith.cohort.ranking import family_merits
from atlasmith.core.errors import some


def other_scans(
    mains: Sequence[Found], scans: Sequence[Found], problems: list[Problem]
) -> list[dict[str, Path]]:
    """For each of `mains`, the best of its subject's `scans` in each other contrast.

    A scan that stands in for the cohort's usual contrast is listed too, under its own.
    """
    names = {family: contrast_names.of_family(family) for family in {f.family for f in scans}}
    usual = Counter(names[main.family] or "T1w" for main in mains)
    driving = contrast_names.in_order(
        {name for name in usual if usual[name] == max(usual.values())}
    )
    merits, owners = family_merits(scans), Counter(main.key for main in mains)
    beside: dict[tuple[str, ...], list[Found]] = defaultdict(list)
    for file in sorted(scans, key=lambda file: (merits[file.family], file.family)):
        if owners[file.key] == 1 and not file.listed:
            beside[file.key].append(file)
    result = []
    rivals: dict[tuple[str, Severity], list[list[Found]]] = defaultdict(list)
    for main in mains:
        own = names[main.family] or driving[0]
        groups: dict[str, list[Found]] = defaultdict(list)
        for file in beside[main.key]:
            name = names[file.family]
            if name and name != own and bids.space(file.family) == bids.space(main.family):
                groups[name].append(file)
        for name, (best, *rest) in groups.items():
            if rest:
                is_tie = merits[best.family] == merits[rest[0].family]
                rivals[name, "warning" if is_tie else "note"].append([best, *rest])
        chosen = {name: group[0].path for name, group in groups.items()}
        result.append(chosen | ({} if own == driving[0] else {own: main.path}))
    for (name, severity), (first, *more) in rivals.items():
        problems.append(two_files(name, [file.path for file in first], len(more), severity))
    return result


def two_files(contrast: str, paths: Sequence[Path], others: int, severity: Severity) -> Problem:
    """Says that the first of `paths` was taken, and that as many `others` had such a choice."""
    message = f"A subject has one {contrast}, but there are {len(paths)} files for it: "
    message += some([f"{path.parent.name}/{path.name}" for path in paths])
    message += f"; and likewise for {others} more." if others else "."
    repair = f"Took {paths[0].name}. A cohort table can name another."
    return Problem(None, paths[0], severity, message, repair)


def bids_extras(files: Iterable[Path]) -> dict[tuple[Path, str], dict[str, list[Path]]]:
    """PET, CT, diffusion maps and lesion masks, by dataset, visit and contrast."""
    found: dict[tuple[Path, str], dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(files, key=lambda path: (len(path.parts), len(path.name), path.name)):
        if not (name := bids.visit_and_rest(path)) or bids.space(name[1]):
            continue
        visit, rest = name
        said, ending = bids.entities(rest), rest.rsplit("_", 1)[-1]
        if ending in ("mask", "roi"):
            is_lesion = rest == "roi" or contrast_names.names_lesions(rest)
            contrast = contrast_names.LESION if is_lesion else None
        elif path.parent.name in ("pet", "ct", "dwi", "perf"):
            contrast = contrast_names.spelled(said.get("param", "") or ending)
        else:
            continue
        if contrast:
            found[bids.roots_above(path)[0], visit][contrast].append(path)
    return found


def with_bids_extras(
    entries: Sequence[Entry], files: Iterable[Path], problems: list[Problem]
) -> list[Entry]:
    extras, result = bids_extras(files), []
    rivals: dict[str, list[list[Path]]] = defaultdict(list)
    for entry in entries:
        name = bids.visit_and_rest(entry.image)
        if name and not bids.space(name[1]):
            own = extras.get((bids.roots_above(entry.image)[0], name[0]), {})
            for contrast, paths in own.items():
                rivals[contrast] += [paths] * (len(paths) > 1)
            firsts = {contrast: paths[0] for contrast, paths in own.items()}
            entry = replace(entry, contrasts=firsts | entry.contrasts)
        result.append(entry)
    problems += (two_files(n, own[0], len(own) - 1, "warning") for n, own in rivals.items() if own)
    return result


def settled(
    entries: Sequence[Entry], driving: str | None, drive: str | None, problems: list[Problem]
) -> tuple[list[Entry], str | None]:
    """The entries with no other file for their images' contrast, and that contrast's name.

    Where nobody has a second scan, only a table can have named it.
    """
    if all(path == entry.image for entry in entries for path in entry.contrasts.values()):
        return [replace(e, contrasts={}) if e.contrasts else e for e in entries], driving
    usual = [entry.image for entry in entries if not entry.is_stand_in]
    driving = driving or cohort_contrast(usual or [entry.image for entry in entries])
    twice = [
        [e.image, e.contrasts[driving]]
        for e in entries
        if e.contrasts.get(driving, e.image) != e.image
    ]
    if twice:
        problems.append(two_files(driving, twice[0], len(twice) - 1, "warning"))
    names = contrast_names.in_order({name for e in entries for name in e.contrasts} - {driving})
    if names:
        counts = [f"{n} ({sum(n in e.contrasts for e in entries)})" for n in names]
        message = f"Beside {driving}, subjects have {', '.join(counts)}."
        repair = "Each gets atlases too. "
        repair += "" if drive else f"{driving} drives the map, unless --drive names another."
        problems.append(Problem(None, None, "note", message, repair))
    return [replace(e, contrasts=_picked(e.contrasts, names)) for e in entries], driving


def _picked(contrasts: Mapping[str, Path], names: Sequence[str]) -> dict[str, Path]:
    return {name: contrasts[name] for name in names if name in contrasts}
