"""DICOM examinations as subjects: which series belong together, whose they are, and one of each."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import TypeAlias, TypeVar

from atlasmith.cohort import naming, series_choice
from atlasmith.cohort.entries import Entry, Problem, Severity
from atlasmith.cohort.series_choice import CONTRASTS, name_of, ranked
from atlasmith.core.errors import InputError, some
from atlasmith.io.formats import dispatch
from atlasmith.io.formats.dicom.contrast import contrast_of
from atlasmith.io.formats.dicom.series import Series, find_series, has_damage, is_archive
from atlasmith.io.formats.dicom.tags import Acquisition
from atlasmith.io.formats.parts import on_disk, split_part

T = TypeVar("T")
Names: TypeAlias = tuple[str, ...]
Examination: TypeAlias = list[Series]

# What scanners and archives call the folders between a patient's and the files.
_MACHINE_MADE = re.compile(
    r"(?i)(series|ser|se|study|st|pa)[\W_]*\d{4,}|(series|ser|se)[\W_]*\d+|\d+(\.\d+){3,}"
    r"|dicom|files|resources"
)


@dataclass
class Examinations:
    """Chooses a series of each examination, and keeps what the user should hear of that."""

    wanted: str | None = None
    """A name from `choices`, or words of one, such as `mprage` or `echo-2`."""
    contrasts: bool = False
    """Whether each examination's other contrasts are taken too."""
    choices: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    is_matched: bool = False
    """Whether `wanted` fits any series."""
    seen: set[Path] = field(default_factory=set)
    """The files that were taken, or that `problems` accounts for."""
    tags: dict[Path, Acquisition] = field(default_factory=dict)
    """Of each chosen series."""
    others: dict[Path, dict[str, Path]] = field(default_factory=dict)
    """Its examination's other contrasts; itself too, if it stands in for the cohort's."""
    _families: dict[Path, str] = field(default_factory=dict)

    def choose(self, files: Iterable[Path], listed: Collection[Path] = ()) -> dict[Path, Names]:
        """A path for each examination among the files, with the folders that say whose it is."""
        series, others = self._gather(files, listed)
        exams = _examinations(series)
        homes = _homes(exams)
        self.choices = _choices(exams)
        matches = [series_choice.matching(exam, self.wanted or "") for exam in exams]
        self.is_matched = bool(self.wanted) and any(matches)
        usual = _usual_contrast(exams)
        if not self.is_matched:
            matches = [_by_default(exam, usual) for exam in exams]
        family = (self.wanted if self.is_matched else usual) or "DICOM"
        chosen, outcomes = {}, defaultdict(list)
        for exam, home, fit in zip(exams, homes, matches, strict=True):
            beside = _beside(fit[0], exam) if fit and self.contrasts else {}
            taken = [rivals[0] for rivals in beside.values()]
            if outcome := self._outcome(exam, fit, usual, taken):
                outcomes[outcome].append(home[-1])
            for name, rivals in beside.items():
                if outcome := _repeats(rivals, f" for {name}", "a cohort table"):
                    outcomes[outcome].append(home[-1])
            if fit and not _is_scattered(fit[0], exam):
                chosen[path := _path(fit[0])] = home
                self.tags[path] = fit[0].acquisition
                self.others[path] = {name: _path(rivals[0]) for name, rivals in beside.items()}
                own = contrast_of(fit[0].acquisition)
                if self.contrasts and not self.is_matched and own and own != usual:
                    self.others[path][own] = path
        for (severity, message, repair), names in outcomes.items():
            self.problems.append(Problem(None, None, severity, f"{some(names)}: {message}", repair))
        self._families = dict.fromkeys(chosen, family)
        return chosen | others

    def families(self, others: Collection[str]) -> dict[Path, str]:
        """The chosen series' family: what was asked for, or else their contrast.

        `others` are the families that the files' and folders' names give.
        """
        if not self.wanted or self.is_matched or not self._families:
            return self._families
        if self.wanted not in others:
            offered = self.choices or sorted({*self._families.values(), *others})
            raise InputError(
                f"There are no scans named {self.wanted}; there are {some(offered, 12)}."
            )
        return {}

    def tell(self, problems: list[Problem], choices: dict[str, list[str]]) -> None:
        """Add what there is to say of the series, and to choose among them."""
        problems += self.problems
        if self.choices:
            choices["scans"] = list(dict.fromkeys([*choices.get("scans", []), *self.choices]))

    def _gather(
        self, files: Iterable[Path], listed: Collection[Path]
    ) -> tuple[list[Series], dict[Path, Names]]:
        """The series to choose among; and apart, the masks, and what only the checks can judge."""
        series, others = [], {}
        paths = [path for path in dict.fromkeys([*files, *listed]) if is_dicom_file(path)]
        for container, inside in _grouped(paths, _container).items():
            folder = (*container.parts[1:-1], _stem(container))
            try:
                every = find_series(container)
            except (InputError, OSError) as error:
                message = str(error) if isinstance(error, InputError) else f"{container}: {error}."
                self.problems.append(
                    Problem(None, container, "warning", message, "Passed over it.")
                )
                self.seen.update(inside)
                continue
            named = {split_part(path) for path in inside}
            found = [one for one in every if _is_named(one, named)]
            is_outline = len(every) == 1 and naming.role_hint(folder[-1])
            if is_outline or (not every and has_damage(container)):
                others[container] = folder
            else:
                series += found
            if every or container in others:
                self.seen.update(inside)
        return series, others

    def _outcome(
        self, exam: Examination, fit: list[Series], usual: str | None, taken: Sequence[Series]
    ) -> tuple[Severity, str, str] | None:
        held = some(list(dict.fromkeys(map(name_of, exam))))
        if not fit:
            lacking = f"series that fits {self.wanted}" if self.is_matched else "anatomical series"
            return "warning", f"the examination has no {lacking}, only {held}.", "Left it out."
        best, contrast = fit[0], contrast_of(fit[0].acquisition)
        if _is_scattered(best, exam):
            message = f"the slices of {name_of(best)} are spread over several folders."
            return "warning", message, "Left it out. Put them into one folder."
        took = f"Took {name_of(best)}"
        if not self.is_matched and not series_choice.is_anatomical(best):
            return "warning", "its only series does not seem to be anatomical.", f"{took}."
        if not self.is_matched and contrast and contrast != usual:
            return "warning", f"the examination has no {usual} series.", f"{took}, a {contrast}."
        if repeats := _repeats(fit, "", "--scans"):
            return repeats
        rest = some(list(dict.fromkeys(name_of(o) for o in exam if o not in (best, *taken))))
        if not rest:
            return None
        repair = f"{took}, and passed over {rest}; --scans names another."
        return "note", "the examination has several series or echoes.", repair


