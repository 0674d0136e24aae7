"""The report's pictures: slices as PNG, and the geometry of its plots."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image as Picture

from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.io.regions import Region

_PIXELS = 440  # Sharp at the width that the page gives a slice, and still small to embed.
# For the plane across each world axis: its name, the world directions of the picture's right and
# down (radiological), and the letters at its left, right, top and bottom.
_PLANES = {
    2: ("Axial", (-1, 0, 0), (0, -1, 0), "RLAP"),
    1: ("Coronal", (-1, 0, 0), (0, 0, -1), "RLSI"),
    0: ("Sagittal", (0, -1, 0), (0, 0, -1), "APSI"),
}
_RAMP = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])
"""Five stops of viridis."""
_FAINT_SHARE = 0.05  # Below this frequency the colour fades out.


@dataclass(frozen=True)
class View:
    name: str
    letters: str
    picture: str
    """A data URL."""
    overlaid: str | None
    """The same with the regions on it."""


def views(
    image: Image,
    segmentation: Segmentation | None,
    regions: Sequence[Region],
    anatomy: Image | None = None,
) -> list[View]:
    """Three planes through the middle of the image, or of other `anatomy`; in 2D, its own."""
    result = []
    for name, letters, grid, grey in _grey_planes(image, anatomy or image):
        overlaid = None
        if segmentation is not None:
            overlaid = picture_url(_overlay(grey, _nearest(segmentation, grid), regions))
        result.append(View(name, letters, picture_url(grey), overlaid))
    return result


def frequency_views(frequency: Image, anatomy: Image) -> list[View]:
    """The planes of `views`, in colour from 0 to 1 where the frequency is above zero."""
    result, stops = [], np.linspace(0, 1, len(_RAMP))
    for name, letters, grid, grey in _grey_planes(anatomy, anatomy):
        shares = Transform().resample(frequency, grid).data[0]
        colours = np.stack([np.interp(shares, stops, channel) for channel in _RAMP.T], -1)
        opacity = np.clip(shares / _FAINT_SHARE, 0, 1)[..., None]
        mixed = grey[..., None] * (1 - opacity) + colours * opacity
        result.append(View(name, letters, picture_url(mixed), None))
    return result


def _grey_planes(image: Image, anatomy: Image) -> Iterator[tuple[str, str, Grid, Array]]:
    low, high, _ = _levels(image)
    from_black = Image(image.data - np.float32(low), image.affine)
    for name, letters, grid in planes_around(anatomy.grid, _levels(anatomy)[2]):
        values = Transform().resample(from_black, grid).data[0]
        yield name, letters, grid, np.clip(values / (high - low), 0, 1) * 255


def _levels(image: Image) -> tuple[float, float, Array]:
    """The values for black and for white, and points throughout the anatomy."""
    step = max(1, round((image.data.size / 2e5) ** (1 / image.ndim)))
    sample = image.data[::step, ::step, ::step]
    low = min(float(sample.min()), 0.0)
    inside = sample > low + 0.1 * (float(sample.max()) - low)
    inside = inside if inside.any() else np.ones_like(inside)
    high = max(float(np.percentile(sample[inside], 99.5)) * 1.05, low + 1e-9)
    return low, high, image.grid.to_world(np.argwhere(inside) * step)


def planes_around(
    grid: Grid, points: Array, pixels: int = _PIXELS, wider: float = 1.16, at: Array | None = None
) -> list[tuple[str, str, Grid]]:
    """Square grids of one scale around `points`, with rows running down the picture.

    In a volume they pass through the point `at`, if one is given.
    """
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    pixel = (wider * np.ptp(points, axis=0).max() + 2 * grid.spacing[grid.axes].max()) / pixels
    normals = list(np.eye(3)[::-1])
    if grid.ndim == 2:
        normal = np.cross(*grid.affine[:3, grid.axes].T)
        normals = [normal / np.linalg.norm(normal)]
        centre -= normals[0] * ((centre - points[0]) @ normals[0])
    planes = []
    for normal in normals:
        across = int(np.abs(normal).argmax())
        name, towards, downwards, letters = _PLANES[across]
        right = towards - normal * (normal @ towards)
        right /= np.linalg.norm(right)
        down = np.cross(normal, right)
        down *= np.sign(down @ downwards)
        through = centre.copy()
        if grid.ndim == 3 and at is not None:
            through[across] = at[across]
        elif grid.ndim == 3:  # off the midline, and high enough to cut the ventricles
            through[across] += (-0.06, 0.0, 0.1)[across] * np.ptp(points[:, across])
        affine = np.eye(4)
        corner = through - (right + down) * pixel * (pixels - 1) / 2
        affine[:3] = np.column_stack([normal, down * pixel, right * pixel, corner])
        planes.append((name, letters, Grid((1, pixels, pixels), affine)))
    return planes


def _nearest(segmentation: Segmentation, grid: Grid) -> Array:
    from atlasmith.core.geometry.labelspace import warp_segmentation

    coordinates = Transform().coordinates(grid, segmentation.grid)
    return warp_segmentation(segmentation, coordinates, grid).data[0]


def _overlay(grey: Array, ids: Array, regions: Sequence[Region]) -> Array:
    known = {region.id: region.rgb for region in regions}
    present, codes = np.unique(ids, return_inverse=True)
    colors = np.array([known.get(int(id), (0, 0, 0)) for id in present])[codes.reshape(ids.shape)]
    edge = (ids != np.roll(ids, 1, 0)) | (ids != np.roll(ids, 1, 1))
    opacity = np.where(ids == 0, 0.0, np.where(edge, 0.9, 0.55))[..., None]
    return grey[..., None] * (1 - opacity) + colors * opacity


def picture_url(pixels: Array) -> str:
    buffer = io.BytesIO()
    picture = Picture.fromarray(np.rint(pixels).astype(np.uint8))
    (picture.quantize(255) if pixels.ndim == 3 else picture).save(buffer, "PNG")
    return _png_url(buffer)


def plot_url(figure: Any) -> str:
    """A matplotlib figure as a data URL."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # at glyphs that its font lacks
        figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return _png_url(buffer)


def _png_url(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Plot:
    """Axes of equal scale around some points, in the pixels of an SVG drawing."""

    centre: Array
    scale: float
    width: int = 520
    height: int = 400

    @classmethod
    def around(cls, points: Array) -> Plot:
        reach = np.ptp(points, axis=0) / (cls.width - 60, cls.height - 60)
        return cls((points.min(axis=0) + points.max(axis=0)) / 2, 1 / (float(reach.max()) or 1.0))

    def place(self, points: Array) -> list[list[float]]:
        offsets = (np.asarray(points, np.float64) - self.centre) * self.scale * (1, -1)
        return np.round(offsets + np.array([self.width, self.height]) / 2, 1).tolist()


def ramp(share: float) -> str:
    """The colour at `share`, from 0 to 1, of a scale that the colour-blind can read."""
    stops = np.linspace(0, 1, len(_RAMP))
    return "#" + bytes(round(np.interp(share, stops, channel)) for channel in _RAMP.T).hex()
