"""Simulated brains: the MNI152 template, aged, reshaped, posed, shaded and made noisy.

The template and its grey and white maps are those inside nilearn's wheel (ICBM 152 nonlinear
symmetric 2009a; Fonov et al. 2011, NeuroImage 54:313).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import Array, Grid, apply_affine
from atlasmith.core.image import Image, Segmentation
from atlasmith.prepare.template import mni152

FLUID, GREY, WHITE, VENTRICLES = 1, 2, 3, 4

_CENTRE = np.array([0.0, -17.0, 6.0])  # Of the brain, in MNI millimetres.
_FIELD_OF_VIEW = np.array([176.0, 212.0, 184.0])  # Millimetres: the brain, with room to vary.
_LATTICE = 4.0
"""Millimetres between the points at which the smooth deformations are computed."""

# The template's own intensities, on a scale that ends at 1.
_OUTSIDE_LEVEL, _FLUID_LEVEL, _GREY_LEVEL, _WHITE_LEVEL = 0.14, 0.45, 0.66, 0.87
_SIGNALS = {"T1w": (160, 250, 590, 900, 950), "T2w": (1000, 700, 520, 340, 320)}
"""Of fluid; and of tissue at the levels 0, grey, white and 1."""


@dataclass(frozen=True)
class Anatomy:
    """The template, and the displacement that gives it the ventricles of the very old."""

    t1: Image
    white: Array
    ventricles: Array
    lattice: Grid
    swelling: Array


def load_anatomy() -> Anatomy:
    """Read the template, find its lateral ventricles, and work out how they swell."""
    t1, grey, white = (mni152(name) for name in ("t1", "gm", "wm"))
    t1.data[:, :, 0] = 0  # or the brainstem, which reaches this plane, would go on below it
    ventricles = _lateral_ventricles(t1, grey.data + white.data)
    lattice = _centred_grid(_LATTICE)
    swelling = _swelling(Image(ventricles, t1.affine), lattice)
    nearby = ndimage.maximum_filter(ventricles, 5)
    return Anatomy(t1, white.data, nearby, lattice, swelling)


def draw_shape(anatomy: Anatomy, random: np.random.Generator) -> Array:
    """What makes a person's brain their own: the point of the template at each of the lattice."""
    lattice = anatomy.lattice
    pose = Rotation.from_rotvec(random.normal(0, 3.0, 3), degrees=True).as_matrix()
    size = 1.04 * np.exp(random.normal(0, 0.02) + random.normal(0, 0.015, 3))
    points = (_points(lattice) - _CENTRE) @ pose.T * size + _CENTRE + random.normal(0, 2.0, 3)
    for scale, deviation in ((36.0, 1.0), (14.0, 0.55)):
        points += deviation * np.moveaxis(_smooth_noise(3, lattice, scale, random), 0, -1)
    return points


def draw_movement(random: np.random.Generator) -> Array:
    """A rigid 4x4 map: how a head lies otherwise in another scan."""
    movement = np.eye(4)
    movement[:3, :3] = Rotation.from_rotvec(random.normal(0, 2.0, 3), degrees=True).as_matrix()
    movement[:3, 3] = _CENTRE - movement[:3, :3] @ _CENTRE + random.normal(0, 1.5, 3)
    return movement


def reposed(anatomy: Anatomy, shape: Array, movement: Array) -> Array:
    """The same brain, lying otherwise on the lattice."""
    places = apply_affine(movement, _points(anatomy.lattice))
    offsets = np.moveaxis(shape - _points(anatomy.lattice), -1, 0)
    return places + _sample(offsets, anatomy.lattice, places, "nearest")


def simulate(
    anatomy: Anatomy,
    shape: Array,
    atrophy: float,
    spacing: float,
    random: np.random.Generator,
    contrast: str = "T1w",
) -> tuple[Image, Segmentation]:
    """One scan of a brain, and its tissues. `atrophy` is 0 for the young and about 1 at age 90."""
    grid = _centred_grid(spacing)
    points = shape + (atrophy - 0.08) * _sample(anatomy.swelling, anatomy.lattice, shape)
    voxels = _enlarge(np.moveaxis(anatomy.t1.grid.to_voxels(points), -1, 0), anatomy.lattice, grid)
    nearest = tuple(
        np.clip(np.rint(along), 0, length - 1).astype(np.intp)
        for along, length in zip(voxels, anatomy.t1.shape, strict=True)
    )
    inside = anatomy.t1.data[nearest] > _OUTSIDE_LEVEL
    level, white = (
        ndimage.map_coordinates(source, voxels[:, inside], order=1)
        for source in (anatomy.t1.data, anatomy.white)
    )

    # The template darkens toward every sulcus, so a rising threshold eats the cortex from outside.
    shore = _FLUID_LEVEL + 0.02 + 0.125 * atrophy
    tissue = 1 / (1 + np.exp((shore - level) / 0.022))
    liquid, *solid = _SIGNALS[contrast]
    solid_signal = np.interp(level, [0.0, _GREY_LEVEL, _WHITE_LEVEL, 1.0], solid)
    signal = liquid + tissue * (solid_signal - liquid)
    bias = _enlarge(_smooth_noise(1, anatomy.lattice, 60.0, random), anatomy.lattice, grid)[0]
    signal *= np.exp(0.03 * bias[inside]) * random.uniform(0.8, 1.25)
    signal += random.normal(0, random.uniform(10, 18), signal.shape)

    fluid = np.where(anatomy.ventricles[nearest][inside], VENTRICLES, FLUID)
    scan, regions = np.zeros(grid.shape, np.int16), np.zeros(grid.shape, np.uint8)
    scan[inside] = np.maximum(np.rint(signal), 1)
    regions[inside] = np.where(tissue < 0.5, fluid, np.where(white > 0.5, WHITE, GREY))
    return Image(scan, grid.affine), Segmentation(regions, grid.affine)


