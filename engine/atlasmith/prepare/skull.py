"""The fluid between a shrunken brain and its skull, which the brain's mask leaves out."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.sampling import sample
from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Segmentation
from atlasmith.prepare.priors import FLUID, GREY
from atlasmith.registration.scan import Scan

# Rays leave this point of MNI152, and pass through the vault alone, where the scalp lies bare.
_CENTRE = np.array([0.0, -20, 12])
_RINGS, _SPOKES, _LOWEST = 28, 96, np.radians(96)  # The last is the angle from the vertex.
_RADII = np.arange(45.0, 135, 0.5)
_FURTHEST = 12.0  # Millimetres of fluid beyond the mask.
_AIR = 0.25  # Of grey matter's intensity.
_PATCH = 9  # Rays across the patches in which the brain is taken to touch the skull somewhere.
_SLACK = 1.0  # Millimetres by which the scalp and the skull vary within such a patch.
_APART = 0.12  # Of grey matter's intensity: so far from bone, fluid can be followed up to it.


def fluid_under_skull(scan: Scan, levels: Array, to_template: Array) -> Segmentation | None:
    """On the head's grid; None for a stripped scan. `to_template` is the affine to MNI152.

    The skull's inner surface is found along rays. It runs parallel to the scalp, over hollows of
    the brain; and where fluid and bone differ in intensity, it lies where the fluid ends.
    """
    if (head := scan.head) is None:
        return None
    down, around = np.meshgrid(
        (np.arange(_RINGS) + 0.5) * _LOWEST / _RINGS,
        np.arange(_SPOKES) * 2 * np.pi / _SPOKES,
        indexing="ij",
    )
    rays = np.stack(
        [np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)], -1
    )
    to_scan = np.linalg.inv(to_template)
    points = apply_affine(to_scan, _CENTRE + rays[:, :, None] * _RADII[:, None])

    def along(data: Array, grid: Grid, fill: float) -> Array:
        return sample(data, np.moveaxis(grid.to_voxels(points), -1, 0), 1, fill=fill)

    values = along(head.image.data, head.grid, np.nan)
    edge = _last(along(scan.mask.data, scan.grid, 0) > 0.5)
    beyond = edge[..., None] < _RADII
    scalp = _last(values > _AIR * levels[GREY])
    known = np.isfinite(np.take_along_axis(values, _index(scalp + 1), -1)[..., 0]) | ~head.cut.any()
    cover = np.where(known & (scalp > edge), scalp - edge, 0)
    thinnest = _filtered(
        ndimage.maximum_filter, _filtered(ndimage.minimum_filter, np.where(cover > 0, cover, 99))
    )
    gap = np.clip(cover - thinnest - _SLACK, 0, _FURTHEST)

    fluid = levels[FLUID]
    shell = np.where(
        beyond & (edge[..., None] + _FURTHEST > _RADII) & (scalp[..., None] - 3 > _RADII),
        values,
        np.nan,
    )
    darkest = np.nan_to_num(shell, nan=np.inf).min(axis=-1)
    bone = float(np.median(darkest)) if np.isfinite(darkest).mean() > 0.5 else np.inf
    if fluid - bone > _APART * levels[GREY]:
        is_fluid = np.abs(values - fluid) < (fluid - bone) * 0.45
        is_fluid |= (values > fluid) & (fluid > levels[GREY])
        run = _RADII[(beyond & ~is_fluid).argmax(axis=-1)] - _RADII[1] + _RADII[0] - edge
        gap = np.maximum(gap, run.clip(0, _FURTHEST))
    gap = _filtered(ndimage.median_filter, gap, 3)
    return _filled(scan, levels, to_template, edge + gap, gap > 0.5)


def _last(marked: Array) -> Array:
    """The radius of each ray's last marked point."""
    return np.where(marked.any(axis=-1), _RADII[-1 - marked[..., ::-1].argmax(axis=-1)], _RADII[0])


def _index(radii: Array) -> Array:
    return np.searchsorted(_RADII, radii).clip(max=len(_RADII) - 1)[..., None]


def _filtered(filter: object, values: Array, size: int = _PATCH) -> Array:
    wrapped = np.pad(values, ((0, 0), (size, size)), "wrap")
    return filter(wrapped, size, mode="nearest")[:, size:-size]  # type: ignore[operator]


def _filled(
    scan: Scan, levels: Array, to_template: Array, skull: Array, grown: Array
) -> Segmentation:
    """The voxels outside the mask and within the radii `skull`, but for those of solid tissue."""
    head = scan.head
    assert head is not None
    offset = np.rint(head.grid.to_voxels(scan.grid.to_world(np.zeros(3)))).astype(int)
    brain = np.argwhere(scan.mask.data) + offset
    mask = np.zeros(head.grid.shape, bool)
    mask[tuple(brain.clip(0, np.array(mask.shape) - 1).T)] = True
    near = ndimage.maximum_filter(mask, 2 * np.ceil(_FURTHEST / head.grid.spacing).astype(int) + 1)
    fluid, grey = levels[FLUID], levels[GREY]
    near &= ~mask & ((head.image.data - fluid) / (grey - fluid) < 0.6)
    voxels = np.argwhere(near)
    x, y, z = (apply_affine(to_template @ head.grid.affine, voxels) - _CENTRE).T
    radius = np.sqrt(x * x + y * y + z * z)
    ring = (np.arccos(z / radius) * _RINGS / _LOWEST).astype(int)
    spoke = np.rint(np.arctan2(y, x) * _SPOKES / (2 * np.pi)).astype(int) % _SPOKES
    at = ring.clip(max=_RINGS - 1), spoke
    found = np.zeros(mask.shape, np.uint8)
    found[tuple(voxels[(ring < _RINGS) & grown[at] & (radius < skull[at])].T)] = 1
    return Segmentation(found, head.grid.affine)
