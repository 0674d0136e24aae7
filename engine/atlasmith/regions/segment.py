"""Segmenting a scan from an atlas or from other subjects, and scoring the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry import labelspace
from atlasmith.core.geometry.labelspace import Probabilities
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.threads import spread
from atlasmith.prepare.intensity import template_scan
from atlasmith.registration.checks import local_mean
from atlasmith.registration.pair import register_scans
from atlasmith.registration.scan import Scan, pull

SourceSubject = Callable[[], tuple[Scan, Segmentation, Transform]]
"""Loads a subject's scan, its segmentation and the map from the reference to it."""

_SMALLEST_REGION = {2: 20, 3: 100}  # In voxels: the Dice of a smaller region is mostly chance.
_BIAS_WINDOW, _DARK = 15, 0.05  # Brightness is matched over a wide box, with a floor for air.
_PATCH, _ALIKE = 5, 1e-3  # Voxels across a patch, and the squared difference that quarters a vote.

_BINS, _BIN_BLUR = 64, 2.0
_TRUST = 0.5  # The likelihood's power: a voxel on a border is a mixture, and no pure sample.
_FLOOR = 1e-3  # No intensity rules a region out, so that a lesion stays in the region around it.
_BACKGROUND = 0.8  # The background has a narrow histogram of its own, and would eat the cortex.


def segment_from_atlas(
    atlas: Image,
    probabilities: labelspace.Probabilities,
    scan: Scan,
    start: Transform,
    grid: Grid,
    quality: str = "standard",
) -> Segmentation:
    """The atlas's most likely regions on the scan's `grid`; `start` maps reference to scan."""
    atlas_to_scan = Transform(start.affine)
    scan_to_atlas = register_scans(scan, template_scan(atlas), quality, atlas_to_scan.inverse())
    prior = probabilities.warp(scan_to_atlas.coordinates(grid, probabilities.grid), grid)
    return given_intensities(prior, pull(scan, Transform(), grid)).most_likely()


def segment_from_subjects(
    scan: Scan, start: Transform, grid: Grid, sources: Sequence[SourceSubject]
) -> Segmentation:
    """Register each source subject to the scan, and let it vote most where the two look most alike.

    It votes from the place that it was registered to, and from the voxels next to that.
    """
    own = pull(scan, Transform(), grid)
    shifts = [(0, 0), *((axis, step) for axis in grid.axes for step in (-1, 1))]

    def register(load: SourceSubject) -> tuple[labelspace.Coded, Array, list[Array]]:
        source, segmentation, reference_to_source = load()
        between = Transform(reference_to_source.affine @ np.linalg.inv(start.affine))
        scan_to_source = register_scans(scan, source, "standard", between)
        weights = _likeness(own, pull(source, scan_to_source, grid), shifts)
        coordinates = scan_to_source.coordinates(grid, segmentation.grid)
        return labelspace.encode(segmentation), coordinates, weights

    votes = (
        (regions, _shifted(coordinates, axis + 1, step), weight)
        for regions, coordinates, weights in spread(register, sources, "Registering subjects")
        for (axis, step), weight in zip(shifts, weights, strict=True)
    )
    return given_intensities(labelspace.average(votes, grid), own).most_likely()


def _likeness(own: Array, other: Array, shifts: Sequence[tuple[int, int]]) -> list[Array]:
    """Each shifted vote's weight. It falls steeply with the local difference, bias field aside."""
    known = np.isfinite(other)
    own, other = np.nan_to_num(own), np.nan_to_num(other)
    own_level, other_level = (local_mean(data, _BIAS_WINDOW) + _DARK for data in (own, other))
    other = other * own_level / other_level
    squares = (local_mean((own - _shifted(other, *shift)) ** 2, _PATCH) for shift in shifts)
    return [np.where(known, (1 + square / _ALIKE) ** -2, np.float32(1e-9)) for square in squares]


def _shifted(data: Array, axis: int, step: int) -> Array:
    return data.take(np.arange(data.shape[axis]) + step, axis, mode="clip")


def _counts(data: Array) -> dict[int, int]:
    regions, counts = np.unique(data[data != 0], return_counts=True)
    return dict(zip(regions.tolist(), counts.tolist(), strict=True))


def dice(truth: Segmentation, found: Segmentation) -> dict[int, float]:
    """The Dice overlap of each of the true segmentation's regions."""
    if truth.shape != found.shape:
        raise InputError(
            f"Segmentations of shapes {truth.shape} and {found.shape} cannot be compared."
        )
    theirs, shared = _counts(found.data), _counts(truth.data[truth.data == found.data])
    return {
        region: 2 * shared.get(region, 0) / (count + theirs.get(region, 0))
        for region, count in _counts(truth.data).items()
    }


def mean_dice(truth: Segmentation, found: Segmentation) -> float:
    """The mean Dice of the true regions of at least 100 voxels (20 in 2D); NaN without any."""
    counts, least = _counts(truth.data), _SMALLEST_REGION[truth.ndim]
    scores = [score for region, score in dice(truth, found).items() if counts[region] >= least]
    return float(np.mean(scores)) if scores else float("nan")


def given_intensities(prior: Probabilities, scan: Array) -> Probabilities:
    """The posterior by Bayes' rule. `scan` lies on the prior's grid, and is NaN where unknown.

    Each region's histogram is learnt from the scan itself, mostly where the prior is sure of it,
    so any contrast will do.
    """
    if not len(prior.voxels):
        return prior
    is_first = np.append(True, prior.voxels[1:] != prior.voxels[:-1])
    rows = np.cumsum(is_first) - 1
    values = np.nan_to_num(scan.ravel()[prior.voxels[is_first]])
    low, high = np.percentile(values, [0.5, 99.5])
    if high <= low:
        return prior
    bins = np.clip((values - low) * ((_BINS - 4) / (high - low)), 0, _BINS - 1).astype(np.intp)
    rest = np.maximum(1 - np.bincount(rows, prior.values), 0)
    cells = prior.codes.astype(np.intp) * _BINS + bins[rows]

    counts = np.bincount(cells, prior.values**2, (len(prior.regions) + 1) * _BINS)
    counts[:_BINS] = np.bincount(bins, rest**2, _BINS)
    counts = ndimage.gaussian_filter1d(counts.reshape(-1, _BINS), _BIN_BLUR, mode="nearest") + 1e-9
    likelihood = (counts / counts.sum(axis=1, keepdims=True) + _FLOOR).ravel() ** _TRUST

    joint = prior.values * likelihood[cells]
    total = np.bincount(rows, joint) + _BACKGROUND * rest * likelihood[bins]
    return replace(prior, values=(joint / total[rows]).astype(np.float32))
