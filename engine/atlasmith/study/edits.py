"""Every change that a user can make, as a pure function from a state to the next.

Undo is therefore a stack of states. A wrong edit raises `InputError` and changes nothing.
Clusters are named by `Cluster.id`.
"""

from __future__ import annotations

import colorsys
import dataclasses
import itertools
import os
import random
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from atlasmith.core.errors import InputError, some
from atlasmith.core.files import absolute
from atlasmith.io.regions import Region
from atlasmith.study import spaces
from atlasmith.study.driving import driven_by, stand_in
from atlasmith.study.removed import removed_covariates
from atlasmith.study.state import ClusterEdit, Label, Settings, State, Subject

# Okabe and Ito's colours, then some of Paul Tol's: distinct under common colour blindness.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#882255", "#999933", "#44aa99", "#aa4499", "#999999"),
)

LABEL_CLUSTER = "label:"
FOUND_CLUSTER = "found:"
SPLIT_CLUSTER = "split:"


def free_color(taken: Iterable[str]) -> str:
    """The first colour that is not taken: from the palette, then around the colour wheel."""
    taken = set(taken)
    wheel = (
        colorsys.hsv_to_rgb(turn * 0.618034 % 1, 0.4 + turn * 0.1372 % 0.4, 0.85)
        for turn in itertools.count()
    )
    spare = ("#" + bytes(round(255 * part) for part in rgb).hex() for rgb in wheel)
    return next(color for color in itertools.chain(PALETTE, spare) if color not in taken)


def checked_color(color: str) -> str:
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", color):
        raise InputError(f"{color!r} is not a colour; write it as #rrggbb.")
    return color.lower()


def _checked_name(name: str, what: str) -> str:
    if not name.strip():
        raise InputError(f"A {what} needs a name.")
    return name.strip()


def _known(state: State, subjects: Iterable[str]) -> tuple[str, ...]:
    ids = (subjects,) if isinstance(subjects, str) else subjects
    return tuple(state.subject(id).id for id in ids)


# Labels


def add_label(state: State, name: str, color: str | None = None) -> State:
    if state.find_label(name) is not None:
        raise InputError(f"There is already a label {name.strip()!r}.")
    color = checked_color(color) if color else free_color(label.color for label in state.labels)
    return replace(state, labels=(*state.labels, Label(_checked_name(name, "label"), color)))


def rename_label(state: State, name: str, new_name: str) -> State:
    old, new_name = state.label(name), _checked_name(new_name, "label")
    if state.find_label(new_name) not in (None, old):
        raise InputError(f"There is already a label {new_name!r}; merge the two instead.")
    labels = tuple(replace(old, name=new_name) if label == old else label for label in state.labels)
    return _redirect(replace(state, labels=labels), {old.name}, new_name)


def recolor_label(state: State, name: str, color: str) -> State:
    old = state.label(name)
    new = replace(old, color=checked_color(color))
    return replace(state, labels=tuple(new if label == old else label for label in state.labels))


def merge_labels(state: State, names: Iterable[str], into: str) -> State:
    """Give the subjects of `names` the label `into`, and drop the other labels."""
    target = state.label(into).name
    gone = {state.label(name).name for name in names} - {target}
    labels = tuple(label for label in state.labels if label.name not in gone)
    return _redirect(replace(state, labels=labels), gone, target)


def delete_label(state: State, name: str) -> State:
    """Drop a label; its subjects become unlabelled."""
    gone = state.label(name)
    return replace(
        _forget_clusters(state, lambda id: id == LABEL_CLUSTER + gone.name),
        labels=tuple(label for label in state.labels if label != gone),
        assignments={id: given for id, given in state.assignments.items() if given != gone.name},
    )


def assign(state: State, subjects: Iterable[str], label: str | None, person: bool = False) -> State:
    """Give subjects a label, which is added if it is new; None clears theirs.

    With `person`, their persons' other visits get it too. A person's name means all their visits.
    """
    return assign_labels(state, dict.fromkeys(visits_meant(state, subjects, person), label))


