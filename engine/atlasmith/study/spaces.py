"""What a space's or a parcellation's name means, reading them, and choosing them for a study."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.atlas.spaces import Space, check_parcellation, check_sides, check_view
from atlasmith.cohort.entries import Entry
from atlasmith.cohort.finding_regions import find_regions
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, absolute
from atlasmith.core.geometry.grids import has_same_voxels
from atlasmith.core.grid import Grid
from atlasmith.core.image import Segmentation
from atlasmith.io.formats.dispatch import inspect, stem
from atlasmith.io.formats.parts import on_disk
from atlasmith.io.images import canonical_layout, read_image, read_segmentation
from atlasmith.io.regions import Region, complete_regions, counted_from_one, read_regions
from atlasmith.prepare.head import SMALLEST_HUMAN, prepare_head
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.template import mni152
from atlasmith.regions.drawing import corners
from atlasmith.study import templateflow, templateflow_names
from atlasmith.study.outlines import as_own_regions
from atlasmith.study.state import State
from atlasmith.study.templateflow import CEREBRA_SPACE, is_name

MNI152 = "MNI152"
"""The template that nilearn installs: ICBM 2009a, symmetric."""

_TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".ctbl", ".label")
# The left, back and lower corner of the grids that MNI152 comes on, in millimetres: FSL's, SPM's
# and AAL's; ICBM's 2009a and 2009c; SPM's two bounding boxes; and FreeSurfer's cube.
_MNI_CORNERS = (
    (-91, -126, -72),
    (-98, -134, -72),
    (-96, -132, -78),
    (-78, -112, -50),
    (-78, -112, -70),
    (-128, -146, -110),
)
_HOLDS_BRAIN = (
    120  # Millimetres along the shortest side of a grid that is no mere box around regions.
)
_ON_ATLAS = (
    "If it was drawn on an atlas, add it to that cluster as an outline (`atlasmith regions add`)."
)


def title(name: str) -> str:
    """A space or a parcellation as it is shown: its name, or its file's stem."""
    return name if is_name(name) else stem(name)


def without_resolution(name: str) -> str:
    """A template is the same space at each of its resolutions."""
    return re.sub(r":res-\w+", "", name)


def read_space(name: str, contrast: str) -> Space:
    """The template, in the cohort's `contrast` if it comes in several."""
    mask = None
    if name == MNI152:
        image = mni152("t1")
        return Space(name, prepare(image), image.grid)
    if is_name(name):
        files = templateflow.find(name, contrast)
        image, mask = read_image(files["image"]), files.get("mask")
    else:
        image = read_image(name)
    try:
        brain = prepare(image, read_image(mask)) if mask else prepare_head(image, bias=False)
    except InputError as error:
        raise InputError(f"{name} cannot serve as a space. {error}") from error
    # Results keep the template's own voxels, but a slice's flat axis goes last, as in the export.
    grid = image.grid if image.ndim == 3 else canonical_layout(image.grid)[2]
    return Space(title(name), replace(brain, head=None), grid)


def read_parcellation(name: str, space_name: str, space: Space) -> Segmentation:
    """The regions, which must fit the space."""
    file = _parcellation_files(name, space_name)["regions"]
    regions = read_segmentation(file)
    check_parcellation(regions, space, name)
    return regions


def choose(state: State, chosen: Mapping[Any, PathLike | None]) -> State:
    """The state with another "space" or "parcellation", and with the regions' names.

    Each is a name, a file or None; it is downloaded if need be, read and checked. A parcellation
    without a space is MNI152's, and giving up the space gives up the parcellation.
    """
    space = _stored(chosen["space"], "space") if "space" in chosen else state.settings.space
    parcellation = state.settings.parcellation if space else None
    if "parcellation" in chosen:
        parcellation = _stored(chosen["parcellation"], "parcellation")
    if parcellation and not space:
        space = CEREBRA_SPACE if is_name(parcellation) else MNI152
    names = _checked(state, space, parcellation) if space else ()
    if parcellation and "parcellation" in chosen and not chosen.get("space") and space == MNI152:
        _require_mni(parcellation)
    if "parcellation" not in chosen:  # The user may have renamed some.
        names = tuple(complete_regions((one.id for one in names), [*names, *state.parcels]))
    return _with(state, space, parcellation, names)


def adopt(state: State, checked: State) -> State:
    """The state with the space and the parcellation that `choose` gave an earlier one."""
    return _with(state, checked.settings.space, checked.settings.parcellation, checked.parcels)


def _with(
    state: State, space: str | None, parcellation: str | None, parcels: tuple[Region, ...]
) -> State:
    lost = {one.what for one in state.outlines if one.of_parcel} - {one.id for one in parcels}
    if lost or parcellation != state.settings.parcellation:
        state = as_own_regions(state)
    settings = replace(state.settings, space=space, parcellation=parcellation)
    return replace(state, settings=settings, parcels=parcels)


