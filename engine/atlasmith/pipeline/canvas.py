"""A subject or an atlas as the editor needs it: its own voxels, and what is outlined on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.pipeline.values import Atlas
from atlasmith.regions.drawing import Drawing
from atlasmith.registration.scan import Scan
from atlasmith.study.state import LESIONS, MASK, Ground, State


@dataclass(frozen=True, eq=False, repr=False)
class Canvas:
    """Everything lies on the grid of `image`. An atlas has no `mask` or `lesions`."""

    ground: Ground
    image: Image
    regions: Segmentation
    mask: Array | None = None
    lesions: Array | None = None


def subject_canvas(
    state: State, ground: Ground, scan: Scan, regions: Segmentation | None
) -> Canvas:
    whole = (scan.head or scan).image
    image = Image(whole.data * np.float32(scan.scale) + np.float32(scan.offset or 0), whole.affine)
    drawn = {one.what: one.drawing for one in state.outlines if one.on == ground}

    def mask(what: str, found: Array | None) -> Array:
        if what in drawn:
            return drawn[what].on(image.grid)
        own = Image(np.zeros(scan.grid.shape, bool) if found is None else found, scan.grid.affine)
        return Transform().resample(own, image.grid, order=0).data > 0

    shown = with_outlines(state, regions, image.grid, ground)
    return Canvas(ground, image, shown, mask(MASK, scan.mask.data), mask(LESIONS, scan.ignored))


def atlas_canvas(state: State, name: str, atlas: Atlas, regions: Segmentation | None) -> Canvas:
    ground = Ground(name, Drawing.of_brain(atlas.template))
    return Canvas(ground, atlas.image, with_outlines(state, regions, atlas.image.grid, ground))


def with_outlines(
    state: State, regions: Segmentation | None, grid: Grid, ground: Ground
) -> Segmentation:
    """Regions on another grid of their own world, and exactly as they are drawn on `ground`."""
    data = np.zeros(grid.shape, np.int32)
    if regions is not None:
        data[:] = warp_segmentation(regions, Transform().coordinates(grid, regions.grid), grid).data
    drawn = [one for one in state.outlines if isinstance(one.what, int) and one.on.is_same(ground)]
    if ground.atlas is not None:  # An earlier atlas of the cluster had another shape.
        drawn = [one for one in drawn if one.on.atlas == ground.atlas]
    data[np.isin(data, list(map(state.shown_id, drawn)))] = 0
    own = np.where(data > state.own_offset, data, 0)
    for outline in sorted(drawn, key=lambda one: not one.of_parcel):
        outline.drawing.paint(data, grid, state.shown_id(outline))
        if outline.of_parcel:
            np.copyto(data, own, where=own > 0)
    return Segmentation(data, grid.affine)
