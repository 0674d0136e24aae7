"""The bias field, the smooth gain of a scanner's coils: a quick fit within a brain, and N4."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import thread_count

_FITTED_LENGTH = {2: 96, 3: 40}  # Voxels across the copy that is fitted: a bias field is smooth.
_ITERATIONS = (30, 20, 10)  # At each of N4's levels; few, since the field is smooth.
_NOISE = 0.1  # Below this share of the intensities' range lies air, which shows no bias.
_FEWEST_VOXELS = 100  # Less tissue than this cannot determine a field.

# Lengths are shares of the cube root of the brain's volume, 115 mm in a human.
_FINE = 1 / 55  # Finer voxels are averaged to this size: less noise, and the cortex is still seen.
_COARSE = 1 / 24  # Between the samples, some 14,000 of them, and between the field's nodes.
_FADE = 1 / 12  # The blur that continues the field beyond the brain.
_DEGREES = ((1, 4), (2, 6), (3, 8), (4, 12))  # With their rounds. Low ones first find the valley.
_CLASSES = 4  # Three tissues, and their mixtures.
_BINS, _MIXTURE_ROUNDS = 128, 8  # The mixture is fitted to a histogram, which costs nothing.
_NARROWEST = 0.02  # A class's least deviation of the logarithm, so that none takes all the weight.
_OUTLIERS = 0.02  # The prior share of vessels, lesions and fat, which fit no class.
_FALSE_SLOPE = 0.3  # Of the logarithm, over half a brain. In whole brains the two differ by 0.2.
_STIFFNESS = 2e-4  # Holds the higher terms near zero where few samples determine them.


def bias_field(image: Image, brain: Array) -> Array:
    """The field to divide a volume by, with geometric mean 1 in the boolean mask `brain`.

    Its logarithm is a polynomial, fitted in turn with a mixture of Gaussians to the brain's log
    intensities (Van Leemput et al. 1999). No contrast is assumed. Beyond the brain it levels off.
    """
    count = np.count_nonzero(brain)
    if count < _FEWEST_VOXELS or image.ndim == 2:
        return np.ones(image.shape, np.float32)
    size = float(np.cbrt(count * image.grid.voxel_volume))
    logs, voxels, trust, gradients = _samples(image, brain, size)
    if len(logs) < _FEWEST_VOXELS:
        return np.ones(image.shape, np.float32)
    centre, spread = voxels.mean(axis=0), 2 * np.maximum(voxels.std(axis=0), 1)
    slope = _slope(gradients, trust) * spread
    coefficients = _fit(logs, _powers((voxels - centre) / spread), trust, slope)
    field = _on_grid(coefficients, centre, spread, voxels, image.grid, size)
    field -= field[brain].mean(dtype=np.float64)
    return np.exp(field, out=field)


def polynomial_field(
    grid: Grid, voxels: Array, logs: Array, weights: Array, degree: int
) -> tuple[Array, Callable[[], Array]]:
    """A polynomial fitted to `logs` at `voxels` (n, 3): its values there, and on the whole grid."""
    centre, spread = voxels.mean(axis=0), 2 * np.maximum(voxels.std(axis=0), 1)
    terms = _powers((voxels - centre) / spread, degree)
    weighted = terms * weights.astype(np.float32)
    ridge = (_STIFFNESS * (np.arange(len(terms)) >= 4) + 1e-6) * weights.sum() + 1e-9
    coefficients = np.linalg.solve(weighted @ terms.T + np.diag(ridge), weighted @ logs)
    size = float(np.cbrt(np.prod(2 * spread * grid.spacing) / 2))
    return coefficients @ terms, partial(_on_grid, coefficients, centre, spread, voxels, grid, size)


def _on_grid(
    coefficients: Array, centre: Array, spread: Array, voxels: Array, grid: Grid, size: float
) -> Array:
    """The polynomial around the `voxels` that it was fitted to; beyond them it levels off."""
    coarse = regrid(grid, np.maximum(_COARSE * size / grid.spacing, 1), margin=1)
    nodes = grid.to_voxels(coarse.to_world(np.indices(coarse.shape).reshape(3, -1).T))
    inside = np.zeros(coarse.shape, bool)
    inside[tuple(np.rint(coarse.to_voxels(grid.to_world(voxels))).astype(int).T)] = True
    inside = ndimage.binary_dilation(inside)
    log_field = np.zeros(coarse.shape, np.float32)
    terms = _powers((nodes[inside.ravel()] - centre) / spread)
    log_field[inside] = coefficients @ terms[: len(coefficients)]
    return resize(_continued(log_field, inside, coarse, _FADE * size), coarse, grid)


def _slope(gradients: Array, trust: Array) -> Array:
    """The field's overall slope for each voxel, from neighbours in one tissue. No step enters
    it."""
    weights = trust**2
    return gradients @ weights / weights.sum()


def _samples(image: Image, brain: Array, size: float) -> tuple[Array, ...]:
    """Log intensities on a lattice in the brain, with their voxels, weights and gradients.

    The weight falls with the local gradient, since a voxel on an edge mixes two tissues.
    """
    spacing = image.grid.spacing
    block = np.maximum(np.rint(_FINE * size / spacing), 1).astype(int)
    stride = np.maximum(np.rint(_COARSE * size / spacing), 1).astype(int)
    corners = np.argwhere(brain[:: stride[0], :: stride[1], :: stride[2]]) * stride
    last = np.array(image.shape) - 1

    def averaged(shift: Array) -> Array:
        offsets = itertools.product(*map(range, block))
        parts = [image.data[tuple(np.clip(corners + shift + at, 0, last).T)] for at in offsets]
        return np.nan_to_num(np.array(parts, np.float32).mean(axis=0), posinf=0, neginf=0)

    values = averaged(np.zeros(3, int))
    usable = values > _NOISE * max(np.percentile(values, 90), 0) if len(values) else values > 0
    if not usable.any():
        return values[usable], corners[usable], values[usable], corners[usable].T
    steps = [averaged(step) - values for step in np.vstack([np.diag(block), -np.diag(block)])]
    roughness = np.linalg.norm(steps, axis=0)[usable] / values[usable]
    trust = 1 / (1 + (roughness / max(np.median(roughness), _NARROWEST)) ** 2) ** 2
    gradients = np.subtract(steps[:3], steps[3:])[:, usable] / values[usable] / (2 * block[:, None])
    places = corners[usable] + (block - 1) / 2
    return np.log(values[usable]), places, trust.astype(np.float32), gradients


def _exponents(degree: int) -> list[tuple[int, ...]]:
    """Those of the terms of a polynomial in three variables, in order of their degree."""
    every = itertools.product(range(degree + 1), repeat=3)
    return sorted((term for term in every if sum(term) <= degree), key=sum)


def _powers(points: Array, degree: int = _DEGREES[-1][0]) -> Array:
    """The polynomial's terms at points (n, 3), as (terms, n)."""
    x, y, z = (np.vander(axis, degree + 1, True).T.astype(np.float32) for axis in points.T)
    return np.array([x[i] * y[j] * z[k] for i, j, k in _exponents(degree)])


