"""From the files of a further contrast to its atlas, as cached steps."""

from __future__ import annotations

import numpy as np

from atlasmith.atlas import symmetry
from atlasmith.atlas.fusion import covered_mean, fuse
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.sampling import widen
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.io.formats.dispatch import inspect
from atlasmith.io.images import read_image
from atlasmith.pipeline.phases import ALIGNMENTS, ATLASES
from atlasmith.pipeline.scans import read_placed_mask
from atlasmith.pipeline.values import Atlas
from atlasmith.prepare.contrasts import ContrastFit, Placed, place_contrast
from atlasmith.registration.scan import Scan, pull, without_ignored
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step
from atlasmith.study.record import Source
from atlasmith.study.state import Settings, corrects_bias

_LARGEST_HALF = 60_000  # About the largest 16-bit float, in which scans are stored.


@ALIGNMENTS.stage(
    "contrast",
    "1",
    "Aligning contrasts",
    reads=["n4", "correct_heads"],
    compress=True,
    copies_file=True,
)
def placed(
    cache: Cache,
    driver: Step[Scan],
    file: Source,
    quantitative: bool,
    is_driver: bool,
    settings: Settings,
) -> Placed:
    scan, image = cache.get(driver), read_image(file.value)
    try:
        result = place_contrast(scan, image, quantitative, corrects_bias(settings), is_driver)
    except InputError as error:
        raise InputError(f"{file.value} cannot be used. {error}") from error
    np.clip(result.scan.image.data, -_LARGEST_HALF, _LARGEST_HALF, out=result.scan.image.data)
    return result


@ALIGNMENTS.stage("contrast_mask", "1", "Placing masks", compress=True, copies_file=True)
def placed_mask(
    cache: Cache, file: Source, driver: Source, others: tuple[Step[ContrastFit], ...]
) -> Placed:
    """`others` are the subject's further scans that can be used."""
    scans = [ContrastFit(np.eye(4), inspect(driver.value).grid, 1.0), *cache.lazily(others)]
    return read_placed_mask(file.value, scans)


@ALIGNMENTS.stage("contrast_fit", "1", "Checking contrasts")
def fitted(cache: Cache, contrast: Step[Placed]) -> ContrastFit:
    """Kept apart, so that opening a study reads no voxels."""
    return cache.get(contrast).fit


@ALIGNMENTS.stage("contrast_warped", "1", "Preparing previews")
def warped(
    cache: Cache,
    reference: Step[Reference],
    alignment: Step[Alignment],
    contrast: Step[Placed],
    gain: float,
) -> Array:
    """What `Alignment.warped` is for the driving scan. Of a head, that is the brain alone."""
    common, own = cache.get(reference), cache.get(alignment)
    values = pull(cache.get(contrast).scan, own.reference_to_subject, common.preview_grid)
    if common.brain_grid is not None:
        values[own.warped <= 0] = 0
    return _stored(values, gain)


@ATLASES.stage("contrast_resampled", "1", "Resampling", scratch=True)
def resampled(
    cache: Cache,
    reference: Step[Reference],
    contrast: Step[Placed],
    transform: Step[Transform],
    gain: float,
    calibrated: bool,
) -> Array:
    """Calibrated values are interpolated linearly, as a spline overshoots their range."""
    scan, grid = cache.get(contrast).scan, cache.get(reference).grid
    return _stored(pull(scan, cache.get(transform), grid, 1 if calibrated else 3), gain)


@ATLASES.stage("outside_lesions", "1", "Resampling", scratch=True)
def outside_lesions(
    cache: Cache,
    reference: Step[Reference],
    values: Step[Array],
    driver: Step[Scan],
    transform: Step[Transform],
) -> Array:
    grid = cache.get(reference).grid
    return without_ignored(cache.get(values), cache.get(driver), cache.get(transform), grid)


@ATLASES.stage("contrast_atlas", "1", "Fusing", reads=["symmetric"], compress=True)
def fused(
    cache: Cache,
    reference: Step[Reference],
    stack: tuple[Step[Array], ...],
    weights: Array,
    calibrated: bool,
    settings: Settings,
) -> Atlas:
    """With the cohort's typical value at 1. Calibrated values get the plain mean."""
    grid = cache.get(reference).grid
    if calibrated:
        image = mean = Image(covered_mean(cache.lazily(stack), weights), grid.affine)
        variance = _variance(cache, stack, weights, mean.data, grid)
    else:
        on_disk: list = [cache.on_disk(step) for step in stack]
        result = fuse(on_disk, weights, grid)
        image, mean, variance = result.image, result.mean, result.variance
    if settings.symmetric:
        image = symmetry.symmetric(image)
        mean, variance = symmetry.symmetric_moments(mean, variance)
    return Atlas(image, 0, 0, mean=None if calibrated else mean, variance=variance)


def _variance(
    cache: Cache, stack: tuple[Step[Array], ...], weights: Array, mean: Array, grid: Grid
) -> Image:
    gaps = (np.square(widen(values) - mean) for values in cache.lazily(stack))
    return Image(covered_mean(gaps, weights), grid.affine)


def _stored(values: Array, gain: float) -> Array:
    return (values * np.float32(gain)).clip(-_LARGEST_HALF, _LARGEST_HALF).astype(np.float16)
