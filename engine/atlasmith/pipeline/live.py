"""The atlas on show after an edit: the likest finished atlas, carried over to the new members."""

from __future__ import annotations

import threading
from typing import Any

from atlasmith.atlas.preview import carry_over, centred_preview
from atlasmith.atlas.realize import Centred
from atlasmith.atlas.reference import Reference
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.atlas import centred_mean, undone_drift
from atlasmith.pipeline.frame import Realization, Weighted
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
            if not cache.has(finished := basis.rounds[-1]):
                continue
            if _has_first_round(cache, basis) and _has_first_round(cache, wanted):
                return cache.get(live_by_rounds(finished, basis.rounds[1], wanted.rounds[1]))
            if all(cache.has(step) for step, _ in basis.weighted):
                members = basis.weighted, wanted.weighted
                return cache.get(live(reference, finished, *members, len(wanted.rounds) - 1))
        return None


def _has_first_round(cache: Cache, realization: Realization) -> bool:
    """Whether the members' mean in the common frame can be had without registering anyone."""
    step = realization.rounds[1]
    return step.stage is centred_mean and (cache.has(step) or all(map(cache.has, step.needs)))


@ATLASES.stage("live_by_rounds", "1", "Updating the atlas", scratch=True)
def live_by_rounds(
    cache: Cache, finished: Step[Atlas], before: Step[Atlas], after: Step[Atlas]
) -> Atlas:
    """The atlas changed as its first round does, which shows what the new members' folds add."""
    old, new = cache.get(before), cache.get(after)
    was, now = ((mean.image, undone_drift(mean)) for mean in (old, new))
    return _carried(cache.get(finished), was, now, new.rounds)


@ATLASES.stage("live", "1", "Updating the atlas", scratch=True)
def live(
    cache: Cache,
    reference: Step[Reference],
    finished: Step[Atlas],
    before: tuple[Weighted, ...],
    after: tuple[Weighted, ...],
    rounds: int,
) -> Atlas:
    """The atlas changed as its preview does."""
    common = cache.get(reference)

    def mean(weighted: tuple[Weighted, ...]) -> Centred:
        steps, weights = zip(*weighted, strict=True)
        image, to_reference = centred_preview(common, cache.lazily(steps), weights)
        return common.in_units(image), to_reference

    return _carried(cache.get(finished), mean(before), mean(after), rounds)


def _carried(old: Atlas, before: Centred, after: Centred, rounds: int) -> Atlas:
    def moved(regions: Segmentation | None) -> Segmentation | None:
        return regions and warp_segmentation(regions, coordinates, image.grid)

    image, new_to_old = carry_over(old.image, before, after)
    coordinates = new_to_old.coordinates(image.grid, image.grid)
    regions, mask = moved(old.segmentation), moved(old.mask)
    return Atlas(
        image, 0, rounds, old.scale, segmentation=regions, mask=mask, offset=old.offset, live=True
    )
