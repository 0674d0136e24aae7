"""Brains that no subject has (Gerber 2010, equation 11), and how a scan differs from one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasmith.atlas.drift import mean_drift
from atlasmith.atlas.fusion import covered_mean
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.grids import regrid, resize, subgrid
from atlasmith.core.geometry.sampling import EVERYWHERE, sample, widen
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.registration.checks import local_mean
from atlasmith.registration.scan import FOREGROUND

_LIGHT_FIELD_VOXELS = 20_000  # Few enough to average and invert for each frame of an animation.
_LIGHT_BLUR = 0.3  # In the coarser voxels; slight, as a field is smooth already.
# Maps are smoothed by this part of the radius, as no two brains' folds match.
_WIDTHS_IN_RADIUS = 20
_FAR_OFF = 4.0  # Standard deviations; high, because every voxel is tested.
# An extent is large above a floor plus a multiple of a percentile of the others', as none is 0.
_LEAST_EXTENT, _MULTIPLE, _PERCENTILE = 0.005, 2, 90
_LEAST_DEVIATION = 0.03
"""In units of bright tissue: where all subjects agree, noise must not look like a finding."""


def lighten(alignment: Alignment) -> Alignment:
    """An alignment for animated previews: a coarser field, and an image ready to add."""
    transform = alignment.reference_to_subject
    if (field := transform.field) is not None and field.grid.size > _LIGHT_FIELD_VOXELS:
        factor = (field.grid.size / _LIGHT_FIELD_VOXELS) ** (1 / field.grid.ndim)
        grid = regrid(field.grid, factor)
        vectors = np.stack([resize(part, field.grid, grid, _LIGHT_BLUR) for part in field.vectors])
        transform = Transform(transform.affine, Field(grid, vectors))
    return Alignment(transform, widen(alignment.warped), alignment.similarity)


def preview_planes(
    reference: Reference, alignments: Sequence[Alignment], weights: Sequence[float], point: Array
) -> Image:
    """A volume's preview on the three array planes through a world `point`; zero elsewhere."""
    grid = reference.preview_grid
    mean = covered_mean((alignment.warped for alignment in alignments), weights)
    undo = mean_drift((alignment.reference_to_subject for alignment in alignments), weights)
    data = np.zeros(grid.shape, np.float32)
    for axis, index in enumerate(np.round(grid.to_voxels(point))):
        start, stop = np.zeros(3, int), np.array(grid.shape)
        start[axis] = np.clip(index, 0, stop[axis] - 1)
        stop[axis] = start[axis] + 1
        plane = undo.coordinates(subgrid(grid, start, stop), grid)
        data[tuple(map(slice, start, stop))] = sample(mean, plane, 1, EVERYWHERE)
    return Image(data, grid.affine)


@dataclass(frozen=True, eq=False)
class Difference:
    """Where a scan differs from other subjects, in their standard deviations.

    `scores` are on the preview grid, positive where it is brighter or has more tissue. `extent` is
    the share of the anatomy that is far off, and `usual` has the same for each of the others.
    """

    scores: Array
    extent: float
    usual: Array

    @property
    def is_large(self) -> bool:
        usual = float(np.percentile(self.usual, _PERCENTILE))
        return self.extent > _LEAST_EXTENT + _MULTIPLE * usual


def compare(reference: Reference, own: Alignment, others: Sequence[Alignment]) -> Difference:
    """Compare a scan with `others` in intensity and in the amount of tissue.

    A change that the registration leaves shows in the first, and one that it absorbs, in the
    second. At each place the greater of the two counts.
    """
    source = reference.preview_grid
    grid = regrid(source, np.maximum(_smoothing_width(reference) / source.spacing, 1.5))
    anatomy = resize(reference.image.data, source, grid, 1.0) > FOREGROUND
    stack = np.array([_maps(reference, other, grid) for other in others])
    count, total, squares = len(stack), stack.sum(axis=0), np.square(stack).sum(axis=0)
    scores = _scores(_maps(reference, own, grid), count, total, squares)
    left_out = (_scores(maps, count - 1, total - maps, squares - maps**2) for maps in stack)
    extent, *usual = (float(np.mean(np.abs(z[anatomy]) > _FAR_OFF)) for z in (scores, *left_out))
    return Difference(resize(scores, grid, source), extent, np.array(usual))


def _maps(reference: Reference, alignment: Alignment, grid: Grid) -> Array:
    """Intensity, at the reference's brightness, and the amount of tissue; smoothed onto `grid`."""
    checkpoint()
    source, mean = reference.preview_grid, reference.image.data
    warped = widen(alignment.warped)
    bright = (mean > mean.max() / 3) & (warped > FOREGROUND)
    if bright.any():
        warped *= np.median(mean[bright] / warped[bright])
    warped = np.where(np.isnan(warped), mean, warped)
    amount = warped * alignment.reference_to_subject.jacobian(source)
    return np.array([resize(data, source, grid, 1.0) for data in (warped, amount)])


def _scores(maps: Array, count: int, total: Array, squares: Array) -> Array:
    """Standard scores of both maps, from the others' sums; of the two, the greater."""
    mean = total / max(count, 1)
    variance = np.maximum(squares - total * mean, 0) / max(count - 1, 1)
    variance = np.array([local_mean(part, 3) for part in variance])
    intensity, tissue = (maps - mean) / np.sqrt(np.abs(variance) + _LEAST_DEVIATION**2)
    return np.where(np.abs(intensity) > np.abs(tissue), intensity, tissue)


def _smoothing_width(reference: Reference) -> float:
    """Millimetres, in proportion to the anatomy's radius."""
    grid = reference.preview_grid
    content = np.count_nonzero(reference.image.data > FOREGROUND) * grid.voxel_volume
    radius = (content / (np.pi if grid.ndim == 2 else 4 / 3 * np.pi)) ** (1 / grid.ndim)
    return float(radius / _WIDTHS_IN_RADIUS)
