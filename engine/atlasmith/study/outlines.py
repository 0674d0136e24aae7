"""Edits that outline regions, brain masks and lesion masks.

Regions go by the ids that they have on show, which are those of `State.outline_regions`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from atlasmith.core.errors import InputError, some
from atlasmith.core.image import Image
from atlasmith.io.regions import Region, complete_regions
from atlasmith.regions.drawing import Drawing
from atlasmith.study.state import LESIONS, MASK, Ground, Outline, State

NAMES = {MASK: "Brain mask", LESIONS: "Lesion mask"}
_ABOVE_FILES = 20_000  # FreeSurfer's ids end below this.


def find_region(state: State, name: str) -> Region | None:
    """The region of that name, whatever its case."""
    wanted = name.strip().casefold()
    found = [region for region in state.outline_regions if region.name.casefold() == wanted]
    if len(found) > 1:
        ids = " and ".join(str(region.id) for region in found)
        raise InputError(f"Several regions are called {name!r}. Give the id: {ids}.")
    return found[0] if found else None


def region_named(state: State, name: str | int) -> Region:
    """By its name or its id."""
    if found := find_region(state, str(name)):
        return found
    if str(name).isdecimal() and int(name) > 0:
        return complete_regions([int(name)], state.outline_regions)[0]
    names = [region.name for region in state.outline_regions]
    known = some([n for n in names if str(name).casefold() in n.casefold()] or names) or "none"
    raise InputError(f"{state.name} has no region {name!r}; it has {known}.")


def add_region(state: State, name: str, taken: Iterable[int] = ()) -> State:
    """A new region of the user's own. `taken` are ids that the subjects' files use."""
    if not name.strip():
        raise InputError("A region needs a name.")
    if find_region(state, name):
        raise InputError(f"There is already a region {name.strip()!r}.")
    new = complete_regions([_free_id(state, (id - state.own_offset for id in taken))])[0]
    return replace(state, regions=(*state.regions, replace(new, name=name.strip())))


def draw(state: State, ground: Ground, what: int | str, inside: Image) -> State:
    """Outline the whole of a region, or of a subject's `MASK` or `LESIONS`, in place of any earlier
    outline. A region without voxels says that the subject lacks it."""
    if not state.kind.has_intensities:
        raise InputError(f"Outlines are drawn on scans, and {state.name} holds {state.kind}.")
    if ground.subject is not None:
        state.subject(ground.subject)
    new = Outline(ground, what, Drawing.of_region(inside))
    if isinstance(what, str):
        if what not in NAMES or ground.subject is None:
            raise InputError("A brain mask or a lesion mask is drawn on a subject, not an atlas.")
        if what == MASK and not new.drawing.count():
            raise InputError(f"The brain mask of {ground.name} cannot be empty.")
    elif what > state.own_offset:
        new = replace(new, what=int(what) - state.own_offset)
        ids = sorted({int(new.what), *(region.id for region in state.regions)})
        state = replace(state, regions=tuple(complete_regions(ids, state.regions)))
    elif any(region.id == what for region in state.parcels):
        new = replace(new, what=int(what), of_parcel=True)
    else:
        raise InputError(f"{state.name} has no region {what}.")
    others = (one for one in state.outlines if not _replaces(new, one))
    return replace(state, outlines=(*others, new))


def remove_outlines(
    state: State, on: str | None = None, regions: Iterable[int | str] = ()
) -> State:
    """Drop the outlines on one subject or atlas, or on all; of some `regions`, or of all."""
    regions = set(regions)

    def goes(outline: Outline) -> bool:
        what = outline.what if isinstance(outline.what, str) else state.shown_id(outline)
        return on in (None, outline.on.name) and (not regions or what in regions)

    return replace(state, outlines=tuple(one for one in state.outlines if not goes(one)))


def as_own_regions(state: State) -> State:
    """Make the parcellation's corrected regions the user's own, before it is given up."""
    corrected = {outline.what for outline in state.outlines if outline.of_parcel}
    regions, ids = list(state.regions), dict[int | str, int]()
    for parcel in (parcel for parcel in state.parcels if parcel.id in corrected):
        ids[parcel.id] = _free_id(state, ids.values())
        regions.append(replace(parcel, id=ids[parcel.id], name=f"{parcel.name} (drawn)"))
    outlines = (
        replace(one, what=ids[one.what], of_parcel=False) if one.of_parcel else one
        for one in state.outlines
    )
    return replace(state, regions=tuple(regions), outlines=tuple(outlines))


def _replaces(new: Outline, old: Outline) -> bool:
    return (new.what, new.of_parcel) == (old.what, old.of_parcel) and new.on.is_same(old.on)


def _free_id(state: State, taken: Iterable[int]) -> int:
    """Beside a parcellation, the ids in the subjects' own files may not be on show."""
    hidden = state.settings.parcellation and any(one.segmentation for one in state.subjects)
    return max((_ABOVE_FILES if hidden else 0, *taken, *(one.id for one in state.regions))) + 1