def _fit(logs: Array, terms: Array, trust: Array, slope: Array) -> Array:
    """The polynomial's coefficients, by expectation-maximisation."""
    coefficients = np.zeros(len(terms), np.float32)
    # Under a strong bias field the histogram shows no tissues, so the overall slope goes first.
    root = np.sqrt(trust)
    coefficients[:4] = np.linalg.lstsq((terms[:4] * root).T, logs * root, rcond=None)[0]
    # A large cavity or tumour tilts that fit too, but not the `slope` between neighbours.
    if np.linalg.norm(coefficients[3:0:-1] - slope) > _FALSE_SLOPE:
        coefficients[3:0:-1] = slope
    classes = None
    for degree, rounds in _DEGREES:
        checkpoint()
        used = terms[: len(_exponents(degree))]
        stiff = _STIFFNESS * (np.arange(len(used)) >= 4) + 1e-6
        for _ in range(rounds):
            classes, pull, precision = _mixture(logs - coefficients @ terms, trust, classes)
            precision *= trust
            ridge = stiff * precision.sum()
            normal = (used * precision) @ used.T + np.diag(ridge)
            gradient = used @ (pull * trust) - ridge * coefficients[: len(used)]
            coefficients[: len(used)] += np.linalg.solve(normal, gradient)
    return coefficients


