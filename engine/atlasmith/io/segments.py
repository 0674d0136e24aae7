"""One numbering for segmentations whose regions are known by their names, as Slicer's are."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from atlasmith.core.errors import InputError
from atlasmith.io.formats import dispatch
from atlasmith.io.formats.header import Segment
from atlasmith.io.regions import Region, complete_regions


def segments_of(path: Path | None) -> Sequence[Segment]:
    """The segments that a file names; none if it cannot be read, which reading it will tell."""
    if path is None or dispatch.suffix(path) not in (".nrrd", ".nhdr"):
        return ()
    try:
        return dispatch.inspect(path, regions=True).segments
    except InputError:
        return ()


def common_regions(
    files: Iterable[Sequence[Segment]], known: Mapping[str, int] | None = None
) -> dict[str, Region]:
    """A region for each segment's name, by that name in lower case.

    A name has its id in `known`; else the one that most files give it, if that is still free.
    """
    segments = [segment for file in files for segment in file]
    first = {segment.name.casefold(): segment for segment in reversed(segments)}
    ids = {name.casefold(): id for name, id in (known or {}).items()}
    votes = Counter((segment.name.casefold(), segment.id) for segment in segments)
    for (name, id), _ in votes.most_common():
        if name not in ids and id > 0 and id not in ids.values():
            ids[name] = id
    spare = itertools.count(max([0, *ids.values()]) + 1)
    regions = {}
    for name in dict.fromkeys(segment.name.casefold() for segment in segments):
        (plain,) = complete_regions([ids[name] if name in ids else next(spare)])
        regions[name] = Region(plain.id, first[name].name, first[name].color or plain.color)
    return regions


def numbering(segments: Sequence[Segment], regions: Mapping[str, Region]) -> dict[str, int] | None:
    """The id for each of one file's segments, as `read_segmentation` takes them."""
    return {segment.name: regions[segment.name.casefold()].id for segment in segments} or None