def _beside(best: Series, exam: Examination) -> dict[str, list[Series]]:
    """The candidates for each contrast that an examination has beside that of `best`."""
    return {
        name: whole
        for name, rivals in series_choice.by_contrast(exam).items()
        if name != series_choice.contrast_name(best) and best not in rivals
        if (whole := [one for one in rivals if not _is_scattered(one, exam)])
    }


def _repeats(fit: Sequence[Series], what: str, way: str) -> tuple[Severity, str, str] | None:
    alike = [one for one in fit if series_choice.merit(one) == series_choice.merit(fit[0])]
    if len({one.name for one in alike}) == 1:
        return None
    message = f"several series are equally suitable{what} ({some([o.label for o in alike])})."
    return "warning", message, f"Took {name_of(fit[0])}, the last of them; {way} names another."


def narrowed(
    entries: Sequence[Entry],
    table: Path,
    every: Examinations,
    problems: list[Problem],
    choices: dict[str, list[str]],
) -> list[Entry]:
    """Where a table names a whole examination's folder or archive, take one series of it.

    `every` says what is wanted, and gathers the tags.
    """
    wanted = every.wanted
    # A stray `/`, `..` or `~` in a cell must not set off a search of the whole disk.
    too_wide = {*table.parents, Path(os.path.expanduser("~"))}  # noqa: PTH111 (Path's raises)
    result = []
    for entry in entries:
        is_folder = os.path.isdir(entry.image) and entry.image not in too_wide  # noqa: PTH112
        if is_folder or is_archive(entry.image):
            exams = Examinations(wanted, every.contrasts)
            found = exams.choose(sorted(entry.image.rglob("*")) or [entry.image])
            if len(found) == 1:
                (image,) = found
                others = exams.others.get(image, {}) | entry.contrasts
                entry = replace(entry, image=image, contrasts=others)
                every.tags |= exams.tags
                exams.tell(problems, choices)
            if wanted and exams.choices and not exams.is_matched:
                message = f"No series fits {wanted}; there are {some(exams.choices)}."
                problems.append(Problem(entry.id, entry.image, "error", message))
        result.append(entry)
    return result


def is_dicom_file(path: Path) -> bool:
    """Whether a file is DICOM, or an archive that may hold some."""
    return on_disk(path).is_file() and dispatch.is_dicom(path)


def _container(path: Path) -> Path:
    real = on_disk(path)
    return real if is_archive(real) else real.parent


def _stem(container: Path) -> str:
    return container.stem if is_archive(container) else container.name


def _is_named(series: Series, named: set[tuple[str, str]]) -> bool:
    parts = {part for _, part in named if set(part.split("_")) <= {"", *series.label.split("_")}}
    return any((str(path), part) in named for path in series.paths for part in parts)


def _path(series: Series) -> Path:
    """The folder or archive, if it holds nothing else."""
    container = _container(series.paths[0])
    return container if len(find_series(container)) == 1 else series.path


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> dict:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _place(series: Series) -> Names:
    """The folders that a series lies in. An archive counts as one."""
    member = series.frames[0].member
    if not member.inside:
        return member.path.parent.parts[1:]
    return (*member.path.parts[1:-1], member.path.stem, *PurePosixPath(member.inside).parts[:-1])


def _common(places: Sequence[Names]) -> Names:
    return tuple(os.path.commonprefix(list(places)))  # type: ignore[arg-type]  # noqa: RUF071


