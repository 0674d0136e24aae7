"""The names of a TemplateFlow atlas's regions. Its tables have gaps and faults, mended here."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from atlasmith.cohort.bids import entities
from atlasmith.core.errors import InputError
from atlasmith.io.regions import Region, complete_regions, counted_from_one, read_regions
from atlasmith.study import templateflow

# Only this template has the tables of the Harvard-Oxford atlases, which others have resampled.
_HARVARD_OXFORD, _THEIR_SPACE = ("HOCPA", "HOCPAL", "HOSPA"), "MNI152NLin6Asym"
_FIRST_OF_HOCPA = "Frontal Pole"
_RENAMED = "pCunPCC"  # Every one of Schaefer's tables has this name since their correction.


def region_names(regions: Path, table: Path | None) -> list[Region]:
    """Those of the atlas in the file `regions`; none if it has no table that can be read."""
    atlas = entities(regions.name).get("atlas")
    if atlas == "HOCPAL":  # Its own table lacks 44 names. Its ids are HOCPA's, left and then right.
        sides = list(enumerate(("Left", "Right"), -1))
        return [
            replace(complete_regions([2 * one.id + step])[0], name=f"{side} {one.name}")
            for one in _read(_harvard_oxford("HOCPA"))
            for step, side in sides
        ]
    return _read(table or (_harvard_oxford(atlas) if atlas in _HARVARD_OXFORD else None))


def _harvard_oxford(atlas: str | None) -> Path:
    table = templateflow.home() / f"tpl-{_THEIR_SPACE}/tpl-{_THEIR_SPACE}_atlas-{atlas}_dseg.tsv"
    if not table.exists():
        with suppress(InputError):
            templateflow.fill()
    return table


def _read(table: Path | None) -> list[Region]:
    with suppress(InputError):
        return counted_from_one(read_regions(table, background=True)) if table else []
    return []


def corrected(atlas: str, parcels: Sequence[Region]) -> tuple[Region, ...]:
    """A saved study's regions. Earlier releases gave each of HOCPA's the name of the next."""
    names = {one.id + 1: one.name for one in parcels}
    if atlas.partition(":")[0].upper() != "HOCPA" or names.get(2) != "Insular Cortex":
        return tuple(parcels)
    names[1] = _FIRST_OF_HOCPA
    return tuple(replace(one, name=names.get(one.id, f"Region {one.id}")) for one in parcels)


def notes(atlas: str, parcels: Sequence[Region]) -> list[str]:
    """What a user must know of the names that the regions of `atlas` have."""
    said = []
    if unnamed := sum(one.name == f"Region {one.id}" for one in parcels):
        said.append(
            f"TemplateFlow gives no names for {unnamed} of the {len(parcels)} regions of {atlas}, "
            "so they go by their numbers. Name them from a table with --regions."
        )
    is_schaefers = any("Networks_" in one.name for one in parcels)
    if is_schaefers and not any(_RENAMED in one.name for one in parcels):
        said.append(
            f"TemplateFlow's names for {atlas} predate their authors' correction of 2019, so "
            "recent papers may name and number a parcel differently."
        )
    return said