def check_beside_atlases(state: State, atlas: Grid) -> None:
    """`refuse_own_atlas` by the files' headers, before the parcellation is saved."""
    name, space = state.settings.parcellation, state.settings.space
    is_file = name and not is_name(name) and on_disk(name).exists()
    if name and space and is_file and has_same_voxels(grid := inspect(name).grid, atlas):
        refuse_own_atlas(name, grid, read_space(space, state.modality).grid, atlas)


def refuse_own_atlas(name: str, parcellation: Grid, space: Grid, atlas: Grid) -> None:
    if has_same_voxels(parcellation, atlas) and not has_same_voxels(parcellation, space):
        raise InputError(
            f"{name} has the grid of this study's atlases, so it is no parcellation of the space. "
            f"{_ON_ATLAS}"
        )


def _require_mni(name: str) -> None:
    """A few regions fit inside MNI152 whatever they were drawn on, so their grid must tell."""
    if is_name(name):
        return
    regions = read_segmentation(name)
    box = corners(regions.grid)
    is_known = (np.abs(box.min(axis=0) - _MNI_CORNERS).max(axis=1) <= 2.1).any()
    is_small = sum(regions.volumes().values()) < SMALLEST_HUMAN
    if is_small and not is_known and np.ptp(box, axis=0).min() > _HOLDS_BRAIN:
        raise InputError(
            f"{name} is not on a grid that MNI152 comes on. {_ON_ATLAS} If it was drawn on a "
            "template, name that as the space (--space)."
        )


def notes(state: State) -> list[str]:
    """What is amiss with the names of the study's parcellation, if that is TemplateFlow's."""
    name = state.settings.parcellation
    return templateflow_names.notes(name, state.parcels) if name and is_name(name) else []


def with_right_names(state: State) -> State:
    """A state that an earlier release saved, without that release's wrong names."""
    parcels = templateflow_names.corrected(state.settings.parcellation or "", state.parcels)
    return replace(state, parcels=parcels)


def _stored(given: PathLike | None, what: str) -> str | None:
    """A name as it is, and a file by its absolute path."""
    if not isinstance(given, str | os.PathLike | None):
        raise InputError(f"The {what} is a name or a file, not {given!r}.")
    text = os.fspath(given or "").strip()
    if text.casefold() in ("", "none"):
        return None
    if is_name(text) and isinstance(given, str):
        return MNI152 if text.upper() in (MNI152, "MNI") else text
    text = os.path.expanduser(text)  # noqa: PTH111
    if not on_disk(text).exists():
        raise InputError(f"The {what} {text} is neither a file nor a name. Check it.")
    return str(absolute(text))


def _checked(state: State, name: str, parcellation: str | None) -> tuple[Region, ...]:
    if not state.kind.has_intensities:
        raise InputError(f"A space is for a study of scans, and {state.name} holds {state.kind}.")
    if is_name(name) and name != MNI152:  # Both at once, so that one message lists all to fetch.
        atlas = parcellation if parcellation and is_name(parcellation) else None
        templateflow.find(name, state.modality, atlas, download=True)
    space = read_space(name, state.modality)
    for subject in state.included[:1]:
        grid = None
        with suppress(InputError):  # A scan that is out of reach is judged from the cache, later.
            grid = inspect(subject.image).grid
        if grid is not None:
            check_view(space, grid, f"the scan of {subject.id}")
    if parcellation is None:
        return ()
    files = _parcellation_files(parcellation, name, download=True)
    regions = read_parcellation(parcellation, name, space)
    known: list[Region] = []
    if is_name(parcellation):
        known = templateflow_names.region_names(files["regions"], files.get("table"))
    elif "table" in files:
        known = counted_from_one(read_regions(files["table"], background=True), regions.regions)
    else:
        known = find_regions([Entry("", files["regions"], files["regions"])], [], [])
    check_sides(regions, {region.id: region.name for region in known}, parcellation)
    return tuple(complete_regions(regions.regions, known))


def _parcellation_files(name: str, space: str, download: bool = False) -> dict[str, Path]:
    if not is_name(name):
        file = Path(name)
        tables = (file.with_name(stem(file) + ending) for ending in _TABLE_ENDINGS)
        table = next(filter(Path.is_file, tables), None)
        return {"regions": file} | ({"table": table} if table else {})
    if not is_name(space):
        raise InputError(
            f"The parcellation {name} is no file, and the space {space} is not TemplateFlow's, so "
            "it cannot be looked up. Give the file of regions that were drawn on that space."
        )
    # ICBM's symmetric 2009a and 2009c are the same anatomy in the same coordinates.
    return templateflow.find(CEREBRA_SPACE if space == MNI152 else space, "", name, download)