def visits_meant(state: State, names: Iterable[str], person: bool = False) -> list[str]:
    """The ids among `names`, and those of the persons that they name or, if `person`, belong to."""
    names = [names] if isinstance(names, str) else list(names)
    persons = {subject.person for subject in state.subjects}
    persons -= {subject.id for subject in state.subjects}
    ids = _known(state, (name for name in names if name not in persons))
    whose = {*persons.intersection(names), *(state.subject(id).whose for id in ids if person)}
    return list(dict.fromkeys([*ids, *(s.id for s in state.subjects if s.whose in whose)]))


def assign_labels(state: State, labels: Mapping[str, str | None]) -> State:
    """Label several subjects by id. None or an empty name clears a subject's label."""
    ids = {subject.id for subject in state.subjects}
    if unknown := [id for id in labels if id not in ids]:
        raise InputError(
            f"Labels were given for ids that the study does not have: {some(unknown)}."
        )
    names: dict[str, str] = {}
    for given in dict.fromkeys(labels.values()):
        if given is not None and given.strip():
            state = state if state.find_label(given) else add_label(state, given)
            names[given] = state.label(given).name
    assignments = dict(state.assignments)
    for id, given in labels.items():
        if given in names:
            assignments[id] = names[given]
        else:
            assignments.pop(id, None)
    labelled = {id for id, given in labels.items() if given in names}
    return replace(_unpin(state, labelled), assignments=assignments)


def seed_labels(
    state: State,
    covariate: str,
    groups: Mapping[str, tuple[float, float] | float | str],
    count: int = 20,
    seed: int = 0,
) -> State:
    """Label up to `count` random subjects from each group of a covariate.

    A group is a label's name with a range `(low, high)`, `low <= value < high`, or with one value.
    Subjects that have a label keep it. Persons are drawn, each once, and none that has a label.
    """
    if count < 1:
        raise InputError(f"Draw at least 1 subject from each group, not {count}.")
    values = state.covariate(covariate)
    chance = random.Random(seed)
    for name, wanted in groups.items():
        group = sorted(id for id, value in values.items() if is_in(value, wanted))
        if not group:
            raise InputError(f"No subject has the {covariate} asked for {name!r}: {wanted}.")
        free = unlabelled_persons(state, group)
        drawn = chance.sample(free, min(count, len(free)))
        state = assign(state, [chance.choice(ids) if ids[1:] else ids[0] for ids in drawn], name)
    return state


def unlabelled_persons(state: State, subjects: Iterable[str]) -> list[list[str]]:
    """The subjects by person, without the persons that have a label on an included subject."""
    taken = {s.whose for s in map(state.subject, state.assignments) if not s.excluded}
    visits: dict[str, list[str]] = {}
    for subject in map(state.subject, subjects):
        if subject.whose not in taken:
            visits.setdefault(subject.whose, []).append(subject.id)
    return list(visits.values())


def is_in(value: float | str | None, wanted: tuple[float, float] | float | str) -> bool:
    """Whether a covariate's value is in one of `seed_labels`' groups."""
    if isinstance(wanted, tuple | list):
        return isinstance(value, int | float) and wanted[0] <= value < wanted[1]
    return value == wanted


def _redirect(state: State, names: set[str], target: str) -> State:
    """Make whatever spoke of the labels `names` speak of `target`."""
    ids = {LABEL_CLUSTER + name: LABEL_CLUSTER + target for name in names}
    return replace(
        state,
        assignments={
            id: target if name in names else name for id, name in state.assignments.items()
        },
        cluster_edits=tuple(
            replace(edit, clusters=tuple(ids.get(id, id) for id in edit.clusters))
            for edit in state.cluster_edits
        ),
    )


# Clusters


def _label_of(cluster: str) -> str | None:
    return cluster.removeprefix(LABEL_CLUSTER) if cluster.startswith(LABEL_CLUSTER) else None


def rename_cluster(state: State, cluster: str, name: str) -> State:
    """Name a cluster. A label's cluster is renamed with its label."""
    if label := _label_of(cluster):
        return rename_label(state, label, name)
    names = {**state.cluster_names, cluster: _checked_name(name, "cluster")}
    return replace(state, cluster_names=names)


