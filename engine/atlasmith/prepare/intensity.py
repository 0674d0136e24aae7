"""Finding an image's background, its tissue's intensity and the box around its anatomy."""

from __future__ import annotations

import numpy as np

from atlasmith.errors import InputError
from atlasmith.geometry.grids import subgrid, working_order
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array
from atlasmith.image import Image
from atlasmith.registration.scan import FOREGROUND, Scan

_MARGIN = 2


def prepare(image: Image, mask: Image | None = None) -> Scan:
    """Clean, scale and crop an image. Outside `mask`, which may be on any grid, is background."""
    if len(image.grid.axes) < 2 or not image.data.size:
        raise InputError(f"The image has shape {image.shape}; a scan is a slice or a volume.")
    image = working_order(image)
    data = np.array(image.data, np.float32, order="C")
    if not np.isfinite(data.sum()):
        data[~np.isfinite(data)] = np.min(data, where=np.isfinite(data), initial=0)
    _remove_background(data)
    if mask is not None:
        data *= Transform().resample(Image(mask.data > 0, mask.affine), image.grid, order=0).data
    scale, ceiling = _tissue_intensity(data)
    start, stop, cut = _anatomy(data > FOREGROUND * scale)
    # An empty rim on every face that is not cut lets all resampling simply repeat the edge.
    rim = np.where(cut | (np.array(data.shape) == 1)[:, None], 0, _MARGIN)
    cropped = np.pad(data[tuple(map(slice, start, stop))], rim)
    np.clip(cropped, 0, ceiling, out=cropped)
    cropped /= np.float32(scale)
    grid = subgrid(image.grid, start - rim[:, 0], stop + rim[:, 1])
    return Scan(Image(cropped, grid.affine), scale, cut)


def _some(data: Array, count: int = 60_000) -> Array:
    """About `count` voxels, spread evenly."""
    return data.ravel()[:: data.size // count | 1]


def _remove_background(data: Array) -> None:
    """Shift the intensities in place so that the background, where there is one, is zero."""
    values = _some(data)
    faces = [
        face.ravel() for axis in range(3) if data.shape[axis] > 1 for face in _faces(data, axis)
    ]
    low, high = np.percentile(values, [0.5, 99.5])
    darker, border, brighter = np.percentile(_some(np.concatenate(faces), 10_000), [20, 40, 60])
    span = high - low
    if brighter - darker > 0.03 * span or high - border < 0.1 * span:
        border = min(low, 0)  # No dark, even rim: the image is anatomy throughout.
    elif darker == brighter and np.mean(values < border - 0.1 * span) > 0.02:
        data[data == border] = border = low  # Standardised inside a mask: zero is mid-grey.
    if border:
        data -= np.float32(border)


def _faces(data: Array, axis: int) -> tuple[Array, Array]:
    along = np.moveaxis(data, axis, 0)
    return along[0], along[-1]


def _tissue_intensity(data: Array) -> tuple[float, float]:
    """The intensity of bright tissue, and the one above which a voxel is merely hot."""
    values = _some(data)
    values = values[values > 0]
    if len(values) < 100:
        values = data[data > 0]
    if not len(values) or (values.min() == values.max() and data.min() == data.max()):
        raise InputError("The image is empty: all of its voxels have the same value.")
    values = values[values > 0.1 * np.percentile(values, 99)]
    bright, brightest = np.percentile(values, [90, 99])
    return float(bright), float(1.5 * brightest)


def _anatomy(foreground: Array) -> tuple[Array, Array, Array]:
    """The box around the foreground, and the faces at which the field of view cuts through it."""
    start, stop = np.zeros(3, int), np.array(foreground.shape)
    at_edge, filled = np.zeros((3, 2), bool), np.zeros((3, 2), bool)
    columns = foreground.view(np.uint8).sum(axis=0, dtype=np.uint16)
    profiles = [np.count_nonzero(plane) for plane in foreground], columns.sum(1), columns.sum(0)
    for axis, profile in enumerate(map(np.asarray, profiles)):
        if len(profile) == 1:
            continue
        occupied = np.flatnonzero(profile)
        start[axis] = min(occupied[0], len(profile) - 2)
        stop[axis] = max(occupied[-1] + 1, start[axis] + 2)
        inside = profile[start[axis] : stop[axis]]
        share = inside[[0, -1]] / inside.max()
        deeper = inside[[min(3, len(inside) - 1), max(-4, -len(inside))]] / inside.max()
        at_edge[axis] = (profile[[0, -1]] > 0) & (share > 0.15)
        filled[axis] = (share > 0.45) & (share > 0.85 * deeper)
    # A missing part may have been filled with zeros; but a shape with many flat sides is a box.
    filled &= ~at_edge
    return start, stop, at_edge | (filled & (filled.sum() <= 2))
