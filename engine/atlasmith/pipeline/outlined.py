"""Who has which regions outlined, and how well the others get them, as values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from atlasmith.core.errors import some
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.outlines import Group, Outlines
from atlasmith.regions import layers
from atlasmith.regions.segment import dice
from atlasmith.study.state import Ground

_MOST_HELD_OUT = 20
_UNLIKE = 8  # Times the size: even ventricles seldom differ so much.


class Outlined:
    """A `region` of None means all that are outlined."""

    def __init__(self, outlines: Outlines) -> None:
        self._outlines, self._runner = outlines, outlines.cohort.runner

    @property
    def are_carried(self) -> bool:
        """Whether some subjects get regions from others' outlines."""
        return self._outlines.mixes and bool(self._outlines.groups())

    def regions(self) -> dict[Ground, set[int]]:
        """The regions that are outlined on each subject and atlas, in files or by hand."""
        return {ground: source.ids for ground, source in self._outlines.sources().items()}

    def set_aside(self) -> list[str]:
        return self._outlines.set_aside() if self._outlines.mixes else []

    def without_edge(self) -> set[int]:
        """The regions that are carried as drawn."""
        return {id for group in self._outlines.groups() if not group.has_edge for id in group.ids}

    def prepare(self) -> None:
        """Learn from the outlines now, ahead of new scans."""
        self._runner.make(filter(None, map(self._outlines.learnt, self._outlines.groups())))

    def doubts(self, ids: Sequence[str], region: int | None = None) -> dict[str, float]:
        """The share of each subject's carried regions that is in dispute; 0 for its own."""
        groups = self._groups(region)
        steps = {
            id: [s for g, s in self._outlines.patches(id).items() if g in groups] for id in ids
        }
        self._runner.make(step for own in steps.values() for step in own)
        found = {}
        for id, own in steps.items():
            patches = map(self._runner.get, own)
            doubts = [d for p in patches for d in p.doubts[(p.ids == region) | (region is None)]]
            found[id] = float(np.mean(doubts)) if doubts else 0.0
        return found

    def held_out(self, region: int | None = None) -> dict[str, float]:
        """Each outlined subject's mean Dice with what the other people's outlines give it."""
        pairs = [
            (ground.name, pair)
            for group in self._groups(region)
            for ground in [on for on in group.grounds if on.atlas is None][:_MOST_HELD_OUT]
            if (pair := self._outlines.held_out(group, ground.name))
        ]
        self._runner.make(step for _, pair in pairs for step in pair)
        scores = defaultdict[str, list[float]](list)
        for id, (carried, own) in pairs:
            found, truth = self._runner.get(carried), self._runner.get(own).regions
            on_found = Segmentation(layers.nearest(truth, found.grid), found.affine)
            scores[id] += [s for one, s in dice(on_found, found).items() if region in (None, one)]
        return {id: float(np.mean(own)) for id, own in scores.items() if own}

    def beneath(self, id: str) -> Segmentation | None:
        """A subject's parcellation with its corrections, which the user's own regions may cover."""
        step = self._outlines.corrected_parcels(id)
        return self._runner.get(step) if step else None

    def own_regions(self, id: str) -> list[Segmentation]:
        """Each group of the user's own regions by itself, since some may cover others."""
        patches = self._outlines.patches(id).items() if self.are_carried else ()
        return [self._runner.get(step).regions for group, step in patches if not group.corrects]

    def warnings(self) -> list[str]:
        """Why the carried regions of all subjects are in doubt."""
        outlines, found = self._outlines, []
        flags, sources = outlines.cohort.map().scan_flags, outlines.sources()
        for group in outlines.groups():
            if all(on.subject in flags for on in group.grounds):
                names = some([on.name for on in group.grounds])
                found.append(
                    f"Regions are carried only from {names}, whose own measures are in doubt."
                )
        for outline in outlines.state.region_outlines:
            id, size = (
                outlines.state.shown_id(outline),
                outline.drawing.count() * outline.drawing.grid.voxel_volume,
            )
            filed = next((on.name for on, source in sources.items() if id in source.in_file), None)
            if size and filed and not 1 / _UNLIKE < outlines.size_in(filed, id) / size < _UNLIKE:
                found.append(
                    f"Region {id} is drawn on {outline.on.name} at a very different size from that "
                    f"in the segmentation of {filed}. Two structures may be sharing one id."
                )
        return list(dict.fromkeys(found))

    def _groups(self, region: int | None) -> list[Group]:
        return [group for group in self._outlines.groups() if region in (None, *group.ids)]