def _centred_grid(spacing: float) -> Grid:
    shape = np.ceil(_FIELD_OF_VIEW / spacing).astype(int) + 1
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = _CENTRE - spacing * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def _points(grid: Grid) -> Array:
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def _lateral_ventricles(t1: Image, tissue: Array) -> Array:
    """The fluid that is connected to a point in each frontal horn, away from the cisterns."""
    x, y, z = (
        t1.affine[axis, 3] + t1.affine[axis, axis] * index
        for axis, index in enumerate(np.ogrid[tuple(map(slice, t1.shape))])
    )
    allowed = (abs(x) < 40) & (z < 36) & ((z > 16) | (abs(x) > 20) & (y < -34) | (y > 0) & (z > -4))
    pieces, _ = ndimage.label(allowed & (tissue < 0.35) & (t1.data > _OUTSIDE_LEVEL))
    horns = np.rint(t1.grid.to_voxels(np.array([[-7, 10, 14], [7, 10, 14]]))).astype(int)
    return np.isin(pieces, pieces[tuple(horns.T)])


def _swelling(ventricles: Image, lattice: Grid) -> Array:
    """Millimetres (3, *lattice) that draw each point toward the ventricles, so that they grow.

    The points climb the blurred mask in small steps, which cannot fold.
    """
    step = int(_LATTICE / 2)
    coarse = Image(
        ndimage.uniform_filter(ventricles.data.astype(np.float32), step + 1)[
            ::step, ::step, ::step
        ],
        ventricles.affine @ np.diag([step, step, step, 1]),
    )
    hill = ndimage.gaussian_filter(coarse.data, 2.0) + 4 * ndimage.gaussian_filter(coarse.data, 5.0)
    slope = np.array(np.gradient(hill))
    slope *= 0.62 / np.linalg.norm(slope, axis=0).max()
    start = _points(lattice)
    points = start.copy()
    for _ in range(10):
        points += _sample(slope, coarse.grid, points)
    return np.moveaxis(points - start, -1, 0)


def _sample(field: Array, grid: Grid, points: Array, mode: str = "constant") -> Array:
    """A vector field (3, *grid) at world points (..., 3)."""
    voxels = np.moveaxis(grid.to_voxels(points), -1, 0)
    return np.stack(
        [ndimage.map_coordinates(part, voxels, order=1, mode=mode) for part in field], axis=-1
    )


def _smooth_noise(count: int, lattice: Grid, scale: float, random: np.random.Generator) -> Array:
    """`count` random fields of unit deviation that vary over about `scale` millimetres."""
    bumps = []
    for length in lattice.shape:
        places = np.arange(length) * _LATTICE
        centres = np.arange(-scale, places[-1] + 2 * scale, scale)
        weights = np.exp(-(((places[:, None] - centres) / scale) ** 2))
        bumps.append(weights / np.linalg.norm(weights, axis=1, keepdims=True))
    return _along_axes(random.standard_normal((count, *(b.shape[1] for b in bumps))), bumps)


def _enlarge(fields: Array, lattice: Grid, grid: Grid) -> Array:
    """Interpolate fields (n, *lattice) linearly onto a grid with the same axes."""
    first = lattice.to_voxels(grid.to_world(np.zeros(3)))
    hats = []
    for start, step, length, coarse in zip(
        first, grid.spacing / _LATTICE, grid.shape, lattice.shape, strict=True
    ):
        places = np.clip(start + step * np.arange(length), 0, coarse - 1)
        hats.append(np.maximum(1 - abs(places[:, None] - np.arange(coarse)), 0))
    return _along_axes(fields, hats)


def _along_axes(fields: Array, matrices: list[Array]) -> Array:
    """Multiply each spatial axis of `fields` (n, a, b, c) by its own matrix."""
    fields = fields.astype(np.float32)
    for matrix in matrices:
        fields = np.tensordot(fields, matrix.astype(np.float32), axes=(1, 1))
    return fields
