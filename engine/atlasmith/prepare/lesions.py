"""Lesions of the white matter: tidying those that one contrast shows, and finding them in FLAIR."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.prepare.bias_field import polynomial_field
from atlasmith.prepare.priors import FLUID, GREY, INTERIOR, MAY_BE_GREY, WHITE, priors
from atlasmith.prepare.tissue_kernels import LESION, OTHER
from atlasmith.registration.scan import Scan, pull

_SMALLEST = {LESION: 20.0, OTHER: 500.0}  # Cubic millimetres. Less is noise; or a bright vessel.
_CORE, _EDGE = 3.0, 1.5  # In deviations above grey matter's FLAIR: a lesion's middle, and its edge.
_SMALLEST_IN_FLAIR = 8.0
_FEWEST = 500  # Voxels of each tissue that a FLAIR must cover.
_SAMPLE = 20_000


def without_specks(fractions: Array, grid: Grid) -> None:
    """Give lesions that are too small back to white matter, in place."""
    for row, smallest in _SMALLEST.items():
        own, white = fractions[row].ravel(), fractions[WHITE].ravel()
        if not len(voxels := np.flatnonzero(own)):
            continue
        pieces = ndimage.label(fractions[row] > 63)[0].ravel()[voxels]
        sizes = np.bincount(pieces, own[voxels]) * grid.voxel_volume / 255
        specks = voxels[(sizes[pieces] < smallest) | (pieces == 0)]
        white[specks] += own[specks]
        own[specks] = 0


def flair_lesions(fractions: Array, flair: Scan, grid: Grid, coordinates: Array) -> bool:
    """Replace the lesions by what is brighter than grey matter in the white, in place.

    Beyond the FLAIR's field of view they stay. `coordinates` lead to the priors. Returns whether
    the FLAIR shows enough of the brain.
    """
    values = pull(flair, Transform(), grid)
    seen = (values > 0) & fractions.any(axis=0)
    sure = [np.flatnonzero(seen & (fractions[row] > 230)) for row in (GREY, WHITE)]
    if min(map(len, sure)) < _FEWEST:
        return False
    sure = [flat[:: len(flat) // _SAMPLE | 1] for flat in sure]
    samples = [np.log(values.ravel()[flat]) for flat in sure]
    logs = np.concatenate([own - np.median(own) for own in samples])
    voxels, field = np.column_stack(np.unravel_index(np.concatenate(sure), grid.shape)), 0 * logs
    for degree in (1, 2, 3):
        weights = 1 / (1 + np.square((logs - field) / 0.08)) ** 2
        field, whole = polynomial_field(grid, voxels, logs, weights, degree)
    values = np.nan_to_num(values) / np.exp(whole())
    grey, white = (np.percentile(values.ravel()[flat], [25, 50, 75]) for flat in sure)
    level = max(grey[1], white[1])
    scores = (values - level) / (np.mean([np.ptp(grey), np.ptp(white)]) / 1.349 + 1e-6)

    maps = priors().maps
    possible = maps[INTERIOR] * np.maximum(maps[WHITE], 1 - maps[MAY_BE_GREY])
    place = sample(possible, coordinates, 1) * seen
    pieces, count = ndimage.label((scores > _EDGE) & (place > 0.25))
    flat, inside = pieces.ravel(), pieces.ravel() > 0

    def sums(weights: Array) -> Array:
        return np.bincount(flat[inside], weights.ravel()[inside], count + 1)

    sizes, cores = sums(seen), sums((scores > _CORE) & (place > 0.5))
    kept = (cores > 0) & (sizes * grid.voxel_volume >= _SMALLEST_IN_FLAIR)
    kept &= sums(place) > 0.6 * sizes  # Bright cortex lies mostly outside the white matter.
    found = kept[pieces]
    fractions[WHITE] += fractions[LESION] * seen
    fractions[LESION][seen] = 0
    for row in (GREY, WHITE, FLUID, OTHER):
        fractions[row][found] = 0
    fractions[LESION][found] = 255
    return True