def recolor_cluster(state: State, cluster: str, color: str) -> State:
    if label := _label_of(cluster):
        return recolor_label(state, label, color)
    return replace(state, cluster_colors={**state.cluster_colors, cluster: checked_color(color)})


def merge_clusters(state: State, clusters: Sequence[str]) -> State:
    """Pour the other clusters into the first. Labels' clusters merge by merging the labels."""
    clusters = tuple(dict.fromkeys(clusters))
    if len(clusters) < 2:
        raise InputError("Choose at least two clusters to merge.")
    labels = [label for id in clusters if (label := _label_of(id))]
    if labels:
        first = LABEL_CLUSTER + labels[0]
        clusters = (first, *(id for id in clusters if id != first))
    # Merging the last two labels would hand the cohort back to the unlabelled partition.
    if len(labels) == len(clusters) < len(state.labels_in_use):
        return merge_labels(state, labels, labels[0])
    return _append(state, ClusterEdit("merge", clusters))


def split_cluster(state: State, cluster: str) -> State:
    """Cut a cluster in two where its graph is thinnest. The larger part keeps its identity."""
    numbers = [
        int(number)
        for id in _mentioned(state)
        if id.startswith(SPLIT_CLUSTER) and (number := id.removeprefix(SPLIT_CLUSTER)).isdecimal()
    ]
    part = f"{SPLIT_CLUSTER}{max(numbers, default=0) + 1}"
    return _append(state, ClusterEdit("split", (cluster, part)))


def move_subjects(state: State, subjects: Iterable[str], cluster: str) -> State:
    """Put subjects into a cluster, and keep them there.

    A labelled subject that moves to another label's cluster takes that label.
    """
    ids = _known(state, subjects)
    if label := _label_of(cluster):
        state = assign(state, [id for id in ids if id in state.assignments], label)
    return _append(state, ClusterEdit("move", (cluster,), ids))


def reset_clusters(state: State) -> State:
    """Forget every merge, split and move."""
    return replace(
        _forget_clusters(state, lambda id: id.startswith(SPLIT_CLUSTER)), cluster_edits=()
    )


def _append(state: State, edit: ClusterEdit) -> State:
    return replace(state, cluster_edits=(*state.cluster_edits, edit))


def _mentioned(state: State) -> set[str]:
    edited = {id for edit in state.cluster_edits for id in edit.clusters}
    return {*edited, *state.cluster_names, *state.cluster_colors}


def _unpin(state: State, subjects: set[str]) -> State:
    edits = (
        replace(edit, subjects=tuple(id for id in edit.subjects if id not in subjects))
        for edit in state.cluster_edits
    )
    return replace(
        state, cluster_edits=tuple(edit for edit in edits if edit.action != "move" or edit.subjects)
    )


def _forget_clusters(state: State, is_gone: Callable[[str], bool]) -> State:
    return replace(
        state,
        cluster_edits=tuple(e for e in state.cluster_edits if not any(map(is_gone, e.clusters))),
        cluster_names={id: name for id, name in state.cluster_names.items() if not is_gone(id)},
        cluster_colors={id: color for id, color in state.cluster_colors.items() if not is_gone(id)},
    )


# Subjects and settings


def add_subjects(state: State, subjects: Iterable[Subject]) -> State:
    everyone = (*state.subjects, *subjects)
    if twice := [id for id, count in Counter(s.id for s in everyone).items() if count > 1]:
        raise InputError(f"Each subject needs an id of its own; duplicate ids: {some(twice)}.")
    return replace(state, subjects=everyone)


def update_subjects(state: State, subjects: Iterable[Subject]) -> State:
    """Replace the subjects that have these ids."""
    new = {state.subject(subject.id).id: subject for subject in subjects}
    return replace(state, subjects=tuple(new.get(s.id, s) for s in state.subjects))


def exclude(state: State, subjects: Iterable[str], excluded: bool = True) -> State:
    """Leave subjects out of the map and the atlases, or take them back. They keep their labels."""
    chosen = list(map(state.subject, _known(state, subjects)))
    if not excluded and state.settings.drive and (lack := [s.id for s in chosen if stand_in(s)]):
        raise InputError(
            f"{state.modality} drives the map, and there is no such scan of {some(lack)}. "
            "Add it with a table, or let another contrast drive."
        )
    return update_subjects(state, (replace(subject, excluded=excluded) for subject in chosen))


