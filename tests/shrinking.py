"""Shrinking one region in a scan itself, and nothing else."""

import numpy as np
from scipy import fft, ndimage

from atlasmith.core.image import Image


def shrunk(image, region, share):
    """The image with the voxels of the mask `region` smaller by a `share` of their volume.

    The displacement is the gradient of a potential, so around the region it keeps every volume.
    """
    spacing = image.grid.spacing
    waves = np.meshgrid(
        *(2j * np.pi * fft.fftfreq(n, step) for n, step in zip(image.shape, spacing, strict=True)),
        indexing="ij",
        sparse=True,
    )
    laplacian = sum(wave**2 for wave in waves)
    laplacian[0, 0, 0] = np.inf
    potential = fft.fftn(-np.log1p(-share) * region) / laplacian
    offsets = [fft.ifftn(w * potential).real / step for w, step in zip(waves, spacing, strict=True)]
    positions = np.indices(image.shape) + np.array(offsets)
    data = ndimage.map_coordinates(image.data, positions, np.float32, 3, mode="nearest")
    return Image(data.clip(min=0), image.affine)
