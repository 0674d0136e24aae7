"""Keeping a groupwise mean at the centre of its subjects.

Registering subjects to a template leaves the template's own shape and size in every transform.
The weighted mean of the transforms measures that drift, and its inverse takes it out.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from atlasmith.core.geometry.affines import affine_map, log_stretch, symmetric_function
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.grids import frame, regrid, resize
from atlasmith.core.geometry.transforms import Transform


class Drift:
    """The running weighted mean of maps from a template to its subjects."""

    def __init__(self) -> None:
        self._field: Field | None = None
        self._stretch = np.zeros((3, 3))
        self._weight = 0.0

    def add(self, template_to_subject: Transform, weight: float) -> None:
        self._stretch += weight * log_stretch(template_to_subject.affine)
        self._weight += weight
        if (field := template_to_subject.field) is None:
            return
        if self._field is None:
            self._field = Field(field.grid, np.zeros(field.vectors.shape, np.float32))
        grid, total = self._field.grid, self._field.vectors
        total += np.float32(weight) * (
            field.vectors if field.grid.matches(grid) else field.on(grid)
        )

    def undo(self, smooth: bool = False) -> Transform:
        """The map from the unbiased template to the present one. The pose stays as it is."""
        if self._field is None:
            return Transform()
        grid, stretch = self._field.grid, self._stretch / self._weight
        if grid.ndim == 2:
            plane = frame(grid)[:, 1:] @ frame(grid)[:, 1:].T
            stretch = plane @ stretch @ plane
        vectors = self._field.vectors / np.float32(self._weight)
        if smooth:
            coarse = regrid(grid, 2.0)
            vectors = resize(resize(vectors, grid, coarse, blur=1.0), coarse, grid)
        affine = affine_map(symmetric_function(stretch, np.exp), grid.centre, grid.centre)
        return Transform(affine, Field(grid, vectors)).inverse()


def mean_drift(
    transforms: Iterable[Transform], weights: Iterable[float], settled: bool = False
) -> Transform:
    """The map from the unbiased template to the present one, from its maps to the subjects.

    After one round the template has `settled` at the mean shape. What then remains at the scale of
    a voxel comes from the registration itself, and undoing it would widen every edge; so only the
    smooth part is undone.
    """
    drift = Drift()
    for transform, weight in zip(transforms, weights, strict=True):
        drift.add(transform, weight)
    return drift.undo(smooth=settled)


def recentre(transform: Transform, drift: Transform) -> Transform:
    """A map from the present template to a subject, restated from the unbiased template."""
    if drift.field is None:
        return transform
    return transform.after(drift, (transform.field or drift.field).grid)