def link(state: State, subjects: Iterable[str]) -> State:
    """Say that subjects are one person. Their other visits follow."""
    chosen = list(map(state.subject, dict.fromkeys(_known(state, subjects))))
    if len(chosen) < 2:
        raise InputError("Name at least two subjects that are one person.")
    persons = {subject.whose for subject in chosen}
    name = next((subject.person for subject in chosen if subject.person), chosen[0].id)
    theirs = (subject for subject in state.subjects if subject.whose in persons)
    return update_subjects(state, (replace(subject, person=name) for subject in theirs))


def unlink(state: State, subjects: Iterable[str]) -> State:
    """Say that subjects are different people, however alike their scans are.

    One subject alone, or several of one person, each become a person of their own.
    """
    chosen = list(map(state.subject, dict.fromkeys(_known(state, subjects))))
    counts = Counter(subject.whose for subject in chosen)
    parted = {s.id for s in chosen if counts[s.whose] > 1 or len(chosen) == 1}
    names = {s.id: s.id for s in chosen if s.id in parted and s.person}
    # A person who is named after one of those takes the name of a visit that is left.
    heirs: dict[str, str] = {}
    for subject in state.subjects:
        if subject.id not in parted and subject.whose in parted:
            names[subject.id] = heirs.setdefault(subject.whose, subject.id)
    ids = {subject.id for subject in chosen}
    changed = (
        replace(s, person=names.get(s.id, s.person), unlinked=s.unlinked or s.id in ids)
        for s in state.subjects
        if s.id in ids or s.id in names
    )
    return update_subjects(state, changed)


def retry(state: State, subjects: Iterable[str]) -> State:
    """Prepare and align subjects again, with a harder search for the brain and for the pose."""
    _require_scans(state, "retried")
    chosen = map(state.subject, _known(state, subjects))
    return update_subjects(state, (replace(subject, thorough=True) for subject in chosen))


def set_mask(state: State, subject: str, mask: str | None) -> State:
    """Give a subject a mask by its absolute path, or with None take its mask away."""
    _require_scans(state, "given a mask")
    if mask is None and state.settings.template == subject:
        raise InputError(f"{subject} is the template, which needs a mask. Choose another first.")
    old = state.subject(subject)
    drawn_on = {role: name for role, name in old.drawn_on.items() if role != "mask"}
    new = replace(old, mask=mask, keeps_mask=mask is not None, drawn_on=drawn_on)
    return update_subjects(state, [new])


def _require_scans(state: State, done: str) -> None:
    if not state.kind.has_intensities:
        raise InputError(f"{state.name} is a study of {state.kind}; only scans can be {done}.")


def remove_subjects(state: State, subjects: Iterable[str]) -> State:
    """Take subjects off the table. Their files are not touched."""
    gone = set(_known(state, subjects))
    return replace(
        _unpin(state, gone),
        subjects=tuple(subject for subject in state.subjects if subject.id not in gone),
        assignments={id: name for id, name in state.assignments.items() if id not in gone},
        outlines=tuple(one for one in state.outlines if one.on.subject not in gone),
    )