def _examinations(series: Sequence[Series]) -> list[Examination]:
    """By the study's UID. Where there is none, or the slices' disagree, by the folder."""

    def key(one: Series) -> Hashable:
        stated = {frame.acquisition.examination for frame in one.frames}
        return stated.pop() if len(stated) == 1 and "" not in stated else _place(one)

    return [exam for group in _grouped(series, key).values() for exam in _apart(group)]


def _apart(exam: Examination) -> list[Examination]:
    """Anonymisers may give everyone one UID. A series that recurs in two folders betrays that."""
    fit = [one for one in ranked(exam) or exam if not _is_scattered(one, exam)]
    if all(len(set(map(_place, twins))) == 1 for twins in _grouped(fit, _likeness).values()):
        return [exam]
    depth = len(_common([_place(one) for one in exam])) + 1
    branches = _grouped(exam, lambda one: _place(one)[:depth])
    return [part for branch in branches.values() for part in _apart(branch)]


def _likeness(series: Series) -> Hashable:
    made = series.acquisition
    return made.number, made.description, made.echo_time, made.component, made.image_type


def _is_scattered(series: Series, exam: Examination) -> bool:
    """Whether other slices of the same series lie in another folder."""
    numbers = {frame.instance for frame in series.frames}
    return any(
        (other.acquisition.series, _likeness(other))
        == (series.acquisition.series, _likeness(series))
        and other.places.isdisjoint(series.places)
        and numbers.isdisjoint(frame.instance for frame in other.frames)
        for other in exam
    )


def _homes(exams: Sequence[Examination]) -> list[Names]:
    """For each examination, the folders that tell it from the others, and nothing of its series."""
    archives = Counter(path for exam in exams for path in {one.paths[0] for one in exam})

    def place(series: Series) -> Names:  # an archive of one examination keeps its insides private
        path = series.paths[0]
        is_alone = series.frames[0].member.inside and archives[path] == 1
        return (*path.parts[1:-1], path.stem) if is_alone else _place(series)

    places = [[place(one) for one in exam] for exam in exams]
    homes = [_common(own) for own in places]
    if len(exams) <= 1:
        return [_lone_home(home, exam) for home, exam in zip(homes, exams, strict=True)]
    root = _common(homes)
    shared = Counter(home[:depth] for home in homes for depth in range(len(home) + 1))
    for at, (home, own, exam) in enumerate(zip(homes, places, exams, strict=True)):
        if shared[home] > 1 and all(len(one) > len(home) for one in own):
            home = (*home, naming.shared_start([one[len(home)] for one in own]))
        below = tuple(filter(None, (_without_series(name, exam) for name in home[len(root) :])))
        homes[at] = (*root, *(below or filter(None, home[len(root) :])))
    depths = range(len(root) + 1, max(map(len, homes)) + 2)
    depth = max(depths, key=lambda depth: len({home[:depth] for home in homes}))
    homes = [home[:depth] for home in homes]
    counts = Counter(homes)
    return [
        (*home[:-1], f"{home[-1]}_{exam[0].acquisition.examination[:6] or at + 1}")
        if counts[home] > 1
        else home
        for at, (home, exam) in enumerate(zip(homes, exams, strict=True))
    ]


def _lone_home(home: Names, exam: Examination) -> Names:
    while len(home) > 1 and not _without_series(home[-1], exam):
        home = home[:-1]
    home = home or ("examination",)
    return (*home[:-1], _without_series(home[-1], exam) or home[-1])


def _without_series(folder: str, exam: Examination) -> str:
    """A folder's name without a series' description and number at its end."""
    if _MACHINE_MADE.fullmatch(folder):
        return ""
    for series in exam:
        made = series.acquisition
        number = rf"(?:s|se|series)?[\W_]*0*{made.number or 'x'}"
        for words in filter(None, map(naming.words, (made.description, made.protocol))):
            name = r"[\W_]*".join(words)
            ending = rf"(?i)(?:^(?:{number}[\W_]+)?|[\W_]+){name}(?:[\W_]+{number})?[\W_]*$"
            if found := re.search(ending, folder):
                return folder[: found.start()]
    return folder


def _usual_contrast(exams: Sequence[Examination]) -> str | None:
    """The most suitable one among those that are at least half as common as any."""
    counts = Counter(
        contrast
        for exam in exams
        for contrast in {contrast_of(s.acquisition) for s in ranked(exam)}
    )
    del counts[None]
    most = max(counts.values(), default=1)
    return next((contrast for contrast in CONTRASTS if 2 * counts[contrast] >= most), None)


def _by_default(exam: Examination, usual: str | None) -> list[Series]:
    fit = ranked(exam)
    if not fit and len({one.name for one in exam}) == 1:
        return exam  # the checks say what is wrong with it, if anything is
    return [one for one in fit if contrast_of(one.acquisition) == usual] or fit


def _choices(exams: Sequence[Examination]) -> list[str]:
    if all(len(exam) == 1 for exam in exams):
        return []
    fit = [one for exam in exams for one in ranked(exam)]
    contrasts = {contrast_of(one.acquisition) for one in fit}
    names = Counter(map(name_of, fit))
    return [*(c for c in CONTRASTS if c and c in contrasts), *dict(names.most_common())]
