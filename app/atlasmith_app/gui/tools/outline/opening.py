"""Makes the draft of a subject or an atlas. For a worker thread."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.images import read_image
from atlasmith.pipeline.canvas import Canvas, with_outlines
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster
from atlasmith.study.state import State
from atlasmith_app.gui.tools.outline.draft import Draft, Target


@dataclass(frozen=True, eq=False)
class Opening:
    """The user's own regions lie over a parcellation, or over the segmentations that all subjects
    came with. A region beneath is drawn without them in sight, or it would be saved with holes."""

    results: Results
    is_refined: bool
    on: str | Cluster
    target: Target
    contrast: str | None
    """A further contrast to show in place of the driving one."""
    origin: object

    def make(self) -> Draft:
        state, beneath = self.results.state, self._beneath()
        is_bare = hides_own(state, beneath, self.target)
        results = self._without(beneath, under=False) if is_bare else self._of(state)
        canvas = results.canvas(self.on)
        if not is_bare and beneath:
            canvas = replace(canvas, regions=self._own_on_top(canvas, beneath))
        other = self._in_contrast(canvas)
        canvas = replace(canvas, image=other or canvas.image)
        return Draft(canvas, state, self.origin, beneath, is_bare, self.contrast if other else None)

    def _of(self, state: State) -> Results:
        results = self.results.of(state)
        return results if self.is_refined else results.quick()

    def _without(self, beneath: frozenset[int], under: bool) -> Results:
        """Without the outlines of the regions beneath, or without those of the others."""
        state = self.results.state
        gone = [one for one in state.region_outlines if (state.shown_id(one) in beneath) == under]
        return self._of(replace(state, outlines=tuple(o for o in state.outlines if o not in gone)))

    def _beneath(self) -> frozenset[int]:
        state = self.results.state
        if state.settings.parcellation:
            return frozenset(region.id for region in state.parcels)
        if not all(subject.segmentation for subject in state.included):
            return frozenset()
        given = self._without(frozenset(), under=False).outlined().regions()
        return frozenset().union(*given.values())

    def _own_on_top(self, canvas: Canvas, beneath: frozenset[int]) -> Segmentation:
        results, on = self._of(self.results.state), self.on
        state = self._without(beneath, under=True).state
        if not any(o.on == canvas.ground for o in {*results.state.outlines} - {*state.outlines}):
            return canvas.regions
        own = (
            results.subjects().regions(on)
            if isinstance(on, str)
            else results.atlas(on).segmentation
        )
        top = with_outlines(state, own, canvas.image.grid, canvas.ground).data
        is_own = ~np.isin(top, [0, *beneath])
        return Segmentation(np.where(is_own, top, canvas.regions.data), canvas.regions.affine)

    def _in_contrast(self, canvas: Canvas) -> Image | None:
        results, on, name = self.results, self.on, self.contrast
        if name is None:
            return None
        if isinstance(on, Cluster):
            has_one = results.contrast_counts(on).get(name)
            return results.atlas(on, name).image if has_one else None
        if on not in results.contrasts()[name]:
            return None
        image = read_image(results.state.subject(on).contrasts[name])
        return Transform(results.contrasts().fit(on, name).pose).resample(image, canvas.image.grid)


def hides_own(state: State, beneath: frozenset[int], target: Target) -> bool:
    """Whether the user's own regions must be out of sight while the target is drawn."""
    return target in beneath and not beneath.issuperset(map(state.shown_id, state.region_outlines))
