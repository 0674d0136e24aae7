"""Realization (Xie 2013, III-D): a cluster's atlas, by weighted groupwise registration.

`realize` is the algorithm, and the functions after it are its operations, in the order of use.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias, TypeVar

import numpy as np

from atlasmith.atlas import symmetry
from atlasmith.atlas.drift import Drift
from atlasmith.atlas.fusion import covered_mean, detail_weights
from atlasmith.core.geometry.sampling import EVERYWHERE, sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.prepare.intensity import template_scan
from atlasmith.registration import schedules
from atlasmith.registration.pair import deform
from atlasmith.registration.scan import Scan, pull, without_ignored

Centred: TypeAlias = tuple[Image, Transform]
"""A mean at its members' mean shape, and the map from it to the frame that they were aligned in."""

Map = TypeVar("Map")
Mean = TypeVar("Mean")

ROUNDS = {"fast": 2, "standard": 2, "best": 4}


def realize(
    members: Iterable[str],
    rounds: int,
    *,
    approach: Callable[[str], Map],
    centred_mean: Callable[[Mapping[str, Map], int], Mean],
    tighten: Callable[[Mean, str, Map, int], Map],
    fuse: Callable[[Mean, Mapping[str, Map]], Mean],
) -> tuple[list[Mean], dict[str, Map]]:
    """The atlas after each round, and the maps from the last one to the members (equation 11).

    Each operation does what its namesake below does; `fuse` is `weigh_scan` and then `fusion.fuse`.
    They are passed in so that the pipeline can cache each result. The means carry the weights.
    """
    # Register every member to a first template. This is the cohort's, so no label changes it.
    maps = {id: approach(id) for id in members}
    means = []
    for number in range(1, rounds):
        # Average them by weight, and move the mean by the inverse of their weighted mean map.
        means.append(centred_mean(maps, number))
        # Register every member to that mean, going on from its last map.
        maps = {id: tighten(means[-1], id, start, number + 1) for id, start in maps.items()}
    # Resample each scan once, and average them, each by how well it shows the local detail.
    return [*means, fuse(means[-1], maps)], maps


def approach(template: Image, scan: Scan, start: Transform, quality: str) -> Transform:
    """Register a subject to the common template, going on from its alignment to the reference."""
    fixed = template_scan(template)
    return deform(fixed, scan, start, schedules.first_round(fixed.grid, quality, start))


def centred_mean(
    members: Iterable[tuple[Transform, Array]], weights: Iterable[float], grid: Grid, mirror: bool
) -> Centred:
    """The mean of subjects on a template's grid, moved to their mean shape (Xie 2013, III-D).

    Each comes with the map from that template to it. With `mirror`, their mirror images count too.
    Also gives the map from the mean to the template.
    """
    shares, drift = list(weights), Drift()

    def images() -> Iterator[Array]:
        for (transform, image), share in zip(members, shares, strict=True):
            checkpoint()
            drift.add(transform, share)
            if mirror:
                drift.add(symmetry.mirrored(transform), share)
            yield image

    mean = covered_mean(images(), shares)
    undo = drift.undo()
    moved = Image(sample(mean, undo.coordinates(grid, grid), 3, EVERYWHERE).clip(0), grid.affine)
    return symmetry.symmetric(moved) if mirror else moved, undo


def tighten(template: Image, scan: Scan, start: Transform, quality: str) -> Transform:
    """Register a subject to its cluster's mean, from a map that is nearly right."""
    fixed = template_scan(template)
    return deform(fixed, scan, start, schedules.later_round(fixed.grid, quality))


def to_average(scan: Scan, transform: Transform, grid: Grid) -> Array:
    """A subject on an atlas's grid. It is NaN beyond the field of view and in a lesion mask."""
    return without_ignored(pull(scan, transform, grid, 3), scan, transform, grid)


def weigh_scan(scan: Scan, transform: Transform, mean: Image, share: float) -> Array:
    """A subject on the grid of the `mean` that it has a `share` in, with its `detail_weights`."""
    warped = to_average(scan, transform, mean.grid)
    local = detail_weights(warped, mean.data, share, mean.grid)
    return np.stack([warped, local], axis=1, dtype=np.float16)
