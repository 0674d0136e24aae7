"""Giving two roughly aligned scans one contrast, so that local correlation can compare them.

Each intensity of one scan is replaced by the other's mean at such voxels. Of all functions, this
one reaches the correlation ratio, and it need not be monotonic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid
from atlasmith.core.geometry.sampling import EVERYWHERE, sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.registration.scan import FOREGROUND, Scan

METRICS = ("auto", "same", "cross")

_BINS = 48  # Enough to part the tissues, and few enough that each holds many voxels.
_BIN_BLUR = 0.8  # In bins: a rough curve would turn noise into contrast.
_SAMPLES = 200_000  # Voxels that a curve is fitted to; more only take longer.
_STEPS = 2048  # Entries of the table that stands for a curve; finer than any scan's noise.
_EDGES = 12  # Classes of voxels, from those beside nothing darker to those beside black.
_PRIOR = 5  # Voxels' worth of the common curve in each class's, which steadies the rare ones.


def check_metric(metric: str) -> None:
    if metric not in METRICS:
        raise InputError(f"The metric is one of {', '.join(METRICS)}, not {metric!r}.")


def in_one_contrast(
    fixed: Scan, moving: Scan, fixed_to_moving: Transform, by_edges: bool = True
) -> tuple[Scan, Scan]:
    """Both scans, after the one that better predicts the other has taken on its contrast.

    With `by_edges`, voxels get a curve by how dark their darkest neighbour is. That tells a tissue
    from a mixture of the same intensity: in FLAIR, white matter from cortex with some fluid.
    """
    ours, theirs = _pairs(fixed, moving, fixed_to_moving, by_edges)
    (as_moving, forward), (as_fixed, backward) = _fit(ours, theirs), _fit(theirs, ours)
    if forward > backward:
        return _translated(fixed, as_moving, by_edges), moving
    return fixed, _translated(moving, as_fixed, by_edges)


def in_contrast_of(fixed: Scan, moving: Scan, fixed_to_moving: Transform) -> Scan:
    """The moving scan as it would look in the fixed one's contrast."""
    ours, theirs = _pairs(fixed, moving, fixed_to_moving, True)
    return _translated(moving, _fit(theirs, ours)[0], True)


@dataclass(frozen=True)
class _Samples:
    """One scan's intensities at some places, and their `_entries`."""

    values: Array
    entries: Array


def _entries(scan: Scan, by_edges: bool) -> Array:
    """Each voxel's place in a flat table (`_EDGES`, `_STEPS`)."""

    def find() -> Array:
        data = scan.image.data.clip(min=0)
        entries = (data * np.float32((_STEPS - 1) / data.max(initial=FOREGROUND))).astype(np.int16)
        if by_edges:
            darkest = data.copy()
            for axis in scan.grid.axes:
                along = np.moveaxis(darkest, axis, 0)
                along[1:-1] = np.minimum(np.minimum(along[:-2], along[2:]), along[1:-1])
            share = darkest / np.maximum(data, np.float32(1e-6))
            entries += _STEPS * np.rint((_EDGES - 1) * share).astype(np.int16)
        return entries

    return scan.remember(("entries", by_edges), find)


def _translated(scan: Scan, table: Array, by_edges: bool) -> Scan:
    return replace(scan, image=Image(table[_entries(scan, by_edges)], scan.image.affine))


def _pairs(fixed: Scan, moving: Scan, fixed_to_moving: Transform, by_edges: bool) -> list[_Samples]:
    """Both scans at the same places, unsmoothed: a blur would mix the tissues."""
    grid = regrid(fixed.grid, max((fixed.grid.size / _SAMPLES) ** (1 / fixed.grid.ndim), 1))
    sides = []
    for scan, transform in ((fixed, Transform()), (moving, fixed_to_moving)):
        coordinates = transform.coordinates(grid, scan.grid)
        entries = sample(_entries(scan, by_edges), coordinates, 0, EVERYWHERE)
        sides.append((scan.values_at(scan.image, coordinates, 0), entries))
    known = np.isfinite(sides[0][0] + sides[1][0])
    return [_Samples(values[known], entries[known].astype(np.intp)) for values, entries in sides]


def _fit(source: _Samples, target: _Samples) -> tuple[Array, float]:
    """The table of `target`'s mean at each entry of `source`, and its correlation in anatomy."""
    edges, steps = np.divmod(source.entries, _STEPS)
    bins = edges * _BINS + np.rint(steps * ((_BINS - 1) / (_STEPS - 1))).astype(np.intp)
    counts, sums = (
        np.bincount(bins, weights, _EDGES * _BINS).reshape(_EDGES, _BINS).astype(float)
        for weights in (None, target.values)
    )
    for totals in (counts, sums):  # The background's bin is left out: it would swamp the next.
        totals[:, 1:] = ndimage.gaussian_filter1d(totals[:, 1:], _BIN_BLUR, axis=1)
    both = (source.values > FOREGROUND) & (target.values > FOREGROUND)
    filled = np.flatnonzero(counts.sum(axis=0) > 1)
    if not len(filled) or not both.any():
        return np.tile(np.linspace(0, 1, _STEPS, dtype=np.float32), _EDGES), 0.0
    centres, places = np.arange(_BINS), np.linspace(0, _BINS - 1, _STEPS)
    common = np.interp(centres, filled, sums.sum(axis=0)[filled] / counts.sum(axis=0)[filled])
    curves = (sums + _PRIOR * common) / (counts + _PRIOR)
    table = np.concatenate(
        [np.interp(places, centres, curve) for curve in curves], dtype=np.float32
    )
    a, b = (values - values.mean() for values in (table[source.entries[both]], target.values[both]))
    return table, float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12))
