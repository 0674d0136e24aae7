"""Subjects' maps in the common frame of any contrast, and of their change a year, cached."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from atlasmith.atlas.morphometry import Domain
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.pipeline.frame import Frame
from atlasmith.pipeline.measures import transform_of
from atlasmith.pipeline.phases import ATLASES
from atlasmith.pipeline.visits import halfway, skull
from atlasmith.prepare.contrasts import Placed
from atlasmith.registration.longitudinal import Halfway
from atlasmith.registration.scan import ANTIALIAS
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.state import State
from atlasmith.study.timeline import timed_visits

_LEAST_KNOWN = 0.1  # Where less of the smoothing's weight falls on measured voxels, none is known.


def visit_steps(state: State, frame: Frame) -> Iterator[Step[Any]]:
    """What outlasts pruning: each person's first visit, registered with the later ones."""
    for first, *later in timed_visits(state).values():
        for visit in later:
            scans = frame.subjects[first.id], frame.subjects[visit.id]
            yield skull(halfway(*scans), *scans)


def _pulled(images: Sequence[Array], grid: Grid, way: Transform, where: Domain) -> Iterator[Array]:
    """Images on one grid, as maps of the domain."""
    coarse = regrid(grid, np.maximum(where.grid.spacing.max() / grid.spacing, 1))
    for data in images:
        shrunk = data if coarse.shape == grid.shape else resize(data, grid, coarse, ANTIALIAS)
        yield way.resample(Image(shrunk, coarse.affine), where.grid).data[where.mask]


@ATLASES.stage("contrast_map", "1", "Measuring subjects")
def contrast_map(
    cache: Cache,
    where: Step[Domain],
    transform: Step[Any],
    smoothing: float | None,
    image: Step[Any],
    units: tuple[float, float],
    is_mask: bool,
) -> Array:
    """In the `units` of a factor and an offset; NaN where nothing was measured nearby.

    The `image` is a placed contrast or a driving scan.
    Except in a mask, 0 is no value: a map of thickness has it everywhere outside the cortex.
    """
    found, own = cache.get(where), cache.get(image)
    scan = own.scan if isinstance(own, Placed) else own
    data, width = scan.image.data, found.default_smoothing if smoothing is None else smoothing
    known = (np.ones_like(data) if is_mask else data != 0).astype(np.float32)
    total, cover = _pulled([data, known], scan.grid, transform_of(cache, transform), found)
    if is_mask and not scan.cut.any():  # Around a mask that was cropped there is no lesion.
        cover[:] = 1
    total, cover = found.smoothed(total, width), found.smoothed(cover, width)
    mean = total / np.where(cover > _LEAST_KNOWN, cover, np.nan)
    return (mean * units[0] + units[1]).astype(np.float32)


@ATLASES.stage("rate_map", "1", "Measuring each person's change")
def rate_map(
    cache: Cache,
    where: Step[Domain],
    transform: Step[Any],
    smoothing: float | None,
    pairs: tuple[tuple[Step[Halfway], float, float], ...],
) -> Array:
    """A weighted sum of log volume changes, each less its correction of scale.

    `pairs` have the registration, the weight and the correction. `transform` leads to the first
    visit of them all. Where any field of view ends, the registration carries on smoothly.
    """
    found, way = cache.get(where), transform_of(cache, transform)
    total = np.zeros(found.count, np.float32)
    for step, weight, correction in pairs:
        pair = cache.get(step)
        first, second = pair.volumes()
        # The half of the deformation that this leaves out is far below the domain's voxels.
        to_halfway = Transform(np.linalg.solve(pair.maps[0].affine, way.affine), way.field)
        (change,) = _pulled([np.log(second / first) - correction], pair.grid, to_halfway, found)
        total += np.float32(weight) * change
    return found.smoothed(total, found.default_smoothing if smoothing is None else smoothing)
