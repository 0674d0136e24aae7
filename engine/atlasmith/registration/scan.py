"""An image made ready for registration, whatever its scale, background and storage order."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from atlasmith.errors import InputError
from atlasmith.image import Array, Grid, Image
from atlasmith.registration.grids import regrid, resize, subgrid, working_order
from atlasmith.registration.halves import widen
from atlasmith.registration.sampling import extent
from atlasmith.registration.transforms import Transform

T = TypeVar("T")

FOREGROUND = 0.08
"""The intensity, as a share of bright tissue's, above which a voxel counts as anatomy."""

_MARGIN = 2
_BLUR = 0.45


@dataclass(frozen=True, eq=False)
class Scan:
    """An image in working order, cropped to its anatomy, with background 0 and bright tissue 1.

    `scale` is the source's intensity for 1. `cut` (3, 2) marks the faces of the array at which the
    field of view ends inside the anatomy. Beyond those nothing is known; beyond the others there
    is background.
    """

    image: Image
    scale: float
    cut: Array
    _derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @property
    def grid(self) -> Grid:
        return self.image.grid

    def bounds(self, grid: Grid | None = None, inset: float = 0.0) -> Array:
        """The known part of space, (3, 2), in voxels of this grid or of one with parallel axes."""
        between = np.linalg.solve((grid or self.grid).affine, self.grid.affine)
        edges = extent(self.grid.shape) * np.diag(between)[:3, None] + between[:3, 3:]
        return np.where(self.cut, edges + np.array([inset, -inset]), [-np.inf, np.inf])

    def shrunk(self, spacing: float) -> Image:
        """The image smoothed and resampled to voxels of about `spacing`, if its own are finer."""

        def shrink() -> Image:
            if spacing < 1.3 * self.grid.spacing[self.grid.axes].min():
                return self.image
            finer = self.shrunk(spacing / 2)
            grid = regrid(self.grid, np.maximum(spacing / self.grid.spacing, 1), margin=1)
            return Image(resize(finer.data, finer.grid, grid, _BLUR), grid.affine)

        return self.remember(("shrunk", round(spacing, 4)), shrink)

    def on(self, grid: Grid) -> Array:
        """The image on a grid with parallel axes, smoothed to suit that grid's voxels."""
        finer = self.shrunk(float(grid.spacing[grid.axes].min()) / 2)
        return resize(finer.data, finer.grid, grid, _BLUR)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what is derived from this scan: a template is registered to many subjects."""
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def to_arrays(self) -> dict[str, Array]:
        return {
            "data": self.image.data.astype(np.float16),
            "affine": self.image.affine,
            "scale": np.array(self.scale),
            "cut": self.cut,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Scan:
        image = Image(widen(arrays["data"]), arrays["affine"])
        return cls(image, float(arrays["scale"]), np.asarray(arrays["cut"], bool))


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
