"""Brains that no subject has (Gerber 2010, equation 11), and how a scan differs from one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.image import Array, Grid
from atlasmith.progress import checkpoint
from atlasmith.registration.fields import Field
from atlasmith.registration.grids import regrid, resize
from atlasmith.registration.scan import FOREGROUND
from atlasmith.registration.transforms import Transform

_LIGHT_FIELD_VOXELS = 40_000
_WIDTHS_IN_RADIUS = 20
_LEAST_DEVIATION = 0.03
"""In units of bright tissue: where all subjects agree, noise must not look like a finding."""


def lighten(alignment: Alignment) -> Alignment:
    """An alignment for previews at a film's pace: a coarser field, and an image ready to add."""
    transform = alignment.reference_to_subject
    if (field := transform.field) is not None and field.grid.size > _LIGHT_FIELD_VOXELS:
        factor = (field.grid.size / _LIGHT_FIELD_VOXELS) ** (1 / field.grid.ndim)
        grid = regrid(field.grid, factor)
        vectors = np.stack([resize(part, field.grid, grid, 0.3) for part in field.vectors])
        transform = Transform(transform.affine, Field(grid, vectors))
    return Alignment(transform, alignment.warped.astype(np.float32), alignment.similarity)


def difference_map(
    reference: Reference, own: Alignment, others: Sequence[Alignment], weights: Array
) -> Array:
    """How much more tissue a scan has than the weighted `others`, in their standard deviations.

    The map is on the preview grid. Tissue is intensity times the Jacobian, so that a change
    shows whether or not the registration absorbed it.
    """
    grid, width = reference.preview_grid, _smoothing_width(reference)
    total, squares = np.zeros((2, *grid.shape), np.float32)
    for other, weight in zip(others, weights.astype(np.float32), strict=True):
        checkpoint()
        tissue = _tissue(reference, other, width)
        total += weight * tissue
        squares += weight * tissue**2
    variance = _blurred(np.maximum(squares - total**2, 0), grid, width)
    variance /= max(1 - weights @ weights, 0.5)
    return (_tissue(reference, own, width) - total) / np.sqrt(variance + _LEAST_DEVIATION**2)


def _smoothing_width(reference: Reference) -> float:
    """Millimetres, in proportion to the anatomy's radius; no less than a voxel."""
    grid = reference.preview_grid
    content = np.count_nonzero(reference.image.data > FOREGROUND) * grid.voxel_volume
    radius = (content / (np.pi if grid.ndim == 2 else 4 / 3 * np.pi)) ** (1 / grid.ndim)
    return float(max(radius / _WIDTHS_IN_RADIUS, grid.spacing[grid.axes].min()))


def _tissue(reference: Reference, alignment: Alignment, width: float) -> Array:
    grid = reference.preview_grid
    amount = alignment.warped.astype(np.float32) * alignment.reference_to_subject.jacobian(grid)
    return _blurred(np.where(np.isnan(amount), reference.image.data, amount), grid, width)


def _blurred(data: Array, grid: Grid, width: float) -> Array:
    sigmas = np.where(np.array(grid.shape) > 1, width / grid.spacing, 0)
    return ndimage.gaussian_filter(data, sigmas, truncate=3)
