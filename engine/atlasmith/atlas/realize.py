"""Realization (Xie 2013, III-D): weighted groupwise registration, one pure step at a time.

These, with `drift` and `fusion.fuse`, are the operations that `groupwise_round` takes for scans.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from atlasmith.atlas import symmetry
from atlasmith.atlas.drift import Drift
from atlasmith.atlas.fusion import covered_mean, detail_weights, local_weights
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.geometry.sampling import EVERYWHERE, sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.prepare.intensity import template_scan
from atlasmith.registration import schedules
from atlasmith.registration.pair import deform
from atlasmith.registration.scan import Scan, pull
from atlasmith.registration.schedules import check_quality, refinement, schedule

Centred: TypeAlias = tuple[Image, Transform]
"""A mean at its members' mean shape, and the map from it to the frame that they were aligned in."""

ROUNDS = {"fast": 2, "standard": 2, "best": 4}
"""Of recipe 2. The first round's registrations are the common frame's."""
# Of recipe 1, for 2D and 3D. Slices are aligned at full resolution, so they start nearer.
_ROUNDS = {"fast": (2, 2), "standard": (2, 3), "best": (4, 4)}


def preview(
    reference: Reference, alignments: Iterable[Alignment], weights: Iterable[float]
) -> Image:
    """The weighted mean of the aligned subjects at their mean shape, with no new registration.

    With a kernel's weights, it stands in for the minimum in Gerber 2010, equation 11.
    """
    return centred_preview(reference, alignments, weights)[0]


def carry_over(atlas: Image, before: Centred, after: Centred) -> tuple[Image, Transform]:
    """An atlas brought to other members and weights, with its detail kept.

    It changes in shape and in intensity as their plain mean does, from `before` to `after`, so
    nobody is registered. Also gives the map from the new atlas to the old.
    """
    (old, old_to_frame), (new, new_to_frame) = before, after
    grid = new_to_frame.field.grid if new_to_frame.field else new.grid
    new_to_old = old_to_frame.inverse().after(new_to_frame, grid)
    coordinates = new_to_old.coordinates(atlas.grid, atlas.grid)
    if old.grid.matches(atlas.grid) and new.grid.matches(atlas.grid):  # One resampling is enough.
        data = new.data + sample(atlas.data - old.data, coordinates, 3, EVERYWHERE)
    else:
        moved = sample(old.data, new_to_old.coordinates(new.grid, old.grid), 3, EVERYWHERE)
        change = Transform().resample(Image(new.data - moved, new.affine), atlas.grid).data
        data = change + sample(atlas.data, coordinates, 3, EVERYWHERE)
    return Image(data.clip(min=atlas.data.min()), atlas.affine), new_to_old


def centred_preview(
    reference: Reference, alignments: Iterable[Alignment], weights: Iterable[float]
) -> Centred:
    """The preview, and the map from it to the reference."""
    shares = list(weights)
    drift = Drift()

    def images() -> Iterator[Array]:
        for alignment, share in zip(alignments, shares, strict=True):
            checkpoint()
            drift.add(alignment.reference_to_subject, share)
            yield alignment.warped

    mean, grid = covered_mean(images(), shares), reference.preview_grid
    undo = drift.undo()
    return Image(sample(mean, undo.coordinates(grid, grid), 1, EVERYWHERE), grid.affine), undo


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


def approach(template: Image, scan: Scan, start: Transform, quality: str) -> Transform:
    """Register a subject to the common template, going on from its alignment to the reference."""
    fixed = template_scan(template)
    return deform(fixed, scan, start, schedules.first(fixed.grid, quality, start))


def tighten(template: Image, scan: Scan, start: Transform, quality: str) -> Transform:
    """Register a subject to its cluster's mean, from a map that is nearly right."""
    fixed = template_scan(template)
    return deform(fixed, scan, start, schedules.later(fixed.grid, quality))


def round_count(quality: str, ndim: int) -> int:
    check_quality(quality)
    return _ROUNDS[quality][ndim - 2]


def refine(
    template: Image, scan: Scan, start: Transform, quality: str, round_index: int
) -> Transform:
    """Register a subject to the present atlas (III-D), going on from the last round's transform."""
    fixed = template_scan(template)
    return deform(fixed, scan, start, refinement(fixed.grid, quality, not round_index))


def register_to_atlas(atlas: Image, scan: Scan, start: Transform, quality: str) -> Transform:
    """The map from a finished atlas to a scan; `start` maps the reference to the scan."""
    fixed = template_scan(atlas)
    return deform(fixed, scan, Transform(start.affine), schedule(fixed.grid, quality))


def resample_scan(
    scan: Scan, transform: Transform, grid: Grid, settled: bool, template: Image | None = None
) -> Array:
    """A subject on the atlas grid, resampled once from its source, as `fusion.fuse` takes it.

    Once the atlas has `settled`, this is by cubic spline. With `template`, the atlas of the round
    before, the subject is also weighed locally. That is for the last round alone: weights against
    an atlas that they have shaped feed on themselves, and let one subject's lesions in.
    """
    warped = pull(scan, transform, grid, 3 if settled else 1)
    if template is None:
        return warped.astype(np.float16)
    local = local_weights(warped, template.data, transform.jacobian(grid), grid)
    return np.stack([warped, local], axis=1, dtype=np.float16)


def weigh_scan(scan: Scan, transform: Transform, mean: Image, share: float) -> Array:
    """A subject on the grid of the `mean` that it has a `share` in, with its `detail_weights`."""
    warped = pull(scan, transform, mean.grid, 3)
    local = detail_weights(warped, mean.data, share, mean.grid)
    return np.stack([warped, local], axis=1, dtype=np.float16)