def _mixture(values: Array, trust: Array, classes: Array | None) -> tuple[Array, Array, Array]:
    """Improve the classes' shares, means and variances, (3, classes, 1).

    Also gives each value's precision, and its offset from its classes' means times that.
    """
    low, high = np.percentile(values[::7], [0.2, 99.8]) + np.array([-3, 3]) * _NARROWEST
    width = (high - low) / _BINS
    bins = np.clip((values - low) / width, 0, _BINS - 1).astype(np.intp)
    counts = np.bincount(bins, trust, _BINS)
    counts = counts / counts.sum()
    centres = low + width * (np.arange(_BINS) + 0.5)
    if classes is None:
        means = np.interp((np.arange(_CLASSES) + 0.5) / _CLASSES, counts.cumsum(), centres)
        variance = values.var() / _CLASSES + _NARROWEST**2
        classes = np.stack(np.broadcast_arrays(1 / _CLASSES, means, variance))[..., None]
    shares, means, variances = classes
    for _ in range(_MIXTURE_ROUNDS):
        member = np.exp(-0.5 * (centres - means) ** 2 / variances)
        member *= shares / np.sqrt(2 * np.pi * variances)
        member /= member.sum(axis=0) + _OUTLIERS / (high - low)
        mass = member * counts
        shares = mass.sum(axis=1, keepdims=True) + 1e-9
        means = (mass * centres).sum(axis=1, keepdims=True) / shares
        variances = (mass * (centres - means) ** 2).sum(axis=1, keepdims=True) / shares
        variances = np.maximum(variances, _NARROWEST**2)
    precision = (member / variances).sum(axis=0).astype(np.float32)[bins]
    pull = values * precision - (member * means / variances).sum(axis=0).astype(np.float32)[bins]
    return np.stack([shares, means, variances]), pull, precision


def _continued(values: Array, known: Array, grid: Grid, fade: float) -> Array:
    """Fill in the rest from the nearest known node, more blurred the further away that is."""
    distance, nearest = ndimage.distance_transform_edt(~known, grid.spacing, return_indices=True)
    filled = values[tuple(nearest)]
    blurred = ndimage.gaussian_filter(filled, fade / grid.spacing, mode="nearest", truncate=2.5)
    return filled + np.minimum(distance / fade, 1) * (blurred - filled)


def n4_corrected(image: Image, mask: Image | None = None) -> Image:
    """Divide out the bias field by N4 (Tustison et al. 2010), keeping the tissue's typical
    intensity.

    `mask` is on the image's grid.
    """
    import SimpleITK as sitk

    data = image.data.squeeze().astype(np.float32)
    floor, bright = np.percentile(data, [1, 99])
    tissue = data > floor + _NOISE * (bright - floor)
    if mask is not None:
        tissue &= mask.data.squeeze() != 0
    if tissue.sum() < _FEWEST_VOXELS or min(data.shape) < 4:
        return image
    shifted = data - floor
    spacing = image.grid.spacing[image.grid.axes]
    full, inside = (
        sitk.GetImageFromArray(array.T, isVector=False)
        for array in (np.maximum(shifted, 0) / np.float32(bright - floor), tissue.astype(np.uint8))
    )
    for one in (full, inside):
        one.SetSpacing(spacing.tolist())
    step = (spacing * data.shape).max() / _FITTED_LENGTH[data.ndim]
    factors = np.clip(np.rint(step / spacing), 1, np.array(data.shape) // 4).astype(int).tolist()
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations(_ITERATIONS)
    n4.SetNumberOfThreads(thread_count())
    n4.SetNumberOfWorkUnits(4)  # fixed, so that sums do not depend on the number of threads
    checkpoint()
    coarse = sitk.Shrink(full, factors)
    n4.Execute(coarse, sitk.Shrink(inside, factors))
    checkpoint()
    fitted = n4.GetLogBiasFieldAsImage(coarse)
    log_field = sitk.GetArrayFromImage(
        sitk.Resample(fitted, full, useNearestNeighborExtrapolator=True)
    ).T
    within = log_field[tissue]
    log_field = np.clip(log_field, within.min(), within.max()) - within.mean()
    corrected = shifted * np.exp(-log_field) + floor
    return Image(corrected.astype(np.float32).reshape(image.shape), image.affine)
