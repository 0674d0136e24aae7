"""A signed map in colour over three planes of a brain, for pages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.render.pictures import picture_url, planes_around

SMALLER, LARGER = ("#2b83e0", "#a8e1ff"), ("#e0662b", "#ffe2a8")
"""The colours at a map's threshold and at its limit, as in the window."""

_OPACITY = 0.75


@dataclass(frozen=True, eq=False)
class MapView:
    name: str
    letters: str
    picture: str
    """A data URL."""
    mark: Array | None
    """Where the chosen point is, in percent of the picture from its top and from its left."""


def map_views(
    brain: Image,
    values: Image | None,
    threshold: float,
    limit: float,
    at: Array | None = None,
    pixels: int = 440,
) -> list[MapView]:
    """Planes through the point `at`. Values nearer to 0 than `threshold` are not drawn."""
    above = Image(brain.data - np.float32(brain.data.min()), brain.affine)
    inside = above.data > 0.1 * above.data.max()
    if not inside.any():
        return []
    white = 1.05 * np.percentile(above.data[inside], 99.5)
    points, views = brain.grid.to_world(np.argwhere(inside)[::7]), []
    for name, letters, grid in planes_around(brain.grid, points, pixels, 1.1, at):
        grey = 255 * np.clip(Transform().resample(above, grid).data[0] / white, 0, 1)
        colours = np.repeat(grey[..., None], 3, axis=2)
        if values is not None:
            _paint(colours, Transform().resample(values, grid).data[0], threshold, limit)
        mark = None if at is None else 100 * (grid.to_voxels(at)[1:] + 0.5) / pixels
        views.append(MapView(name, letters, picture_url(colours), mark))
    return views


def map_ramp(threshold: float, limit: float) -> str:
    """The colour bar from `-limit` to `limit`, as a CSS background."""
    gap = 50 * min(threshold / limit, 1)
    stops = f"{SMALLER[0]} {50 - gap:.1f}%, #8884 0 {50 + gap:.1f}%, {LARGER[0]} 0"
    return f"linear-gradient(to right, {SMALLER[1]}, {stops}, {LARGER[1]})"


def _paint(colours: Array, values: Array, threshold: float, limit: float) -> None:
    for sign, ends in ((-1, SMALLER), (1, LARGER)):
        beyond = sign * values >= threshold
        channels = np.array([list(bytes.fromhex(end[1:])) for end in ends]).T
        tint = [np.interp(abs(values[beyond]), (threshold, limit), pair) for pair in channels]
        colours[beyond] += _OPACITY * (np.column_stack(tint) - colours[beyond])
