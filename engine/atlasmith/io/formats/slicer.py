"""The named segments of 3D Slicer's `.seg.nrrd`, whose values mean nothing outside the file."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from atlasmith.core.files import unique_names
from atlasmith.core.grid import Array
from atlasmith.io.formats.header import Header, Note, Segment

_LAYERED = Note(
    "has segments in several layers, so they may overlap",
    "Gave each voxel to the smallest segment that covers it.",
    True,
)


def has_segments(fields: Mapping[str, str]) -> bool:
    return "Segment0_Name" in fields or "Segment0_ID" in fields


def with_segments(header: Header, fields: Mapping[str, str], layers: int) -> Header:
    """`header` loads a label map for each layer, along its first axis; the result loads one."""
    own = []
    for number in itertools.count():
        prefix = f"Segment{number}_"
        mine = {k.removeprefix(prefix): v for k, v in fields.items() if k.startswith(prefix)}
        if not mine:
            break
        own.append(mine)
    # Before Slicer 4.11 each segment had a layer of its own, and neither field.
    places = [
        (int(mine.get("Layer", number if layers > 1 else 0)), int(mine.get("LabelValue", 1)))
        for number, mine in enumerate(own)
    ]
    if layers == 1 and len(set(places)) < len(places):
        places = [(0, number + 1) for number in range(len(own))]
    if not all(0 <= layer < layers for layer, _ in places):
        raise ValueError("a segment lies in a layer that the file lacks")
    texts = (mine.get("Name") or mine.get("ID", "") for mine in own)
    names = unique_names(texts, _tidy, joint=" ")
    spare = itertools.count(max(value for _, value in places) + 1)
    segments: list[Segment] = []
    for name, mine, (_, value) in zip(names, own, places, strict=True):
        is_taken = any(value == segment.id for segment in segments)
        segments.append(Segment(next(spare) if is_taken else value, name, _color(mine)))
    if layers == 1:
        return replace(header, segments=tuple(segments))
    ids = dict(zip(places, (segment.id for segment in segments), strict=True))
    notes = (*header.notes, _LAYERED)
    return replace(header, load=_flat(header.load, ids), notes=notes, segments=tuple(segments))


def _tidy(name: str) -> str:
    return " ".join(name.encode(errors="replace").decode().split()) or "Segment"


def _color(fields: Mapping[str, str]) -> str | None:
    shares = [min(max(float(share), 0), 1) for share in fields.get("Color", "").split()]
    return "#" + bytes(round(255 * share) for share in shares).hex() if len(shares) == 3 else None


def _flat(load: Callable[[], Array], ids: Mapping[tuple[int, int], int]) -> Callable[[], Array]:
    def flat() -> Array:
        layers = load()
        sizes = {(layer, value): np.count_nonzero(layers[layer] == value) for layer, value in ids}
        merged = np.zeros(layers.shape[1:], np.int32)
        for layer, value in sorted(ids, key=lambda place: -sizes[place]):
            merged[layers[layer] == value] = ids[layer, value]
        return merged

    return flat