def configure(state: State, **settings: Any) -> State:
    """Change fields of `Settings`. Another number of clusters starts their edits afresh.

    Another `drive` swaps the subjects' files, and excludes those that lack the contrast.
    """
    if (recipe := settings.pop("recipe", 2)) not in (1, 2):  # It is accepted, and changes nothing.
        raise InputError(f"The recipe is 1 or 2, not {recipe!r}.")
    names = [field.name for field in dataclasses.fields(Settings)]
    if unknown := [name for name in settings if name not in names]:
        raise InputError(f"There is no setting {some(unknown)}; choose {', '.join(names)}.")
    if "n4" in settings:  # Asked for, or refused, it holds for heads too; None leaves them to it.
        n4 = settings["n4"]
        settings = {"correct_heads": n4 is None, **settings, "n4": False if n4 is None else n4}
    elif settings.get("brain", state.settings.brain) != state.settings.brain:
        settings.setdefault("correct_heads", settings["brain"] == "auto")
    if settings.get("template") is not None:
        settings["template"] = _checked_template(state, os.fspath(settings["template"]))
    chosen: dict[str, Any] = {
        n: settings.pop(n) for n in ("space", "parcellation") if n in settings
    }
    if chosen:
        state = spaces.choose(state, chosen)
    if isinstance(settings.get("drive"), str):
        if drive := settings["drive"].strip():
            before, state = state, driven_by(state, drive)
            if len(state.included) < len(before.included):
                check_subject_count(state)
        settings["drive"] = state.settings.drive if drive else None
    new = replace(state.settings, **settings)
    if (new.spacing or new.symmetric) and not state.kind.has_intensities:
        raise InputError(f"A spacing and symmetry are for atlases of scans, not of {state.kind}.")
    if new.clusters != state.settings.clusters:
        state = _forget_clusters(state, lambda id: id.startswith(FOUND_CLUSTER))
    state = replace(state, settings=new)
    if "clusters" in settings:
        check_cluster_count(state)
    if "remove" in settings:
        removed_covariates(state)  # refuses what cannot be removed
        spelt = {name: state.covariate_name(name) for name in new.remove}
        if any(name.casefold() != known.casefold() for name, known in spelt.items()):
            state = replace(state, settings=replace(new, remove=tuple(spelt.values())))
    return state


def _checked_template(state: State, name: str) -> str | None:
    if any(subject.id == name for subject in state.subjects):
        if not state.subject(name).mask:
            raise InputError(
                f"{name} has no mask, so it cannot serve as the template. Give it one."
            )
        return name
    if name and name != state.settings.template and not Path(name).exists():
        raise InputError(f"The template {name} is neither a file nor a subject's id. Check it.")
    return str(absolute(name)) if name else None


def check_subject_count(state: State) -> None:
    if len(state.included) < 2:
        raise InputError(
            f"A study needs at least 2 subjects, and this one would have {len(state.included)} "
            f"({some([subject.id for subject in state.included]) or 'none'}). Add or include more."
        )


def check_cluster_count(state: State) -> None:
    wanted, subjects = state.settings.clusters, len(state.included)
    if wanted != "auto" and wanted > subjects:
        raise InputError(
            f"{wanted} clusters are more than the {subjects} subjects; "
            f"ask for at most {subjects}, or for auto."
        )


def rename_study(state: State, name: str) -> State:
    return replace(state, name=_checked_name(name, "study"))


def set_contrast(state: State, contrast: str) -> State:
    """Name the scans' contrast, which ends the names of the exported atlases."""
    if not re.fullmatch(r"[A-Za-z0-9]{1,32}", name := contrast.strip()):
        raise InputError(
            f"{contrast!r} is no name for a contrast. Use letters and digits, as in T2w or FLAIR."
        )
    if name.lower() in ("dseg", "probseg", "mask"):
        raise InputError(f"In BIDS, {name} is no contrast. Choose a name such as T2w or FLAIR.")
    others = {n.casefold() for s in state.subjects for n, p in s.contrasts.items() if p != s.image}
    if name.casefold() in others:
        raise InputError(
            f"Subjects have other scans that are called {name}. To let those drive the map, use "
            "--drive or the settings."
        )
    return replace(state, modality=name)


def name_regions(state: State, regions: Iterable[Region]) -> State:
    """`set_regions` for the regions on show, among them the parcellation's if there is one."""
    if state.settings.parcellation is None:
        return set_regions(state, regions)
    by_id, offset = {region.id: region for region in regions}, state.own_offset
    own = (replace(one, id=id - offset) for id, one in by_id.items() if id > offset)
    parcels = tuple(by_id.get(one.id, one) for one in state.parcels)
    return replace(set_regions(state, own), parcels=parcels)


def set_regions(state: State, regions: Iterable[Region]) -> State:
    """Name and colour regions; those that are not given stay as they are."""
    by_id = {region.id: region for region in (*state.regions, *regions)}
    return replace(state, regions=tuple(by_id[id] for id in sorted(by_id)))
