"""Masks and segmentations on their subject's driving scan, whichever scan they were drawn on."""

from __future__ import annotations

from atlasmith.errors import InputError
from atlasmith.files import PathLike
from atlasmith.formats.dispatch import inspect
from atlasmith.geometry.labelspace import warp_segmentation
from atlasmith.geometry.transforms import Transform
from atlasmith.image import Segmentation
from atlasmith.io.images import is_same_grid, read_image, read_on_grid, read_segmentation
from atlasmith.prepare.contrasts import align_contrast
from atlasmith.prepare.intensity import is_ct, prepare, windowed
from atlasmith.study.record import Source


def read_drawing(file: Source, scan: PathLike) -> Segmentation:
    """On the grid of `scan`. One that was drawn on another contrast follows that rigidly."""
    grid = inspect(scan).grid
    if file.drawn_on is None:
        return read_on_grid(file.value, grid, file.segments)
    drawing, ground = read_segmentation(file.value, file.segments), file.drawn_on.value
    # A table does not say what a file was drawn on, but its grid may.
    if is_same_grid(drawing.grid, grid) and not is_same_grid(inspect(ground).grid, grid):
        return Segmentation(drawing.data, grid.affine)
    image = read_image(scan)
    fit = align_contrast(
        prepare(windowed(image) if is_ct(image.data) else image), read_image(ground)
    )
    if fit.failure is not None:
        raise InputError(
            f"{file.value} was drawn on {ground}, which does not align with {scan}. {fit.failure} "
            "Exclude the subject, or let that contrast drive the map."
        )
    return warp_segmentation(drawing, Transform(fit.pose).coordinates(grid, drawing.grid), grid)
