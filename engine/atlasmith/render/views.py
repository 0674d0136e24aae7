"""Square pictures of a brain in each plane, for pages. They are coloured as the viewer's are."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.io.regions import Region
from atlasmith.render.pages import picture_url
from atlasmith.render.planes import Plane, planes_for
from atlasmith.render.scene import Look, Picture, Scene
from atlasmith.render.slices import colour_slice, flatten, legend

_PIXELS = 440  # Sharp at the width that a page gives a slice, and still small to embed.
_ORDER = "Axial", "Coronal", "Sagittal"
_ASIDE = np.array([-0.06, 0.0, 0.1])  # Off the midline, and high enough to cut the ventricles.


@dataclass(frozen=True, eq=False)
class View:
    name: str
    letters: str
    """The sides of the body at the picture's left, right, top and bottom."""
    picture: str
    """A data URL."""
    overlaid: str | None
    """The same with the regions on it."""
    mark: Array | None
    """Where a chosen point is, in percent of the picture from its top and from its left."""


def views(
    picture: Picture,
    anatomy: Image | None = None,
    at: Array | None = None,
    regions: Iterable[Region] = (),
) -> list[View]:
    """The planes around the picture's own anatomy, or around another's; through a point `at`."""
    found, look = [], Look(segmentation="filled", regions={one.id: one for one in regions})
    for plane, lattice in squares(anatomy or picture.image, at=at):
        ground, drawn = colour_slice([picture], lattice, look)
        plain = picture_url(flatten(ground, None))
        overlaid = None if drawn is None else picture_url(flatten(ground, drawn))
        mark = None if at is None else 100 * (lattice.to_voxels(at)[:2] + 0.5) / _PIXELS
        found.append(View(plane.name, "".join(plane.letters.values()), plain, overlaid, mark))
    return found


def squares(
    anatomy: Image, pixels: int = _PIXELS, wider: float = 1.16, at: Array | None = None
) -> list[tuple[Plane, Grid]]:
    """Each plane with a lattice (pixels, pixels, 1) that is `wider` than the anatomy is long."""
    grid, points = anatomy.grid, _points_in(anatomy)
    span, middle = np.ptp(points, axis=0), (points.min(axis=0) + points.max(axis=0)) / 2
    step = (wider * span.max() + 2 * grid.spacing[grid.axes].max()) / pixels
    through = points[0] if grid.ndim == 2 else middle + _ASIDE * span if at is None else at
    found = []
    for plane in sorted(planes_for(grid), key=lambda plane: _ORDER.index(plane.name)):
        right, down, normal = plane.basis
        centre = middle + normal * (normal @ (through - middle))
        corner = centre - (right + down) * step * (pixels - 1) / 2
        affine = np.eye(4)
        affine[:3] = np.column_stack([down * step, right * step, normal, corner])
        found.append((plane, Grid((pixels, pixels, 1), affine)))
    return found


def colour_bar(picture: Picture) -> str:
    """The colours of a picture's overlay, as a CSS background. What is not drawn is grey."""
    if (bar := legend(Scene("", (picture,)), Look())) is None:
        return "none"
    (start, stop), places = bar.hidden, np.linspace(0, 1, len(bar.colours))
    stops = list(zip(places, bar.colours, strict=True))
    below, above = [s for s in stops if s[0] < start], [s for s in stops if s[0] > stop]
    gap = [(start, (below or stops)[-1][1]), (start, "#8884"), (stop, "#8884")]
    gap.append((stop, (above or stops[-1:])[0][1]))
    parts = ", ".join(f"{colour} {100 * place:.1f}%" for place, colour in (*below, *gap, *above))
    return f"linear-gradient(to right, {parts})"


def _points_in(image: Image) -> Array:
    step = max(1, round((image.data.size / 2e5) ** (1 / image.ndim)))
    some = image.data[::step, ::step, ::step]
    low = min(float(some.min()), 0.0)
    inside = some > low + 0.1 * (float(some.max()) - low)
    return image.grid.to_world(np.argwhere(inside if inside.any() else ~inside) * step)
