"""Slices saved as PNG, TIFF, GIF, JPEG or BMP."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array, Grid
from atlasmith.io.formats import microscopy
from atlasmith.io.formats.header import LPS_TO_RAS, Header, Note, checked_grid, spatial_shape

_FORMATS = ("PNG", "TIFF", "GIF", "JPEG", "BMP")
_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16L", "I;16B")


def inspect(path: Path, palette_indices: bool = False) -> Header:
    """A picture lies where ITK puts it, so that it shows upright in a radiological axial view.

    With `palette_indices`, as for a segmentation, a palette's indices are read, not its colours.
    """
    with Picture.open(path, formats=_FORMATS) as picture:
        frames, kind = getattr(picture, "n_frames", 1), picture.format
        size = picture.size
    if frames > 1 and kind != "TIFF":
        raise InputError(f"{path} is an animation of {frames} frames. Save the one that you want.")

    slices, sizes = microscopy.stack_facts(path) if kind == "TIFF" else microscopy.UNSTATED
    shape = spatial_shape(path, (*size, slices or frames))

    def load() -> Array:
        if shape[2] != frames:  # ImageJ lists only the first page of a large stack
            return microscopy.read_stack(path).T
        with Picture.open(path, formats=_FORMATS) as picture:
            pages = []
            for frame in range(frames):
                picture.seek(frame)
                pages.append(_values(path, picture, palette_indices))
        return np.stack(pages).T

    affine = LPS_TO_RAS @ np.diag([size or sizes[0] or 1.0 for size in sizes] + [1.0])
    notes = _assumptions(sizes, shape[2] > 1)
    return Header(checked_grid(path, shape, affine), load, notes, planar=shape[2] == 1)


def _assumptions(sizes: Sequence[float | None], is_stack: bool) -> tuple[Note, ...]:
    if sizes[0] is None and is_stack:
        return (
            Note("is a stack of pictures, with no voxel size", "Took its voxels for 1 mm.", True),
        )
    if sizes[0] is None:
        repair = "Took it for an axial slice of 1 mm pixels."
        return (Note("is a picture, with no voxel size", repair),)
    if sizes[2] is None and is_stack:
        return (
            Note("does not say how far apart its slices are", "Took its voxels for cubes.", True),
        )
    return (Note("is a TIFF file, which has no orientation", "Took its slices for axial ones."),)


def _values(path: Path, picture: Picture.Image, palette_indices: bool) -> Array:
    if picture.mode in _GREY_MODES:
        return np.asarray(picture.convert("L") if picture.mode == "1" else picture)
    colours = picture.convert("RGBA")
    if palette_indices and np.ptp(np.asarray(colours)[..., :3], axis=-1).any():
        if picture.mode == "P":
            return np.asarray(picture)
        raise InputError(
            f"{path} is a colour picture; a segmentation needs one region id a pixel. Save it "
            "with grey values or a palette."
        )
    backdrop = Picture.new("RGBA", picture.size, "black")
    return np.asarray(Picture.alpha_composite(backdrop, colours).convert("L"))


def write(data: Array, grid: Grid, path: Path, exact: bool) -> None:
    """TIFF keeps the values. PNG keeps them if `exact`, and otherwise spreads them over 8 bits."""
    values = data.squeeze().T
    if path.suffix.lower() != ".png":
        values = values.astype(np.int32 if exact else np.float32)
    elif exact:
        values = values.astype(np.uint8 if values.max() < 256 else np.uint16)
    else:
        values = np.rint((values - values.min()) * (255 / (np.ptp(values) or 1))).astype(np.uint8)
    Picture.fromarray(np.ascontiguousarray(values)).save(path)
