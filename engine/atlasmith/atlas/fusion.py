"""Making one image of many aligned ones. NaN marks the voxels that a subject does not cover."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.compiled import kernel
from atlasmith.image import Array, Grid, Image
from atlasmith.parallel import spread
from atlasmith.registration.grids import resolution
from atlasmith.registration.sampling import sample
from atlasmith.registration.scan import Scan
from atlasmith.registration.transforms import Transform

f32 = np.float32

_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class Fused:
    """An atlas image, with the plain weighted mean and the variance of the same subjects."""

    image: Image
    mean: Image
    variance: Image


def pull(scan: Scan, transform: Transform, grid: Grid, order: int = 1) -> Array:
    """A scan on a template's grid, by one resampling; NaN beyond its field of view."""
    image = scan.shrunk(resolution(grid))
    coordinates = transform.coordinates(grid, image.grid)
    return sample(image.data, coordinates, order, scan.bounds(image.grid), np.nan)


def covered_mean(images: Iterable[Array], weights: Iterable[float]) -> Array:
    """The weighted mean of the images that cover each voxel; zero where none does."""
    total = cover = np.zeros(0, f32)
    for image, weight in zip(images, weights, strict=True):
        if not total.size:
            total, cover = np.zeros((2, *image.shape), f32)
        _accumulate(
            np.array(image, f32, order="C").ravel(), f32(weight), total.ravel(), cover.ravel()
        )
    return np.divide(total, cover, out=total, where=cover > 0)


@kernel
def _accumulate(values: Array, weight: float, total: Array, cover: Array) -> None:
    for n in range(len(values)):
        known = values[n] == values[n]
        total[n] += weight * values[n] if known else f32(0)
        cover[n] += weight if known else f32(0)


def fuse(stack: Sequence[Array], weights: Iterable[float], grid: Grid, final: bool = True) -> Fused:
    """Fuse aligned images robustly, a slab at a time, so that they may stay on disk."""
    shares = np.array(list(weights), f32)
    out = np.zeros((3, *grid.shape), f32)
    depth = max(_BLOCK * grid.shape[0] // (grid.size * len(stack)), 1)
    widths = np.array([0.2, 0.1, 0.07, 0.05] if final else [0.2, 0.1], f32)

    def fuse_slab(start: int) -> None:
        block = np.array([image[start : start + depth].ravel() for image in stack], f32)
        result = np.empty((3, block.shape[1]), f32)
        _robust_mean(block, shares, widths, result)
        out[:, start : start + depth] = result.reshape(3, -1, *grid.shape[1:])

    list(spread(fuse_slab, range(0, grid.shape[0], depth)))
    np.maximum(out, 0, out=out)
    return Fused(*(Image(part, grid.affine) for part in out))


@kernel
def _robust_mean(block: Array, weights: Array, widths: Array, out: Array) -> None:
    """Fill `out` with the robust mean, the mean and the variance of each column."""
    chunk = 512
    total, cover = np.empty(chunk, f32), np.empty(chunk, f32)
    for start in range(0, block.shape[1], chunk):
        centre, mean = out[0, start : start + chunk], out[1, start : start + chunk]
        variance = out[2, start : start + chunk]
        count = len(centre)
        for n in range(count):
            centre[n] = 0
        for step in range(len(widths) + 2):
            sharp = f32(0) if step < 2 else f32(1) / widths[step - 2] ** 2
            for n in range(count):
                total[n], cover[n] = 0, 1e-20
            for subject in range(len(weights)):
                values, weight = block[subject, start : start + chunk], weights[subject]
                for n in range(count):
                    known = values[n] == values[n]
                    gap = values[n] - centre[n] if known else f32(0)
                    share = weight / (f32(1) + sharp * gap * gap) if known else f32(0)
                    total[n] += share * (gap * gap if step == 1 else gap)
                    cover[n] += share
            for n in range(count):
                if step == 1:
                    mean[n], variance[n] = centre[n], total[n] / cover[n]
                else:
                    centre[n] += total[n] / cover[n]


def warm_up() -> None:
    image = np.ones((1, 2, 2), f32)
    covered_mean([image], [1.0])
    fuse([image], [1.0], Grid(image.shape, np.eye(4)))
