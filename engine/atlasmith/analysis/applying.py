"""Taking other images through saved transforms."""

from __future__ import annotations

from typing import TypeVar, cast

from atlasmith.errors import InputError
from atlasmith.files import PathLike
from atlasmith.geometry import labelspace
from atlasmith.grid import Grid
from atlasmith.image import Image, Segmentation
from atlasmith.io.saved_transforms import SavedTransform, read_transforms

AnyImage = TypeVar("AnyImage", bound=Image)


def apply(
    folder: PathLike, image: AnyImage, inverse: bool = False, like: Image | None = None
) -> AnyImage:
    """Take an image or a segmentation through one pair's or one subject's saved transforms.

    It goes from the moving scan's space onto the grid of the fixed scan or atlas, or with `inverse`
    the other way. `like` gives another grid in that space. A `Segmentation` keeps its regions.
    """
    return warp(read_transforms(folder, inverse), image, like.grid if like else None)


def warp(saved: SavedTransform, image: AnyImage, grid: Grid | None = None) -> AnyImage:
    """Pull an image through a saved map onto `grid`, by default the map's own target."""
    grid = grid or saved.target
    if grid is None:
        raise InputError(
            "These transforms do not record the grid that they lead to. Name an image on it "
            "(--like)."
        )
    if image.ndim != (ndim := (saved.source or grid).ndim):
        raise InputError(f"The image is {image.ndim}D, and the transforms are for {ndim}D images.")
    result: Image
    if isinstance(image, Segmentation):
        coordinates = saved.target_to_source.coordinates(grid, image.grid)
        result = labelspace.warp_segmentation(image, coordinates, grid)
    else:
        result = saved.target_to_source.resample(image, grid)
    if image.data.any() and not result.data.any():
        raise InputError(
            "Nothing of the image lands on the grid. Is it another scan's, or is it to go the "
            "other way (--inverse)?"
        )
    return cast(AnyImage, result)
