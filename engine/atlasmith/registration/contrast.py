"""Giving two roughly aligned scans one contrast, so that local correlation can compare them.

Each intensity of one scan is replaced by the other's mean at such voxels. Of all functions, this
one reaches the correlation ratio, and it need not be monotonic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from atlasmith.errors import InputError
from atlasmith.geometry.grids import regrid
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array
from atlasmith.image import Image
from atlasmith.registration.scan import FOREGROUND, Scan

METRICS = ("auto", "same", "cross")

_BINS = 48  # Enough to part the tissues, and few enough that each holds many voxels.
_BIN_BLUR = 0.8  # In bins: a rough curve would turn noise into contrast.
_SAMPLES = 100_000  # Voxels that a curve is fitted to; more only take longer.
_STEPS = 4096  # Entries of the table that stands for a curve; finer than any scan's noise.


@dataclass(frozen=True)
class _Curve:
    """A function of the intensities from 0 to `top`, and how well it predicts within anatomy."""

    table: Array
    top: float
    correlation: float = 0.0

    def __call__(self, values: Array) -> Array:
        steps = values * np.float32((_STEPS - 1) / self.top)
        return self.table.take(steps.astype(np.int16), mode="clip")

    def of(self, scan: Scan) -> Scan:
        return replace(scan, image=Image(self(scan.image.data), scan.image.affine))


def check_metric(metric: str) -> None:
    if metric not in METRICS:
        raise InputError(f"The metric is one of {', '.join(METRICS)}, not {metric!r}.")


def in_one_contrast(fixed: Scan, moving: Scan, fixed_to_moving: Transform) -> tuple[Scan, Scan]:
    """Both scans, after the one that better predicts the other has taken on its contrast."""
    ours, theirs = _pairs(fixed, moving, fixed_to_moving)
    as_moving, as_fixed = _fit(ours, theirs), _fit(theirs, ours)
    if as_moving.correlation > as_fixed.correlation:
        return as_moving.of(fixed), moving
    return fixed, as_fixed.of(moving)


def in_contrast_of(fixed: Scan, moving: Scan, fixed_to_moving: Transform) -> Scan:
    """The moving scan as it would look in the fixed one's contrast."""
    ours, theirs = _pairs(fixed, moving, fixed_to_moving)
    return _fit(theirs, ours).of(moving)


def _pairs(fixed: Scan, moving: Scan, fixed_to_moving: Transform) -> tuple[Array, Array]:
    """Both scans' intensities at the same places, unsmoothed: a blur would mix the tissues."""
    grid = regrid(fixed.grid, max((fixed.grid.size / _SAMPLES) ** (1 / fixed.grid.ndim), 1))
    ours, theirs = (
        scan.values_at(scan.image, transform.coordinates(grid, scan.grid), 0)
        for scan, transform in ((fixed, Transform()), (moving, fixed_to_moving))
    )
    known = np.isfinite(ours + theirs)
    return ours[known], theirs[known]


def _fit(source: Array, target: Array) -> _Curve:
    """The mean of `target` at each intensity of `source`."""
    top = float(source.max(initial=FOREGROUND))
    bins = np.rint(source * ((_BINS - 1) / top)).astype(np.intp).clip(min=0)
    counts, sums = (np.bincount(bins, weights, _BINS).astype(float) for weights in (None, target))
    for column in (counts, sums):  # The background's bin is left out: it would swamp the next.
        column[1:] = ndimage.gaussian_filter1d(column[1:], _BIN_BLUR)
    both = (source > FOREGROUND) & (target > FOREGROUND)
    filled = np.flatnonzero(counts > 1)
    if not len(filled) or not both.any():
        return _Curve(np.linspace(0, top, _STEPS, dtype=np.float32), top)
    table = np.interp(np.linspace(0, _BINS - 1, _STEPS), filled, sums[filled] / counts[filled])
    curve = _Curve(table.astype(np.float32), top)
    a, b = (values - values.mean() for values in (curve(source[both]), target[both]))
    return replace(curve, correlation=float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12)))
