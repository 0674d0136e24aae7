"""Removing the bias field, the smooth shading of a scanner's coils (N4: Tustison et al. 2010)."""

from __future__ import annotations

import numpy as np

from atlasmith.image import Image
from atlasmith.parallel import thread_count
from atlasmith.progress import checkpoint

_FITTED_LENGTH = {2: 96, 3: 40}  # Voxels across the copy that is fitted: a bias field is smooth.
_ITERATIONS = (30, 20, 10)  # At each of N4's levels; few, since the field is smooth.
_NOISE = 0.1  # Below this share of the intensities' range lies air, which shows no bias.
_FEWEST_VOXELS = 100  # Less tissue than this cannot determine a field.


def correct_shading(image: Image, mask: Image | None = None) -> Image:
    """Divide out the shading, keeping the tissue's typical intensity. `mask` is on its grid."""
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
