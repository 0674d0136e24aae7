"""Segmenting a scan from an atlas or from other subjects, and scoring the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from atlasmith.atlas.fusion import pull
from atlasmith.atlas.intensities import given_intensities
from atlasmith.atlas.realize import template_scan
from atlasmith.errors import InputError
from atlasmith.geometry import labelspace
from atlasmith.geometry.transforms import Transform
from atlasmith.grid import Array, Grid
from atlasmith.image import Image, Segmentation
from atlasmith.parallel import spread
from atlasmith.registration.pair import register_scans
from atlasmith.registration.scan import Scan
from atlasmith.registration.similarity import local_mean

Donor = Callable[[], tuple[Scan, Segmentation, Transform]]
"""Loads a subject's scan, its segmentation and the map from the reference to it."""

_SMALLEST_REGION = {2: 20, 3: 100}  # In voxels: the Dice of a smaller region is mostly chance.
_BIAS_WINDOW, _DARK = 15, 0.05  # Brightness is matched over a wide box, with a floor for air.
_PATCH, _ALIKE = 5, 1e-3  # Voxels across a patch, and the squared difference that quarters a vote.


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
    scan: Scan, start: Transform, grid: Grid, donors: Sequence[Donor]
) -> Segmentation:
    """Register each donor to the scan, and let it vote most where the two look most alike.

    It votes from the place that it was registered to, and from the voxels next to that.
    """
    own = pull(scan, Transform(), grid)
    shifts = [(0, 0), *((axis, step) for axis in grid.axes for step in (-1, 1))]

    def register(load: Donor) -> tuple[labelspace.Coded, Array, list[Array]]:
        donor, segmentation, reference_to_donor = load()
        between = Transform(reference_to_donor.affine @ np.linalg.inv(start.affine))
        scan_to_donor = register_scans(scan, donor, "standard", between)
        weights = _likeness(own, pull(donor, scan_to_donor, grid), shifts)
        coordinates = scan_to_donor.coordinates(grid, segmentation.grid)
        return labelspace.encode(segmentation), coordinates, weights

    votes = (
        (regions, _shifted(coordinates, axis + 1, step), weight)
        for regions, coordinates, weights in spread(register, donors, "Registering subjects")
        for (axis, step), weight in zip(shifts, weights, strict=True)
    )
    return given_intensities(labelspace.average(votes, grid), own).most_likely()


def _likeness(own: Array, other: Array, shifts: Sequence[tuple[int, int]]) -> list[Array]:
    """Each shifted vote's weight. It falls steeply with the local difference, shading aside."""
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


def region_volumes(segmentation: Segmentation) -> dict[int, float]:
    """Cubic millimetres of each region; square millimetres in 2D."""
    voxel = segmentation.grid.voxel_volume
    return {region: count * voxel for region, count in _counts(segmentation.data).items()}
