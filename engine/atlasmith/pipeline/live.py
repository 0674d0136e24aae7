"""The atlas on show after an edit: the likest finished atlas, carried over to the new members."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

from atlasmith.atlas.realize import carry_over
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.geometry.labelspace import warp_segmentation
from atlasmith.image import Segmentation
from atlasmith.pipeline.kinds.base import Realization, Weighted
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.values import Atlas
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step

_REMEMBERED = 24  # Finished atlases: those of several edits of a study with many clusters.
_LEAST_OVERLAP = 0.1  # With less in common, an atlas's detail is simply other people's.


class FinishedAtlases:
    """The atlases that a study has given since it was opened."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._known: dict[str, Realization] = {}

    def remember(self, realization: Realization) -> None:
        with self._lock:
            self._known[realization.rounds[-1].key] = realization
            self._known = dict(list(self._known.items())[-_REMEMBERED:])

    def carried_over(self, cache: Cache, reference: Step[Any], wanted: Realization) -> Atlas | None:
        """The live atlas, if a finished one has enough in common with the one that is wanted."""
        with self._lock:
            known = list(self._known.values())[::-1]
        for basis in sorted(known, key=wanted.overlap, reverse=True):
            if wanted.overlap(basis) < _LEAST_OVERLAP:
                break
            if all(map(cache.has, [basis.rounds[-1], *(step for step, _ in basis.weighted)])):
                members = basis.weighted, wanted.weighted
                return cache.get(
                    live(reference, basis.rounds[-1], *members, len(wanted.rounds) - 1)
                )
        return None


@ATLASES.stage("live", "1", "Updating the atlas", scratch=True)
def live(
    cache: Cache,
    reference: Step[Reference],
    finished: Step[Atlas],
    before: tuple[Weighted, ...],
    after: tuple[Weighted, ...],
    rounds: int,
) -> Atlas:
    def members(weighted: tuple[Weighted, ...]) -> tuple[Sequence[Alignment], Sequence[float]]:
        steps, weights = zip(*weighted, strict=True)
        return cache.lazily(steps), weights

    def moved(regions: Segmentation | None) -> Segmentation | None:
        return regions and warp_segmentation(regions, coordinates, image.grid)

    old = cache.get(finished)
    image, new_to_old = carry_over(cache.get(reference), old.image, members(before), members(after))
    coordinates = new_to_old.coordinates(image.grid, image.grid)
    regions, mask = moved(old.segmentation), moved(old.mask)
    return Atlas(
        image, 0, rounds, old.scale, segmentation=regions, mask=mask, offset=old.offset, live=True
    )
